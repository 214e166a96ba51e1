"""Checks the sentences that a tagger is given, and splits them into columns: the words, each input, and any tags."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import cast

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.streaming.batches import in_batches
from torchhmm.tagging.model import Model, Sentences
from torchhmm.tagging.options import MAX_INPUTS
from torchhmm.text.words import normal_form

Tokens = Sequence[str] | Sequence[Sequence[str]]
"""A sentence of words, or of (word, inputs...)."""
TaggedSentence = Iterable[Sequence[str]]
"""Rows of (word, tag), or of (word, further inputs..., tag)."""
SentenceColumns = list[tuple[str, ...]]
"""One sentence's words, then each further input, and then its tags if it has any."""

# A tagged row has a word and a tag, with any inputs between them.
_WORD_AND_TAG = 2


def token_columns(sentences: Iterable[Tokens], inputs: int) -> list[Sentences]:
    """The words and the inputs of sentences that are to be tagged, for a model that reads that many inputs."""
    listed: list[Tokens] = [sentences] if isinstance(sentences, str) else list(sentences)
    # Here and below, collecting the types stays in C, so that sound input is spared a loop in Python.
    if any(issubclass(kind, str | bytes) for kind in set(map(type, listed))):
        raise TypeError('each sentence must be a list of words, as in [["Time", "flies"]]; for raw text use tag_text')
    if inputs == 0:
        # The model checks each distinct word when it first meets it.
        return [cast(Sentences, listed)]
    width = 1 + inputs
    split_sentences = []
    for tokens in listed:
        if not set(map(type, tokens)) <= {tuple, list} or not set(map(len, tokens)) <= {width}:
            _check_tokens(tokens, inputs)
        split_sentences.append(list(zip(*tokens, strict=True)) or [()] * width)
    columns = _gather_columns(split_sentences, width)
    for column in columns:
        _check_strings(column)
    return columns


def _check_tokens(tokens: Tokens, inputs: int) -> None:
    remedy = "(word, POS tag) pairs, or words and a pos_tagger" if inputs == 1 else f"tuples of {1 + inputs}"
    for token in tokens:
        if isinstance(token, str) or not isinstance(token, Sequence) or len(token) != 1 + inputs:
            raise TypeError(f"this tagger reads {inputs} more with each word: give it {remedy}; got {token!r:.60}")


def _check_strings(column: Sentences) -> None:
    kinds = set(map(type, chain.from_iterable(column)))
    if not all(issubclass(kind, str) for kind in kinds):
        stray = next(cell for cell in chain.from_iterable(column) if not isinstance(cell, str))
        raise TypeError(f"every word and input must be a string, got {stray!r:.60}")


def check_supplies_input(pos_model: Model, model: Model) -> None:
    """Raises unless the tags that `pos_model` writes can be the one input that `model` reads."""
    if model.signature.inputs != 1 or pos_model.signature.inputs:
        raise InputError("a POS model reads plain words, for a model that reads one input with each word; leave it out")
    tags_read = model.input_values()
    tags_written = set(map(normal_form, pos_model.signature.tags))
    shared_tags = tags_written.intersection(tags_read)
    if 2 * len(shared_tags) < min(len(tags_read), len(tags_written)):
        never_written = next(tag for tag in tags_read if tag not in tags_written)
        raise InputError(
            f"the POS model writes tags such as {excerpt(pos_model.signature.tags[0])}, but this model reads tags "
            f"such as {excerpt(never_written)}; choose one with its tag set"
        )


def gold_columns(sentences: Iterable[TaggedSentence], inputs: int, name: str) -> list[Sentences]:
    """The words, the inputs and the tags of the non-empty sentences. Messages call the sentences `name`."""
    width = inputs + _WORD_AND_TAG
    return _gather_columns(list(split_tagged(sentences, width, name)), width)


def gold_batches(sentences: Iterable[TaggedSentence], inputs: int | None, budget: int) -> Iterator[list[Sentences]]:
    """The same, for about `budget` words at a time. If `inputs` is None, the first row decides how many there are."""
    width = None if inputs is None else inputs + _WORD_AND_TAG
    split_sentences = split_tagged(sentences, width, "sentences")
    for batch in in_batches(split_sentences, lambda columns: len(columns[0]), budget):
        yield _gather_columns(batch, width=len(batch[0]))


def split_tagged(sentences: Iterable[TaggedSentence], width: int | None, name: str) -> Iterator[SentenceColumns]:
    """Each non-empty sentence's `width` columns. If `width` is None, the first row decides how many there are."""
    for number, sentence in enumerate(sentences):
        if rows := list(sentence):
            columns = _split_rows(rows, width, f"{name}[{number}]")
            width = len(columns)
            yield columns


def _split_rows(rows: list[Sequence[str]], width: int | None, place: str) -> SentenceColumns:
    # The usual sentence passes these checks, and is spared the loop below.
    if set(map(type, rows)) <= {tuple, list} and set(map(len, rows)) == {width}:
        columns = list(zip(*rows, strict=True))
        if "" not in columns[-1] and all(set(map(type, column)) == {str} for column in columns):
            return columns

    checked_rows = []
    for index, row in enumerate(rows):
        is_row = isinstance(row, Iterable) and not isinstance(row, str | bytes | Mapping)
        cells = tuple(row) if is_row else ()
        if width is None:
            width = min(max(len(cells), _WORD_AND_TAG), MAX_INPUTS + _WORD_AND_TAG)
        if len(cells) != width or not all(isinstance(cell, str) for cell in cells) or not cells[-1]:
            raise InputError(f"{place}[{index}] must be {_describe_row(width)}, got {row!r:.60}")
        checked_rows.append(cells)
    return list(zip(*checked_rows, strict=True))


def _describe_row(width: int) -> str:
    if width == _WORD_AND_TAG:
        return "a (word, tag) pair of strings"
    return f"{width} strings: a word, its inputs and a tag"


def _gather_columns(sentences: list[SentenceColumns], width: int) -> list[Sentences]:
    """From each sentence's columns to each column's sentences."""
    return [[columns[index] for columns in sentences] for index in range(width)]
