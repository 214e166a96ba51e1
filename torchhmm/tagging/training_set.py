"""Tagged sentences as numbers: what every kind of tagger is trained from."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.tagging.options import MAX_INPUTS, MAX_TAGS
from torchhmm.text import spans
from torchhmm.text.columns import Column
from torchhmm.text.spool import Spool
from torchhmm.text.words import is_contact, normal_form

TaggedSentence = Iterable[Sequence[str]]
"""Rows of (word, tag), or of (word, further inputs..., tag)."""


class RowTable(NamedTuple):
    """The distinct rows of a tagged text, which lies in `spool` as their numbers.

    Every column's values are commonest first, so that ties go to the commoner tag.
    """

    words: Column
    """In normal form, as are the inputs."""
    inputs: list[Column]
    tags: Column
    spool: Spool
    public_words: int
    """How many of the first words a model may keep. Contact details that are to be dropped come after them."""
    scheme: str | None
    """Set if the tags spell chunks; they are then legal sequences."""

    @classmethod
    def of(
        cls,
        sentences: Iterable[TaggedSentence],
        tag_map: Mapping[str, str],
        drop_contacts: bool,
        scheme: str,
        ranks: Ranks | None = None,
    ) -> "RowTable":
        """`scheme` is one of `spans.SCHEMES`, "auto" or "none"."""
        spool = Spool((zip(*own, strict=True) for own in as_columns(sentences, None, "sentences")), ranks or Ranks())
        if not spool.items:
            raise InputError("there are no tagged words to train on")
        if len(set(map(len, spool.items))) > 1:
            raise InputError("the ranks' sentences have different numbers of inputs")
        names = {tag_map.get(row[-1], row[-1]) for row in spool.items}
        chosen = spans.scheme_of(names) if scheme == "auto" else None if scheme == "none" else scheme
        if chosen is not None:
            spans.check_chunk_tags(names)
            spool, tag_map = Spool(_respelt(spool, tag_map, chosen), spool.ranks), {}
        words, *inputs, tags = (Column.of(map(str, strings)) for strings in zip(*spool.items, strict=True))
        tags = tags.ranked(spool.counts, lambda tag: tag_map.get(tag, tag))
        check_tag_count(len(tags.values), "tags")
        if chosen is not None:
            spans.lone_tag(tags.values, chosen)
        is_private = is_contact if drop_contacts else lambda _: False
        words = words.ranked(spool.counts, normal_form, is_private)
        public = len(words.values) - sum(map(is_private, words.values))
        return cls(words, [column.ranked(spool.counts, normal_form) for column in inputs], tags, spool, public, chosen)

    def in_memory(self) -> "TrainingSet":
        rows, lengths = map(torch.cat, zip(*self.spool, strict=True))
        words, *inputs, tags = (Column(own.values, own.ids[rows]) for own in (self.words, *self.inputs, self.tags))
        return TrainingSet(words, inputs, tags, lengths, self.public_words, self.scheme)


class TrainingSet(NamedTuple):
    """A `RowTable` with a row for every word, for the kinds that are trained in epochs."""

    words: Column
    inputs: list[Column]
    tags: Column
    lengths: Tensor
    """[sentences], none of them 0."""
    public_words: int
    scheme: str | None

    def digest(self) -> str:
        """Equal for equal data."""
        columns = [self.words, *self.inputs, self.tags]
        hashed = hashlib.sha256(json.dumps([self.public_words, self.scheme, *(c.values for c in columns)]).encode())
        for numbers in (self.lengths, *(column.ids for column in columns)):
            hashed.update(numbers.numpy().tobytes())
        return hashed.hexdigest()


def check_tag_count(number: int, what: str) -> None:
    if number > MAX_TAGS:
        raise InputError(
            f"found {number:,} different {what}, over the limit of {MAX_TAGS:,}; "
            "check that they come from the right column, or map the tags to a coarser set"
        )


def _respelt(spool: Spool, tag_map: Mapping[str, str], scheme: str) -> Iterator[Iterable[tuple[str, ...]]]:
    for ids, lengths in spool:
        rows = map(spool.items.__getitem__, ids.tolist())
        for length in lengths.tolist():
            *given, tags = zip(*islice(rows, length), strict=True)
            yield zip(*given, spans.respell(list(map(tag_map.get, tags, tags)), scheme), strict=True)


def as_columns(sentences: Iterable[TaggedSentence], width: int | None, name: str) -> Iterator[list[tuple[str, ...]]]:
    """Each non-empty sentence's words, inputs and tags. With no `width`, the first row decides how many there are."""
    for number, sentence in enumerate(sentences):
        if rows := list(sentence):
            columns = _split_columns(rows, width, f"{name}[{number}]")
            width = len(columns)
            yield columns


def _split_columns(rows: Sequence[Sequence[str]], width: int | None, place: str) -> list[tuple[str, ...]]:
    if set(map(type, rows)) <= {tuple, list} and len(set(map(len, rows))) == 1:
        columns = list(zip(*rows, strict=True))
        fits = len(columns) == width and "" not in columns[-1]
        if fits and all(set(map(type, column)) == {str} for column in columns):
            return columns
    checked = []
    for index, row in enumerate(rows):
        cells = tuple(row) if isinstance(row, Iterable) and not isinstance(row, str | bytes | Mapping) else ()
        width = width or min(max(len(cells), 2), MAX_INPUTS + 2)
        if len(cells) != width or not all(isinstance(cell, str) for cell in cells) or not cells[-1]:
            shape = "a (word, tag) pair of strings" if width == 2 else f"{width} strings: a word, its inputs and a tag"
            raise InputError(f"{place}[{index}] must be {shape}, got {row!r:.60}")
        checked.append(cells)
    return list(zip(*checked, strict=True)) if checked else [()] * (width or 2)
