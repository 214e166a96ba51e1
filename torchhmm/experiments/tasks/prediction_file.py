"""Another system's tags for the test set, read from a file and checked word by word."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import TypedDict

from torchhmm.experiments.task import Predictions
from torchhmm.experiments.tasks.tagger_system import Sentence, Tags
from torchhmm.storage.errors import InputError, check_choice, error_at, excerpt
from torchhmm.storage.text import find_files
from torchhmm.storage.toml_table import Table
from torchhmm.text import spans
from torchhmm.text.corpus import TAGGED_FORMATS, CorpusFile
from torchhmm.text.formats import columns, conllu
from torchhmm.text.words import normal_form


class _Reading(TypedDict):
    """The keys of a model's table that are arguments of `CorpusFile`."""

    format: str | None
    encoding: str | None
    column: str | None
    word_column: int | None


def read_predictions(
    table: Table, test: list[Sentence], data_column: str | int | None, tag_map: Mapping[str, str], scheme: str | None
) -> Predictions[Tags]:
    """Reads the file that a model's table names.

    The file's words must be the test set's, in order. Where it breaks its sentences does not matter.
    """
    table.allow(["predictions", "format", "column", "word_column", "encoding", "published"])
    reading = _reading_of(table)
    path = table.path("predictions", table.get("predictions", str))
    conllu_column = conllu.CHUNK if scheme else str(data_column)
    test_words = [row[0] for sentence in test for row in sentence]
    written_tags = _read_tags(_open_files(path, reading, conllu_column), test_words)
    if len(written_tags) < len(test_words):
        raise InputError(
            f"{path}: it has {len(written_tags):,} of the test set's {len(test_words):,} words; tag them all"
        )
    tags = [tag_map.get(tag, tag) for tag in written_tags]
    _check_tag_set(table, tags, test, scheme)

    remaining_tags = iter(tags)
    answers = [list(islice(remaining_tags, len(sentence))) for sentence in test]
    given_reading = {key: value for key, value in reading.items() if value is not None}
    return Predictions(settings={"predictions": path, **given_reading}, answers=answers)


def _reading_of(table: Table) -> _Reading:
    format = table.get("format", str)
    encoding = table.get("encoding", str)
    column = table.get("column", str, int)
    word_column = table.get("word_column", int)
    if format:
        with table.blame("format"):
            check_choice("format", format, TAGGED_FORMATS)
    column_name = None if column is None else str(column)
    return _Reading(format=format, encoding=encoding, column=column_name, word_column=word_column)


def _open_files(path: str, reading: _Reading, conllu_column: str) -> Iterator[tuple[str, CorpusFile]]:
    """Each file at `path`, after its name."""
    # Tagged copies of a corpus keep the gold tags in their old place, and add the new ones after them.
    usual_columns = {"conll": columns.LAST, "conllu": conllu_column}
    for name in find_files([path]):
        format = CorpusFile(name, needs_tags=True, **reading).format
        yield name, CorpusFile(name, needs_tags=True, usual_column=usual_columns.get(format), **reading)


def _read_tags(files: Iterable[tuple[str, CorpusFile]], test_words: list[str]) -> Tags:
    """All the files' tags in one list. Stops with an error at the first word that is not the test set's."""
    tags: Tags = []
    for name, file in files:
        for record in file:
            # A file of tags alone has one column, which is read as both the words and the tags.
            has_words = record.words != record.tags or file.format != "conll"
            for index, (word, tag) in enumerate(zip(record.words, record.tags, strict=True)):
                if len(tags) == len(test_words):
                    cause = f"the test set ends after {len(test_words):,} words, but this file goes on"
                    raise error_at(name, record.line_of(index), f"{cause}; tag the test set alone")
                test_word = test_words[len(tags)]
                if has_words and _comparable(word) != _comparable(test_word):
                    cause = f"found {excerpt(word)} where the test set has {excerpt(test_word)}"
                    raise error_at(name, record.line_of(index), f"{cause}; tag the test set's own tokens, in order")
                tags.append(tag)
    return tags


def _check_tag_set(table: Table, tags: Tags, test: list[Sentence], scheme: str | None) -> None:
    """If most of the tags are not of the data's kind, the wrong column has been read."""
    gold_tags = {row[-1] for sentence in test for row in sentence}
    if scheme:
        plausible_tags = [tag for tag in tags if spans.is_chunk_tag(tag)]
    else:
        plausible_tags = [tag for tag in tags if tag in gold_tags]
    if 2 * len(plausible_tags) < len(tags):
        strange_tag = next(tag for tag in tags if tag not in gold_tags)
        cause = f"most of its tags, such as {excerpt(strange_tag)}, are not the data's"
        raise table.error("predictions", f"{cause}; say which column holds them")


def _comparable(word: str) -> str:
    """Formats differ in how they write the spaces inside a word."""
    return " ".join(normal_form(word).split())
