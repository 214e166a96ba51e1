"""Another system's tags for the test set, read from a file and checked word by word."""

from collections.abc import Mapping
from typing import Any

from torchhmm.experiments.config import ModelEntry
from torchhmm.experiments.task import Predictions
from torchhmm.storage.errors import InputError, check_choice, error_at, excerpt
from torchhmm.storage.text import find_files
from torchhmm.text import spans
from torchhmm.text.corpus import TAGGED_FORMATS, CorpusFile
from torchhmm.text.formats import columns, conllu
from torchhmm.text.words import normal_form


def read_predictions(
    entry: ModelEntry,
    test: list[list[tuple[str, ...]]],
    data_column: str | int | None,
    tag_map: Mapping[str, str],
    scheme: str | None,
) -> Predictions:
    """The file's words must be the test set's, in order. Where it breaks its sentences does not matter."""
    table = entry.table
    table.allow(["predictions", "format", "column", "word_column", "encoding", "published"])
    reading: dict[str, Any] = {key: table.get(key, str) for key in ("format", "encoding")}
    column = table.get("column", str, int)
    reading |= {"column": None if column is None else str(column), "word_column": table.get("word_column", int)}
    with table.blame("format"):
        check_choice("format", reading["format"] or "conll", TAGGED_FORMATS)
    path = table.path("predictions", table.get("predictions", str))
    expected = [row[0] for sentence in test for row in sentence]
    tags: list[str] = []
    for name in find_files([path]):
        file = CorpusFile(name, needs_tags=True, **reading)
        # Tagged copies of a corpus keep the gold tags in their old place, and add the new ones after them.
        usual = {"conll": columns.LAST, "conllu": conllu.CHUNK if scheme else str(data_column)}.get(file.format)
        for record in CorpusFile(name, needs_tags=True, usual_column=usual, **reading):
            has_words = record.words != record.tags or file.format != "conll"
            for index, (word, tag) in enumerate(zip(record.words, record.tags, strict=True)):
                if len(tags) == len(expected):
                    message = f"the test set ends after {len(expected):,} words, but this file goes on"
                    raise error_at(name, record.line_of(index), f"{message}; tag the test set alone")
                if has_words and _plain(word) != _plain(expected[len(tags)]):
                    message = f"found {excerpt(word)} where the test set has {excerpt(expected[len(tags)])}"
                    raise error_at(name, record.line_of(index), f"{message}; tag the test set's own tokens, in order")
                tags.append(tag_map.get(tag, tag))
    if len(tags) < len(expected):
        raise InputError(f"{path}: it has {len(tags):,} of the test set's {len(expected):,} words; tag them all")
    gold = {row[-1] for sentence in test for row in sentence}
    if 2 * sum(spans.is_chunk_tag(tag) if scheme else tag in gold for tag in tags) < len(tags):
        message = (
            f"most of its tags, such as {excerpt(next(tag for tag in tags if tag not in gold))}, are not the data's"
        )
        raise table.error("predictions", f"{message}; say which column holds them")
    remaining = iter(tags)
    settings = {"predictions": path} | {key: value for key, value in reading.items() if value is not None}
    return Predictions(settings, [[next(remaining) for _ in sentence] for sentence in test])


def _plain(word: str) -> str:
    """Formats differ in how they write the spaces inside a word."""
    return " ".join(normal_form(word).split())
