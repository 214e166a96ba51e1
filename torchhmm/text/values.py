"""The values that one feature, such as a suffix, takes for many words."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from operator import add
from typing import Generic, TypeVar

import numpy as np

from torchhmm.text.numbering import Numbering, look_up

Value = TypeVar("Value", bound=Hashable)
Result = TypeVar("Result", bound=Hashable)

# Counting every possible number beats sorting, until there are this many possible numbers for each given one.
_MAX_SPARSENESS = 16


def distinct_numbers(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that occur, rising, and each given number's place among them. All are below `limit`."""
    if limit > _MAX_SPARSENESS * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_used = np.bincount(numbers) > 0
    places = is_used.cumsum() - 1
    return is_used.nonzero()[0], places[numbers]


@dataclass(slots=True)
class Values(Generic[Value]):
    """A value for each word. Words that are grouped share their values, so work is done once for each distinct one."""

    listed: Iterable[Value]
    """Each word's value; or, if the words are grouped, each group's."""
    index: np.ndarray | None = None
    """[words]: if the words are grouped, each one's place in `listed`."""

    @staticmethod
    def grouped(values: Iterable[Result]) -> "Values[Result]":
        """Groups the words that have equal values."""
        numbering: Numbering[Result] = Numbering()
        index = numbering.number_all(values)
        return Values(numbering.values(), index)

    def __iter__(self) -> Iterator[Value]:
        """Each word's value."""
        if self.index is None:
            return iter(self.listed)
        return map(list(self.listed).__getitem__, self.index.tolist())

    def map(self, function: Callable[[Value], Result]) -> "Values[Result]":
        """The function's result for each word, in the same groups."""
        return Values(list(map(function, self.listed)), self.index)

    def regrouped(self, function: Callable[[Value], Result]) -> "Values[Result]":
        """Like `map`, but it merges the groups that get the same result. The words must be grouped."""
        results = Values.grouped(map(function, self.listed))
        return Values(results.listed, results.numbers()[self.numbers()])

    def then(self: "Values[str]", other: "Values[str]") -> "Values[str]":
        """Each word's string followed by its string in `other`. Both must be grouped."""
        firsts = list(self.listed)
        seconds = list(other.listed)
        pairs = self.numbers() * len(seconds) + other.numbers()
        distinct_pairs, index = distinct_numbers(pairs, len(firsts) * len(seconds))
        first_places, second_places = np.divmod(distinct_pairs, max(len(seconds), 1))
        heads = map(firsts.__getitem__, first_places.tolist())
        tails = map(seconds.__getitem__, second_places.tolist())
        return Values(list(map(add, heads, tails)), index)

    def numbers(self) -> np.ndarray:
        """The `index` of words that are known to be grouped."""
        assert self.index is not None
        return self.index

    def look_up(self, numbers: Mapping[Value, int], missing: int) -> np.ndarray:
        """[words] int64: the number of each word's value, or `missing` if it has none."""
        listed_numbers = look_up(numbers, self.listed, missing)
        return listed_numbers if self.index is None else listed_numbers[self.index]
