"""Numbers the spans of a batch: sentence after sentence, by rising width, and then from left to right."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray


def span_number(length: Any, start: Any, width: Any) -> Any:
    """Within one sentence."""
    return (width - 1) * (2 * length + 2 - width) // 2 + start


class Row(NamedTuple):
    """Some m spans of one width."""

    width: int
    spans: ndarray
    """[m]"""
    lefts: ndarray
    """[width - 1, m]: the left part at each split point."""
    rights: ndarray


class Spans:
    def __init__(self, lengths: ndarray) -> None:
        self.lengths = lengths
        self.firsts = np.concatenate([[0], (lengths * (lengths + 1) // 2).cumsum()])
        """[B + 1]"""
        self.count, self.wholes = int(self.firsts[-1]), self.firsts[1:] - 1
        self.longest = int(lengths.max(initial=0))

    def of_width(self, width: int) -> tuple[ndarray, ndarray]:
        """Each span's sentence and start."""
        sizes = np.maximum(self.lengths - width + 1, 0)
        return np.arange(len(sizes)).repeat(sizes), np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)

    def number(self, sentences: Any, starts: Any, widths: Any) -> Any:
        return self.firsts[sentences] + span_number(self.lengths[sentences], starts, widths)

    def words(self) -> ndarray:
        """The span of every word."""
        return self.number(*self.of_width(1), 1)

    def table(self) -> ndarray:
        """[spans, 3]: each one's sentence, start and width."""
        table = np.empty((self.count, 3), np.int64)
        for width in range(1, self.longest + 1):
            sentences, starts = self.of_width(width)
            table[self.number(sentences, starts, width)] = np.stack([sentences, starts, np.full_like(starts, width)], 1)
        return table

    def rows(self, width: int, most: int) -> Iterator[Row]:
        """All the spans of a width, at most `most` at a time."""
        everything, splits = np.stack(self.of_width(width)), np.arange(1, width)[:, None]
        for first in range(0, everything.shape[1], most):
            own, starts = everything[:, first : first + most]
            parts = self.number(own, starts, splits), self.number(own, starts + splits, width - splits)
            yield Row(width, self.number(own, starts, width), *parts)
