"""Numbering strings, and other hashable values, in the order in which they are met."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, count, islice, repeat
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value", bound=Hashable)


class Numbering(Generic[Value]):
    """Gives each distinct value the next number, from 0. `known` values get the first numbers."""

    def __init__(self, known: Iterable[Value] = ()) -> None:
        # A defaultdict numbers new values as it meets them, without leaving C.
        self._numbers: defaultdict[Value, int] = defaultdict(count().__next__)
        self.number = self._numbers.__getitem__
        """One value's number."""
        self.number_all(known)

    def __len__(self) -> int:
        return len(self._numbers)

    def number_all(self, values: Iterable[Value], dtype: type[np.integer] = np.int64, size: int = -1) -> np.ndarray:
        """Each value's number. Giving their `size` saves growing the array."""
        return np.fromiter(map(self.number, values), dtype, size)

    def values(self, first: int = 0) -> list[Value]:
        """The distinct values in order of their numbers, from number `first`."""
        if first == 0:
            return list(self._numbers)
        # From the end, so that the cost is that of the values returned.
        return list(islice(reversed(self._numbers), len(self._numbers) - first))[::-1]


def numbers_of(values: Iterable[Value], first: int = 0) -> dict[Value, int]:
    """The place of each of some distinct values, counted from `first`."""
    return dict(zip(values, count(first)))


def look_up(numbers: Mapping[Value, int], values: Iterable[Value], missing: int) -> np.ndarray:
    """Each value's number as int64, or `missing` for one that has none."""
    return np.fromiter(map(numbers.get, values, repeat(missing)), np.int64)


class WordNumbers:
    """Numbers the words of batch after batch. The CPU's kernel and the device's table are twins of this."""

    def __init__(self) -> None:
        self._numbering: Numbering[str] = Numbering()

    def __call__(self, sentences: Sequence[Sequence[str]], lengths: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Every word's number as int32, and the words that are new, in order of their numbers."""
        first_new = len(self._numbering)
        numbers = self._numbering.number_all(chain.from_iterable(sentences), np.int32, lengths.sum())
        new_words = self._numbering.values(first_new)
        if not all(isinstance(word, str) for word in new_words):
            raise TypeError
        return numbers, new_words


def join_words(sentences: Sequence[Sequence[str]], lengths: np.ndarray, tail: bytes = b"") -> bytes | None:
    """The words in UTF-8, each followed by a NUL, and then `tail`. None if a word holds a lone surrogate."""
    rows = sentences if lengths.all() else (words for words in sentences if len(words))
    try:
        # Encoded sentence by sentence, or one curly quote would widen the whole batch.
        return b"\0".join([*map(str.encode, map("\0".join, rows)), tail])
    except UnicodeEncodeError:
        return None
