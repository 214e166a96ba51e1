"""Another system's tags for the test set, read from a file and checked word by word."""

from collections.abc import Mapping
from itertools import islice

from torchhmm.experiments.task import Predictions
from torchhmm.experiments.tasks.tagger_system import Sentence, Tags
from torchhmm.storage.errors import check_choice, excerpt
from torchhmm.storage.toml_table import Table
from torchhmm.tagging.scoring import Reading, read_predicted_tags
from torchhmm.text import spans
from torchhmm.text.corpus import TAGGED_FORMATS
from torchhmm.text.formats import conllu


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
    written_tags = read_predicted_tags(path, test_words, conllu_column, **reading)
    tags = [tag_map.get(tag, tag) for tag in written_tags]
    _check_tag_set(table, tags, test, scheme)

    remaining_tags = iter(tags)
    answers = [list(islice(remaining_tags, len(sentence))) for sentence in test]
    given_reading = {key: value for key, value in reading.items() if value is not None}
    return Predictions(settings={"predictions": path, **given_reading}, answers=answers)


def _reading_of(table: Table) -> Reading:
    format = table.get("format", str)
    encoding = table.get("encoding", str)
    column = table.get("column", str, int)
    word_column = table.get("word_column", int)
    if format:
        with table.blame("format"):
            check_choice("format", format, TAGGED_FORMATS)
    column_name = None if column is None else str(column)
    return Reading(format=format, encoding=encoding, column=column_name, word_column=word_column)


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
