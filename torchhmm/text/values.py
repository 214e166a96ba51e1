"""A feature's values for many words."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count, repeat
from operator import add
from typing import Any

import numpy as np


def distinct_numbers(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Those that occur, rising, and each number's place among them. All are below `limit`."""
    if limit > 16 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_used = np.bincount(numbers) > 0
    return is_used.nonzero()[0], (is_used.cumsum() - 1)[numbers]


@dataclass(slots=True)
class Values:
    """One for each word. With `index`, words share them, so that work is done once for each distinct one."""

    listed: Iterable[Any]
    index: np.ndarray | None = None

    @classmethod
    def grouped(cls, values: Iterable[Any]) -> "Values":
        numbers: defaultdict[Any, int] = defaultdict(count().__next__)
        index = np.fromiter(map(numbers.__getitem__, values), np.int64)
        return cls(list(numbers), index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.listed) if self.index is None else map(list(self.listed).__getitem__, self.index.tolist())

    def map(self, function: Callable[[Any], Any]) -> "Values":
        return Values(list(map(function, self.listed)), self.index)

    def regrouped(self, function: Callable[[Any], Any]) -> "Values":
        """Like `map`, where many values become the same."""
        fewer = Values.grouped(map(function, self.listed))
        return Values(fewer.listed, fewer.numbers()[self.numbers()])

    def then(self, other: "Values") -> "Values":
        """Each word's two strings joined."""
        firsts, seconds = list(self.listed), list(other.listed)
        pairs = self.numbers() * len(seconds) + other.numbers()
        distinct, index = distinct_numbers(pairs, len(firsts) * len(seconds))
        left, right = (own.tolist() for own in np.divmod(distinct, max(len(seconds), 1)))
        return Values(list(map(add, map(firsts.__getitem__, left), map(seconds.__getitem__, right))), index)

    def numbers(self) -> np.ndarray:
        assert self.index is not None
        return self.index

    def look_up(self, numbers: Mapping[str, int], missing: int) -> np.ndarray:
        """[words] int64"""
        found = np.fromiter(map(numbers.get, self.listed, repeat(missing)), np.int64)
        return found if self.index is None else found[self.index]
