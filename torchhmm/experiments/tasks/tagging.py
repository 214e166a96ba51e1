"""Tagging and chunking as an experiment."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from torchhmm.experiments.config import SPLIT_KEYS, Config, ModelEntry, read_splits
from torchhmm.experiments.task import Fitted, Predictions, Score, System, Task, Training, saver
from torchhmm.experiments.tasks.imported_tagger import ImportedTagger
from torchhmm.experiments.tasks.prediction_file import read_predictions
from torchhmm.learning.epochs import Epoch
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.metrics import Outcome, score_sentences
from torchhmm.tagging.options import KINDS, option_names, resolve_options
from torchhmm.tagging.tagger import Tagger
from torchhmm.text import spans
from torchhmm.text.corpus import TAGGED_FORMATS, read_tagged
from torchhmm.text.formats.record import on_one_line
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.text.words import normal_form, number_words

Sentence = list[tuple[str, ...]]

_TAG_HEADINGS = {
    "accuracy": "accuracy",
    "known_accuracy": "known",
    "unknown_accuracy": "unknown",
    "macro_f1": "macro F1",
}
_CHUNK_HEADINGS = {
    "f1": "F1",
    "precision": "precision",
    "recall": "recall",
    "known_f1": "known",
    "unknown_f1": "unknown",
    "type_macro_f1": "macro F1",
}


class TaggingTask(Task):
    example_name, unit_name = "sentences", "tokens"

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, "format", "column", "word_column", "input_columns", "encoding", "tag_map"])
        self._reading = reading = {
            "format": data.get("format", str),
            "column": data.get("column", str, int),
            "word_column": data.get("word_column", int),
            "input_columns": data.items("input_columns", str, int),
            "encoding": data.get("encoding", str),
        }
        with data.blame("format"):
            check_choice("format", reading["format"] or "conll", TAGGED_FORMATS)
        source = data.get("tag_map", str, dict)
        source = data.path("tag_map", source) if isinstance(source, str) and source != "universal" else source
        with data.blame("tag_map"):
            self._tag_map = resolve_tag_map(source, reading["encoding"])
        # The sentences are mapped here, for every system. A model maps them again, to record the mapping.
        if any(self._tag_map.get(tag, tag) != tag for tag in self._tag_map.values()):
            raise data.error(
                "tag_map", "a tag that others are mapped to is itself mapped; map each tag to its last form"
            )
        self.splits = read_splits(data, self._read)
        self.splits.resolved.update({key: value for key, value in (reading | {"tag_map": source}).items() if value})

        tags = {row[-1] for part in self.splits[:3] for sentence in part for row in sentence}
        self._scheme = spans.scheme_of({row[-1] for sentence in self.splits.train for row in sentence})
        if name == "chunking" or self._scheme is not None:
            with data.blame("column"):
                spans.check_chunk_tags(tags)
            self._scheme = self._scheme or "BIO"
        self.headings = _CHUNK_HEADINGS if self._scheme else _TAG_HEADINGS

    def units(self, examples: list[Sentence]) -> int:
        return sum(map(len, examples))

    def inputs(self, examples: list[Sentence]) -> list[list[Any]]:
        return [[row[0] if len(row) == 2 else row[:-1] for row in sentence] for sentence in examples]

    def system(self, entry: ModelEntry, point: dict[str, Any]) -> System | Predictions:
        if "predictions" in entry.table.values:
            return read_predictions(entry, self.splits.test, self._reading["column"], self._tag_map, self._scheme)
        if "import" in entry.table.values:
            return ImportedTagger(entry, point)
        recorded = {key: self._reading[key] for key in ("column", "input_columns")} | {"tag_map": self._tag_map}
        return _OwnKind(entry, point, self._scheme, recorded, f"dev/{next(iter(self.headings))}")

    def score(self, examples: list[Sentence], answers: list[list[str]], train: list[Sentence]) -> Score:
        # The same words count as known for every system, whatever its own vocabulary.
        known = number_words(list({normal_form(row[0]) for sentence in train for row in sentence}))
        outcomes = [
            Outcome(self._gold(sentence), tags, [normal_form(row[0]) in known for row in sentence])
            for sentence, tags in zip(examples, answers, strict=True)
        ]
        evaluation = score_sentences(outcomes, self._scheme)
        return Score(evaluation.to_dict(), list(map(self._tally, outcomes)), evaluation.plot)

    def write_predictions(self, stem: Path, answers: list[list[str]]) -> Path:
        """As conlleval reads them: the gold tag and the predicted one come last."""
        path = Path(f"{stem}.conll")
        with safe_write(path) as stream:
            for sentence, tags in zip(self.splits.test, answers, strict=True):
                rows = zip(sentence, self._gold(sentence), tags, strict=True)
                lines = ("\t".join(map(on_one_line, [*row[:-1], gold, tag])) + "\n" for row, gold, tag in rows)
                stream.write(("".join(lines) + "\n").encode("utf-8", "backslashreplace"))
        return path

    def _read(self, paths: list[str]) -> list[Sentence]:
        sentences, mapping = read_tagged(paths, **self._reading), self._tag_map
        if not mapping:
            return sentences
        return [[(*row[:-1], mapping.get(row[-1], row[-1])) for row in sentence] for sentence in sentences]

    def _gold(self, sentence: Sentence) -> list[str]:
        return [row[-1] for row in sentence]

    def _tally(self, outcome: Outcome) -> tuple[float, float]:
        if self._scheme is None:
            return sum(map(str.__eq__, outcome.gold, outcome.predicted)), len(outcome.gold)
        gold, predicted = spans.read_chunks(outcome.gold), spans.read_chunks(outcome.predicted)
        return 2 * len({*gold} & {*predicted}), len(gold) + len(predicted)


class _OwnKind:
    """One of the kinds that `Tagger.fit` trains."""

    def __init__(
        self, entry: ModelEntry, point: dict[str, Any], scheme: str | None, recorded: dict[str, Any], dev_curve: str
    ) -> None:
        given = entry.settings(point)
        # A table that says no more than [models.crf] means that kind.
        kind = given.pop("kind", entry.name if entry.name in KINDS else "hmm")
        with entry.table_of("kind").blame("kind"):
            check_choice("kind", kind, KINDS)
        extras = {"hmm": ["preset"], "crf": []}.get(kind, ["vectors", "encoding"])
        entry.allow(["kind", "import", "predictions", *extras, *option_names(kind), "scheme", "drop_contacts"])
        self.settings: dict[str, Any] = {"kind": kind, "drop_contacts": False} | (
            {"preset": "default"} if kind == "hmm" else {}
        )
        self.settings |= {key: given.pop(key) for key in (*extras, "scheme", "drop_contacts") if key in given}
        for key, value in self.settings.items():
            if type(value) is not (bool if key == "drop_contacts" else str):
                raise entry.table_of(key).error(key, f"{key} cannot be {value!r:.60}; check its type")
        with entry.table_of("scheme").blame("scheme"):
            chosen = self.settings.setdefault("scheme", scheme or "none")
            if chosen != "none" and scheme is None:
                raise InputError("the data's tags do not spell chunks; leave out scheme")
            check_choice("scheme", chosen, [*spans.SCHEMES, "none"])
        if "vectors" in self.settings:
            self.settings["vectors"] = entry.table_of("vectors").path("vectors", self.settings["vectors"])
        preset = self.settings.get("preset", "default")
        self.settings |= asdict(entry.resolved(partial(resolve_options, kind, preset), given))
        self.files = [self.settings["vectors"]] if "vectors" in self.settings else []
        self.is_seeded, self._recorded, self._dev_curve = kind != "hmm", recorded, dev_curve

    def fit(self, training: Training) -> Fitted:
        restored = []

        def report(epoch: Epoch) -> None:
            restored.append(epoch.seconds * epoch.restored)
            training.say(str(epoch))
            training.log("train/loss", epoch.loss, epoch.number)
            if epoch.dev_score is not None:
                training.log(self._dev_curve, epoch.dev_score, epoch.number)

        tagger = Tagger.fit(
            training.train,
            dev=training.dev or None,
            seed=training.seed,
            device=training.device,
            checkpoint=training.checkpoint if self.settings["kind"].startswith("bilstm") else None,
            on_epoch=report,
            **self.settings,
            **self._recorded,
        )
        return Fitted(tagger.tag, saver(tagger), lambda: tagger.to(training.device), sum(restored))

    def warm_up(self, training: Training) -> None:
        options: dict[str, Any] = {"epochs": 1} if self.is_seeded else {}
        Tagger.fit(training.train[:3], kind=self.settings["kind"], scheme="none", device=training.device, **options)
