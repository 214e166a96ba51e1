"""Tagged sentences as numbers: what every kind of tagger is trained from."""

import hashlib
import json
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.storage.errors import InputError
from torchhmm.tagging import spans
from torchhmm.tagging.options import MAX_INPUTS, MAX_TAGS
from torchhmm.tagging.words import is_contact, normal_form

TaggedSentence = Iterable[Sequence[str]]
"""Rows of (word, tag), or of (word, further inputs..., tag)."""


class Column(NamedTuple):
    """One string for each of N words."""

    values: list[str]
    """The distinct strings."""
    ids: Tensor
    """[N] int64"""

    @classmethod
    def of(cls, strings: Iterable[str]) -> "Column":
        numbers: defaultdict[str, int] = defaultdict(count().__next__)
        ids = array("q", map(numbers.__getitem__, strings))
        return cls(list(numbers), torch.frombuffer(ids, dtype=torch.int64))

    def strings(self) -> Iterable[str]:
        return map(self.values.__getitem__, self.ids.tolist())

    def counts(self) -> Tensor:
        """[len(values)]"""
        return torch.bincount(self.ids, minlength=len(self.values))

    def ranked(self, rename: Callable[[str], str] = str, last: Callable[[str], bool] = lambda _: False) -> "Column":
        """Renamed, with equal names merged, and commonest first; but names that are `last` follow all others."""
        names = list(map(rename, self.values))
        totals: defaultdict[str, int] = defaultdict(int)
        for name, frequency in zip(names, self.counts().tolist(), strict=True):
            totals[name] += frequency
        ranked = sorted(totals, key=lambda name: (last(name), -totals[name], name))
        ranks = {name: rank for rank, name in enumerate(ranked)}
        return Column(ranked, torch.tensor([ranks[name] for name in names])[self.ids])


class TrainingSet(NamedTuple):
    """Every column's values are commonest first, so that ties go to the commoner tag."""

    words: Column
    """In normal form, as are the inputs."""
    inputs: list[Column]
    tags: Column
    lengths: Tensor
    """[sentences], none of them 0."""
    public_words: int
    """How many of the first words a model may keep. Contact details that are to be dropped come after them."""
    scheme: str | None
    """Set if the tags spell chunks; they are then legal sequences."""

    @classmethod
    def of(
        cls, sentences: Iterable[TaggedSentence], tag_map: Mapping[str, str], drop_contacts: bool, scheme: str
    ) -> "TrainingSet":
        """`scheme` is one of `spans.SCHEMES`, "auto" or "none"."""
        (words, *inputs, tags), lengths = _intern(sentences)
        tags = tags.ranked(lambda tag: tag_map.get(tag, tag))
        chosen = spans.scheme_of(tags.values) if scheme == "auto" else None if scheme == "none" else scheme
        if chosen is not None:
            tags = _respelt(tags, lengths, chosen)
        check_tag_count(len(tags.values), "tags")
        is_private = is_contact if drop_contacts else lambda _: False
        words = words.ranked(normal_form, is_private)
        public = len(words.values) - sum(map(is_private, words.values))
        return cls(words, [column.ranked(normal_form) for column in inputs], tags, lengths, public, chosen)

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


def _respelt(tags: Column, lengths: Tensor, scheme: str) -> Column:
    spans.check_chunk_tags(tags.values)
    strings = iter(tags.strings())
    sentences = (spans.respell(list(islice(strings, length)), scheme) for length in lengths.tolist())
    respelt = Column.of(tag for sentence in sentences for tag in sentence).ranked()
    spans.lone_tag(respelt.values, scheme)
    return respelt


def _intern(sentences: Iterable[TaggedSentence]) -> tuple[list[Column], Tensor]:
    """The rows' columns, and the sentences' lengths. No sentence is kept, so they may come from a stream."""
    numbers: list[defaultdict[str, int]] = []
    ids: list[array[int]] = []
    lengths = array("q")
    for number, sentence in enumerate(sentences):
        rows = list(sentence)
        if not rows:
            continue
        columns = split_columns(rows, len(numbers) or None, f"sentences[{number}]")
        if not numbers:
            numbers, ids = [defaultdict(count().__next__) for _ in columns], [array("q") for _ in columns]
        for strings, known, found in zip(columns, numbers, ids, strict=True):
            found.extend(map(known.__getitem__, strings))
        lengths.append(len(rows))
    if not lengths:
        raise InputError("there are no tagged words to train on")
    pairs = zip(numbers, ids, strict=True)
    interned = [Column(list(map(str, known)), torch.frombuffer(found, dtype=torch.int64)) for known, found in pairs]
    return interned, torch.frombuffer(lengths, dtype=torch.int64)


def split_columns(rows: Sequence[Sequence[str]], width: int | None, place: str) -> list[tuple[str, ...]]:
    """A tagged sentence's words, inputs and tags. With no `width`, its first row decides how many there are."""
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
