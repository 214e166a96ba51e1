"""Untagged input: raw text, or a sentence of tokens to a line."""

from collections.abc import Iterator

from torchhmm.tagging.formats.record import Record, Source
from torchhmm.tagging.formats.tables import FIELD
from torchhmm.tagging.sentences import split_sentences


def read_text(source: Source) -> Iterator[Record]:
    for tokens in split_sentences(source.lines):
        yield Record(words=[token.word for token in tokens], spans=[(token.start, token.end) for token in tokens])


def read_pretokenized(source: Source) -> Iterator[Record]:
    for line in source.lines:
        yield Record(words=FIELD.findall(line))
