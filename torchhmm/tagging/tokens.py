"""Checks the sentences that a tagger is given, and splits them into a column of words and one for each input."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from torchhmm.streaming.batches import in_batches
from torchhmm.tagging.model import Sentences
from torchhmm.tagging.training_set import TaggedSentence, as_columns
from torchhmm.text.checks import word_lists as word_lists

Tokens = Sequence[str] | Sequence[Sequence[str]]
"""A sentence of words, or of (word, inputs...)."""


def token_columns(sentences: Iterable[Tokens], inputs: int) -> list[Sentences]:
    listed: list[Any] = [sentences] if isinstance(sentences, str) else list(sentences)
    if any(issubclass(kind, str | bytes) for kind in set(map(type, listed))):
        raise TypeError('each sentence must be a list of words, as in [["Time", "flies"]]; for raw text use tag_text')
    if inputs == 0:
        return [listed]
    for tokens in listed:
        if set(map(type, tokens)) - {tuple, list} or set(map(len, tokens)) - {1 + inputs}:
            for token in tokens:
                if isinstance(token, str) or not isinstance(token, Sequence) or len(token) != 1 + inputs:
                    remedy = (
                        "(word, POS tag) pairs, or words and a pos_tagger" if inputs == 1 else f"tuples of {1 + inputs}"
                    )
                    raise TypeError(
                        f"this tagger reads {inputs} more with each word: give it {remedy}; got {token!r:.60}"
                    )
    columns = _transposed([list(zip(*tokens, strict=True)) or [()] * (1 + inputs) for tokens in listed], 1 + inputs)
    for column in columns:
        if not all(issubclass(kind, str) for kind in set(map(type, chain.from_iterable(column)))):
            stray = next(cell for cell in chain.from_iterable(column) if not isinstance(cell, str))
            raise TypeError(f"every word and input must be a string, got {stray!r:.60}")
    return columns


def gold_columns(sentences: Iterable[TaggedSentence], inputs: int, name: str) -> list[Sentences]:
    """The words, the inputs and the tags of the non-empty sentences."""
    return _transposed(list(as_columns(sentences, inputs + 2, name)), inputs + 2)


def gold_batches(sentences: Iterable[TaggedSentence], inputs: int | None, words: int) -> Iterator[list[Sentences]]:
    """The same for about that many words at a time. With `inputs` None, the first word decides."""
    split = as_columns(sentences, None if inputs is None else inputs + 2, "sentences")
    return (_transposed(batch, len(batch[0])) for batch in in_batches(split, lambda columns: len(columns[0]), words))


def _transposed(sentences: list[list[Any]], width: int) -> list[Sentences]:
    return [[columns[index] for columns in sentences] for index in range(width)]
