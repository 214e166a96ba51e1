"""Numbers the spans of a batch: sentence after sentence, by rising width, and then from left to right."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

Integers = TypeVar("Integers", int, ndarray, Tensor)


def span_number(length: int | Integers, start: Integers, width: int | Integers) -> Integers:
    """The number of a span within its sentence of `length` words."""
    return (width - 1) * (2 * length + 2 - width) // 2 + start


class Row(NamedTuple):
    """Some m spans of one width."""

    width: int
    spans: ndarray
    """[m]"""
    lefts: ndarray
    """[width - 1, m]: the left part at each split point."""
    rights: ndarray
    """[width - 1, m]: the right part at each split point."""


class Spans:
    """All the spans of B sentences."""

    def __init__(self, lengths: ndarray) -> None:
        self.lengths = lengths
        span_counts = lengths * (lengths + 1) // 2
        self.firsts = np.concatenate([[0], span_counts.cumsum()])
        """[B + 1]: each sentence's first span, and then the number of spans."""
        self.wholes = self.firsts[1:] - 1
        """[B]: the span of each whole sentence."""
        self.count = int(self.firsts[-1])
        self.longest = int(lengths.max(initial=0))

    def of_width(self, width: int) -> tuple[ndarray, ndarray]:
        """The sentence and the start of each span of a width."""
        counts = np.maximum(self.lengths - width + 1, 0)
        sentences = np.arange(len(counts)).repeat(counts)
        first_of_sentence = counts.cumsum() - counts
        return sentences, np.arange(len(sentences)) - first_of_sentence.repeat(counts)

    def number(self, sentences: ndarray, starts: ndarray, widths: int | ndarray) -> ndarray:
        return self.firsts[sentences] + span_number(self.lengths[sentences], starts, widths)

    def words(self) -> ndarray:
        """The span of every word."""
        sentences, starts = self.of_width(1)
        return self.number(sentences, starts, 1)

    def table(self) -> ndarray:
        """[spans, 3]: each one's sentence, start and width."""
        table = np.empty((self.count, 3), np.int64)
        for width in range(1, self.longest + 1):
            sentences, starts = self.of_width(width)
            table[self.number(sentences, starts, width)] = np.stack([sentences, starts, np.full_like(starts, width)], 1)
        return table

    def rows(self, width: int, most: int) -> Iterator[Row]:
        """All the spans of a width, at most `most` at a time."""
        all_sentences, all_starts = self.of_width(width)
        left_widths = np.arange(1, width)[:, None]
        for first in range(0, len(all_sentences), most):
            sentences = all_sentences[first : first + most]
            starts = all_starts[first : first + most]
            yield Row(
                width=width,
                spans=self.number(sentences, starts, width),
                lefts=self.number(sentences, starts, left_widths),
                rights=self.number(sentences, starts + left_widths, width - left_widths),
            )


class SpansByWidth(Spans):
    """The same spans in another order: width after width, so that each row is a run of consecutive numbers."""

    def __init__(self, lengths: ndarray) -> None:
        super().__init__(lengths)
        counts = np.maximum(lengths - np.arange(self.longest)[:, None], 0)
        self._first_of_run = counts.cumsum().reshape(counts.shape) - counts
        """[widths, B]"""
        self.wholes = self._first_of_run[lengths - 1, np.arange(len(lengths))]

    def number(self, sentences: ndarray, starts: ndarray, widths: int | ndarray) -> ndarray:
        return self._first_of_run[widths - 1, sentences] + starts

    def run(self, width: int) -> slice:
        """The numbers of all the spans of a width."""
        stop = self._first_of_run[width, 0] if width < self.longest else self.count
        return slice(int(self._first_of_run[width - 1, 0]), int(stop))

    def in_usual_order(self) -> ndarray:
        """[spans]: the number here of each span of `Spans`."""
        sentences, starts, widths = Spans(self.lengths).table().T
        return self.number(sentences, starts, widths)
