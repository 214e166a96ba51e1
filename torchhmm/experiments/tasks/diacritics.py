"""Restoring diacritics as an experiment."""

from dataclasses import asdict
from pathlib import Path

from torchhmm.diacritics.diacritizer import Diacritizer
from torchhmm.diacritics.files import Entry, lexicon_entries, lines_and_entries, marked_text, read_marked
from torchhmm.diacritics.metrics import score_marks
from torchhmm.diacritics.options import PRESETS
from torchhmm.diacritics.writing.ranges import sum_each
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.diacritics.writing.text import Text
from torchhmm.experiments.config import Config, ModelEntry, Settings
from torchhmm.experiments.splits import SPLIT_KEYS, read_splits
from torchhmm.experiments.task import Fitted, Predictions, PredictionSource, Score, System, Task, Training, saver
from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.text import TextFile, find_files
from torchhmm.storage.toml_table import Table
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.tagger import Tagger
from torchhmm.text.corpus import read_tagged

Marked = str | Entry
"""A line of marked text, or an entry of a lexicon."""

# The keys of [data] that name a diacritizer's other sources: by a list of paths, and by one path.
_PATH_LIST_KEYS = ("lexicon", "tagged")
_PATH_KEYS = ("prefixes", "suffixes", "tag_map")
_LINES_TO_DETECT_SCRIPT = 5000
# For each value of `scored_letters`.
_HEADINGS = {
    "all": {"letter_accuracy": "letters right", "der": "DER", "wer": "WER", "der_without_endings": "DER, no endings"},
    "marked": {"marked_accuracy": "marked letters right"},
}


class DiacriticsTask(Task[Marked, str, str]):
    example_name = "lines"
    unit_name = "words"

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, *_PATH_LIST_KEYS, *_PATH_KEYS, "script", "scored_letters", "encoding"])
        self.encoding: str | None = data.get("encoding", str)
        self._scored_letters: str = data.get("scored_letters", str, default="all")
        with data.blame("scored_letters"):
            check_choice("kind of letters", self._scored_letters, _HEADINGS)
        self.headings = _HEADINGS[self._scored_letters]
        self.splits = read_splits(data, lambda paths: list(read_marked(paths, self.encoding)))
        self.sources = _read_sources(data)

        script_name = data.get("script", str, default="auto")
        is_script_file = script_name.endswith(".toml")
        if is_script_file:
            script_name = data.path("script", script_name)
        with data.blame("script"):
            self.script = resolve_script(script_name, map(marked_text, self.splits.train[:_LINES_TO_DETECT_SCRIPT]))

        self.files = [file for paths in self.sources.values() for file in find_files(paths)]
        if is_script_file:
            self.files.append(script_name)
        self.splits.settings.update(self.sources, script=script_name, scored_letters=self._scored_letters)
        if self.encoding:
            self.splits.settings["encoding"] = self.encoding

    def count_units(self, examples: list[Marked]) -> int:
        return int(self._text(examples).is_word.sum())

    def inputs(self, examples: list[Marked]) -> list[str]:
        return [self.script.strip(marked_text(example)) for example in examples]

    def system(self, entry: ModelEntry, point: Settings) -> "_DiacritizerSystem | Predictions[str]":
        if entry.names_predictions:
            return self._read_predictions(PredictionSource.named_in(entry.table))
        return _DiacritizerSystem(self, entry, point)

    def score(self, examples: list[Marked], answers: list[str], train: list[Marked]) -> Score:
        gold = self._text(examples)
        marks = Text.of(self.script, answers).marks
        if self._scored_letters == "all":
            is_scored = gold.per_letter(gold.is_word)
            is_right = marks == gold.marks
        else:
            # The gold text leaves marks out, so a letter is right if it has at least the gold ones. Each is a bit.
            is_scored = gold.marks != 0
            is_right = (marks & gold.marks) == gold.marks
        right_per_line = sum_each(gold.per_token(is_scored & is_right), gold.line_lengths)
        scored_per_line = sum_each(gold.per_token(is_scored), gold.line_lengths)
        tallies = list(zip(right_per_line.tolist(), scored_per_line.tolist(), strict=True))
        return Score(figures=score_marks(gold, marks, {}).to_dict(), tallies=tallies)

    def write_predictions(self, stem: Path, answers: list[str]) -> Path:
        path = Path(f"{stem}.txt")
        with safe_write(path) as stream:
            stream.write("".join(f"{line}\n" for line in answers).encode())
        return path

    def _text(self, examples: list[Marked]) -> Text:
        return Text.of(self.script, map(marked_text, examples))

    def _read_predictions(self, source: PredictionSource) -> Predictions[str]:
        test = self.splits.test
        answers = [line.rstrip("\r\n") for line in TextFile(source.path, source.encoding).lines()]
        if len(answers) != len(test):
            raise InputError(
                f"{source.path}: it has {len(answers):,} lines for {len(test):,} test lines; give one for each"
            )
        has_other_letters = Text.of(self.script, answers).line_keys() != self._text(test).line_keys()
        if has_other_letters.any():
            line = int(has_other_letters.argmax()) + 1
            raise error_at(source.path, line, "these are not the letters of the test line; only marks may differ")
        return Predictions(settings=source.settings(), answers=answers)


def _read_sources(data: Table) -> Settings:
    """The absolute paths of the sources that the table names, by key."""
    sources: Settings = {}
    for key in _PATH_LIST_KEYS:
        if key in data.values:
            sources[key] = [data.path(key, path) for path in data.items(key, str)]
    for key in _PATH_KEYS:
        if key in data.values:
            sources[key] = data.path(key, data.get(key, str))
    return sources


class _DiacritizerSystem(System[Marked, str, str]):
    def __init__(self, task: DiacriticsTask, entry: ModelEntry, point: Settings) -> None:
        preset, options = entry.preset_options(PRESETS, point)
        self._task = task
        self.files = task.files
        self.is_seeded = options.letter_model == "crf"
        # TOML has no way to write None.
        set_options = {key: value for key, value in asdict(options).items() if value is not None}
        self.settings = {"preset": preset, **set_options}

    def fit(self, training: Training[Marked]) -> Fitted[str, str]:
        task = self._task
        lines, entries = lines_and_entries(training.train)
        diacritizer = Diacritizer.fit(
            lines,
            lexicon=entries + lexicon_entries(task.sources.get("lexicon"), task.encoding),
            tagger=self._fit_pos_tagger(),
            script=task.script.table,
            encoding=task.encoding,
            seed=training.seed,
            device=training.device,
            prefixes=task.sources.get("prefixes"),
            suffixes=task.sources.get("suffixes"),
            tag_map=task.sources.get("tag_map"),
            **self.settings,
        )
        return Fitted(predict=diacritizer.restore, save=saver(diacritizer))

    def warm_up(self, training: Training[Marked]) -> None:
        """Nothing here is worth a second training."""

    def _fit_pos_tagger(self) -> Tagger | None:
        """A tagger only chooses among a lexicon's entries, so there is none if the lexicon is not looked up."""
        tagged_paths = self._task.sources.get("tagged")
        if not tagged_paths or not self.settings["lexicon_lookup"]:
            return None
        return Tagger.fit(read_tagged(tagged_paths, encoding=self._task.encoding))
