"""Tagging and chunking as an experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

from torchhmm.experiments.config import Config, ModelEntry, Settings
from torchhmm.experiments.splits import SPLIT_KEYS, read_splits
from torchhmm.experiments.task import Predictions, Score, System, Task
from torchhmm.experiments.tasks.imported_tagger import ImportedTagger
from torchhmm.experiments.tasks.prediction_file import read_predictions
from torchhmm.experiments.tasks.tagger_system import Sentence, TaggerSystem, Tags, Tokens
from torchhmm.storage.errors import check_choice
from torchhmm.storage.toml_table import Table
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.metrics import Outcome, score_sentences
from torchhmm.text import spans
from torchhmm.text.corpus import TAGGED_FORMATS, read_tagged
from torchhmm.text.formats.record import on_one_line
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.text.words import normal_form, number_words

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


class _Reading(TypedDict):
    """The keys of [data] that are arguments of `read_tagged`."""

    format: str | None
    column: str | int | None
    word_column: int | None
    input_columns: list[str | int]
    encoding: str | None


class TaggingTask(Task[Sentence, Tokens, Tags]):
    example_name = "sentences"
    unit_name = "tokens"

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, "format", "column", "word_column", "input_columns", "encoding", "tag_map"])
        self._reading = _reading_of(data)
        tag_map_source = _tag_map_source(data)
        self._tag_map = _read_tag_map(data, tag_map_source, self._reading["encoding"])
        self.splits = read_splits(data, self._read)
        task_settings = {**self._reading, "tag_map": tag_map_source}
        self.splits.settings.update({key: value for key, value in task_settings.items() if value})

        # Tags that spell chunks are scored as chunks, whatever the task is called.
        self._scheme = spans.scheme_of(_tag_set(self.splits.train))
        if name == "chunking" or self._scheme is not None:
            with data.blame("column"):
                spans.check_chunk_tags(_tag_set(self.splits.train + self.splits.dev + self.splits.test))
            self._scheme = self._scheme or "BIO"
        self.headings = _CHUNK_HEADINGS if self._scheme else _TAG_HEADINGS

    def count_units(self, examples: list[Sentence]) -> int:
        return sum(map(len, examples))

    def inputs(self, examples: list[Sentence]) -> list[Tokens]:
        return [_without_tags(sentence) for sentence in examples]

    def system(self, entry: ModelEntry, point: Settings) -> System[Sentence, Tokens, Tags] | Predictions[Tags]:
        if entry.names_predictions:
            return read_predictions(entry.table, self.splits.test, self._reading["column"], self._tag_map, self._scheme)
        if "import" in entry.table.values:
            return ImportedTagger(entry, point)
        data_settings = {
            "column": self._reading["column"],
            "input_columns": self._reading["input_columns"],
            "tag_map": self._tag_map,
        }
        return TaggerSystem(entry, point, self._scheme, data_settings, self.metric)

    def score(self, examples: list[Sentence], answers: list[Tags], train: list[Sentence]) -> Score:
        # The same words count as known for every system, whatever its vocabulary.
        training_words = {normal_form(row[0]) for sentence in train for row in sentence}
        known_words = number_words(list(training_words))
        outcomes = []
        for sentence, tags in zip(examples, answers, strict=True):
            is_known = [normal_form(row[0]) in known_words for row in sentence]
            outcomes.append(Outcome(gold=_tags_of(sentence), predicted=tags, known=is_known))
        evaluation = score_sentences(outcomes, self._scheme)
        tally = _accuracy_tally if self._scheme is None else _f1_tally
        return Score(figures=evaluation.to_dict(), tallies=list(map(tally, outcomes)), draw_confusions=evaluation.plot)

    def write_predictions(self, stem: Path, answers: list[Tags]) -> Path:
        """Writes columns as conlleval reads them: the gold tag and the predicted one come last, and chunks are BIO."""
        path = Path(f"{stem}.conll")
        with safe_write(path) as stream:
            for sentence, tags in zip(self.splits.test, answers, strict=True):
                lines = []
                gold_tags = _tags_of(sentence)
                if self._scheme is not None:
                    gold_tags = spans.respell(gold_tags, "BIO")
                    tags = spans.respell(tags, "BIO")
                for row, gold_tag, tag in zip(sentence, gold_tags, tags, strict=True):
                    lines.append("\t".join(map(on_one_line, [*row[:-1], gold_tag, tag])) + "\n")
                stream.write(("".join(lines) + "\n").encode("utf-8", "backslashreplace"))
        return path

    def _read(self, paths: list[str]) -> list[Sentence]:
        sentences = read_tagged(paths, **self._reading)
        if not self._tag_map:
            return sentences
        return [_with_mapped_tags(sentence, self._tag_map) for sentence in sentences]


def _reading_of(data: Table) -> _Reading:
    reading = _Reading(
        format=data.get("format", str),
        column=data.get("column", str, int),
        word_column=data.get("word_column", int),
        input_columns=data.items("input_columns", str, int),
        encoding=data.get("encoding", str),
    )
    if reading["format"]:
        with data.blame("format"):
            check_choice("format", reading["format"], TAGGED_FORMATS)
    return reading


def _tag_map_source(data: Table) -> str | dict[str, str] | None:
    """A table of tags, the name "universal", or a file's absolute path."""
    source = data.get("tag_map", str, dict)
    if isinstance(source, str) and source != "universal":
        return data.path("tag_map", source)
    return source


def _read_tag_map(data: Table, source: str | dict[str, str] | None, encoding: str | None) -> dict[str, str]:
    with data.blame("tag_map"):
        tag_map = resolve_tag_map(source, encoding)
    # The task maps the tags for every system. A model maps them again, to record the map, which must change nothing.
    if any(tag_map.get(tag, tag) != tag for tag in tag_map.values()):
        raise data.error("tag_map", "a tag that others are mapped to is itself mapped; map each tag to its last form")
    return tag_map


def _with_mapped_tags(sentence: Sentence, tag_map: Mapping[str, str]) -> Sentence:
    return [(*inputs, tag_map.get(tag, tag)) for *inputs, tag in sentence]


def _without_tags(sentence: Sentence) -> Tokens:
    return [row[0] if len(row) == 2 else row[:-1] for row in sentence]


def _tags_of(sentence: Sentence) -> Tags:
    return [row[-1] for row in sentence]


def _tag_set(sentences: list[Sentence]) -> set[str]:
    return {row[-1] for sentence in sentences for row in sentence}


def _accuracy_tally(outcome: Outcome) -> tuple[float, float]:
    right_tags = sum(1 for gold, predicted in zip(outcome.gold, outcome.predicted, strict=True) if gold == predicted)
    return right_tags, len(outcome.gold)


def _f1_tally(outcome: Outcome) -> tuple[float, float]:
    gold_chunks = spans.read_chunks(outcome.gold)
    predicted_chunks = spans.read_chunks(outcome.predicted)
    right_chunks = set(gold_chunks) & set(predicted_chunks)
    return 2 * len(right_chunks), len(gold_chunks) + len(predicted_chunks)
