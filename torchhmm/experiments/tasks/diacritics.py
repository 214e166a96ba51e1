"""Restoring diacritics as an experiment."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchhmm.diacritics.diacritizer import Diacritizer
from torchhmm.diacritics.files import Entry, lexicon_entries, lines_and_entries, marked_text, read_marked
from torchhmm.diacritics.metrics import score_marks
from torchhmm.diacritics.options import PRESETS
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.diacritics.writing.text import Text, sum_each
from torchhmm.experiments.config import SPLIT_KEYS, Config, ModelEntry, read_splits
from torchhmm.experiments.task import Fitted, Predictions, Score, System, Task, Training, saver
from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.text import TextFile, find_files
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.tagger import Tagger
from torchhmm.text.corpus import read_tagged

Example = str | Entry

_LISTS, _FILES = ("lexicon", "tagged"), ("prefixes", "suffixes", "tag_map")
_SCRIPT_SAMPLE = 5000
_HEADINGS = {
    "all": {"letter_accuracy": "letters right", "der": "DER", "wer": "WER", "der_without_endings": "DER, no endings"},
    "marked": {"marked_accuracy": "marked letters right"},
}


class DiacriticsTask(Task):
    example_name, unit_name = "lines", "words"

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, *_LISTS, *_FILES, "script", "scored_letters", "encoding"])
        self.encoding, self._scored = data.get("encoding", str), data.get("scored_letters", str, default="all")
        with data.blame("scored_letters"):
            check_choice("kind of letters", self._scored, _HEADINGS)
        self.headings = _HEADINGS[self._scored]
        self.splits = read_splits(data, lambda paths: list(read_marked(paths, self.encoding)))
        lists = {key: [data.path(key, own) for own in data.items(key, str)] for key in _LISTS if key in data.values}
        self.sources: dict[str, Any] = lists | {
            key: data.path(key, data.get(key, str)) for key in _FILES if key in data.values
        }
        script = data.get("script", str, default="auto")
        script = data.path("script", script) if script.endswith(".toml") else script
        with data.blame("script"):
            self.script = resolve_script(script, map(marked_text, self.splits.train[:_SCRIPT_SAMPLE]))
        self.files = [file for paths in self.sources.values() for file in find_files(paths)] + [
            script
        ] * script.endswith(".toml")
        self.splits.resolved.update(self.sources, script=script, scored_letters=self._scored)
        self.splits.resolved.update({"encoding": self.encoding} if self.encoding else {})

    def units(self, examples: list[Example]) -> int:
        return int(self._text(examples).is_word.sum())

    def inputs(self, examples: list[Example]) -> list[str]:
        return [self.script.strip(marked_text(example)) for example in examples]

    def system(self, entry: ModelEntry, point: dict[str, Any]) -> System | Predictions:
        return (
            self._read_predictions(entry)
            if "predictions" in entry.table.values
            else _OwnDiacritizer(self, entry, point)
        )

    def score(self, examples: list[Example], answers: list[str], train: list[Example]) -> Score:
        gold, marks = self._text(examples), Text.of(self.script, answers).marks
        counted = gold.per_letter(gold.is_word) if self._scored == "all" else gold.marks != 0
        is_right = gold.marks == (marks if self._scored == "all" else marks & gold.marks)
        tallies = [sum_each(gold.per_token(own), gold.line_lengths) for own in (counted & is_right, counted)]
        return Score(score_marks(gold, marks, {}).to_dict(), list(map(tuple, np.stack(tallies, 1).tolist())), None)

    def write_predictions(self, stem: Path, answers: list[str]) -> Path:
        with safe_write(path := Path(f"{stem}.txt")) as stream:
            stream.write("".join(f"{line}\n" for line in answers).encode())
        return path

    def _text(self, examples: list[Example]) -> Text:
        return Text.of(self.script, map(marked_text, examples))

    def _read_predictions(self, entry: ModelEntry) -> Predictions:
        table = entry.table
        table.allow(["predictions", "encoding", "published"])
        path, encoding = table.path("predictions", table.get("predictions", str)), table.get("encoding", str)
        answers = [line.rstrip("\r\n") for line in TextFile(path, encoding).lines()]
        if len(answers) != len(self.splits.test):
            raise InputError(
                f"{path}: it has {len(answers):,} lines for {len(self.splits.test):,} test lines; give one for each"
            )
        differs = Text.of(self.script, answers).line_keys() != self._text(self.splits.test).line_keys()
        for index in differs.nonzero()[0][:1]:
            raise error_at(path, index + 1, "these are not the letters of the test line; only marks may differ")
        return Predictions({"predictions": path} | ({"encoding": encoding} if encoding else {}), answers)


class _OwnDiacritizer:
    def __init__(self, task: DiacriticsTask, entry: ModelEntry, point: dict[str, Any]) -> None:
        preset, options = entry.preset_options(PRESETS, point)
        self._task, self.files, self.is_seeded = task, task.files, options.letter_model == "crf"
        self.settings = {"preset": preset} | {key: value for key, value in asdict(options).items() if value is not None}

    def fit(self, training: Training) -> Fitted:
        task, (lines, entries) = self._task, lines_and_entries(training.train)
        tagged = task.sources.get("tagged") if self.settings["lexicon_lookup"] else None
        diacritizer = Diacritizer.fit(
            lines,
            lexicon=entries + lexicon_entries(task.sources.get("lexicon"), task.encoding),
            tagger=tagged and Tagger.fit(read_tagged(tagged, encoding=task.encoding)),
            script=task.script.table,
            encoding=task.encoding,
            seed=training.seed,
            device=training.device,
            **{key: task.sources[key] for key in _FILES if key in task.sources},
            **self.settings,
        )
        return Fitted(diacritizer.restore, saver(diacritizer))

    def warm_up(self, training: Training) -> None:
        """Nothing here is worth a second training."""
