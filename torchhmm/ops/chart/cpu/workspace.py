"""The arrays on which the chart's kernels work: a batch of sentences, and the chart of the sentence at hand."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import ChartRules, Weights, Words
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows, stage

Result = TypeVar("Result")

# The float64 numbers in one vector.
LANES = 8

# A sentence of n words, under P pairs of children, takes very roughly n² (n + 50) (P + 50) / 600 nanoseconds.
# Each piece of work allocates a chart, so the estimate is kept low, which keeps the pieces large.
_OVERHEAD_WORDS = 50
_OVERHEAD_PAIRS = 50
_TERMS_PER_NANOSECOND = 600


class WeightArrays(NamedTuple):
    """`Weights` in float64: log scores for the best derivation, and plain probabilities for a sum."""

    binary: ndarray
    unary: ndarray


class Batch(NamedTuple):
    """`Words` as kernels take them. An *entry* is one way in which a symbol can cover a word."""

    lengths: ndarray
    first_words: ndarray
    """[B + 1]"""
    first_spans: ndarray
    """[B + 1]"""
    first_entries: ndarray
    """[B + 1]: into `positions`, `symbols` and `scores`."""
    positions: ndarray
    symbols: ndarray
    scores: ndarray


class Workspace(NamedTuple):
    """The chart of one sentence of n words. A thread uses it for one sentence after another."""

    chart: ndarray
    """S rows of `stride_of(n)` cells. Only the widths from a symbol's `narrowest` to its `widest` are ever valid."""
    narrowest: ndarray
    """[S]"""
    widest: ndarray
    """[S]"""
    pending: ndarray
    """S rows of n + `LANES` cells, where the width at hand is added up before it goes into the chart."""
    touched: ndarray
    """[S]: whether a symbol's pending row has been written."""
    log_scales: ndarray
    """[n + 1]: in a sum, running totals of the log factors that were taken out of the words."""
    floors: ndarray
    """[n + 1]: in a sum, the most that a raised cell of each width now holds; 0 if there is none."""


def log_weights(weights: Weights) -> WeightArrays:
    return WeightArrays(binary=as_array(weights.binary.double()), unary=as_array(weights.unary.double()))


def run_sentences(
    rows_kernel: Callable[..., Result], rules: ChartRules, words: Words, spans: Spans, *arguments: object
) -> list[Result]:
    """Call `rows_kernel(first_sentence, stop_sentence, rule_arrays, batch, *arguments)` over all the sentences."""
    first_words = np.concatenate([[0], words.lengths.cumsum()])
    batch = Batch(
        lengths=words.lengths,
        first_words=first_words,
        first_spans=spans.firsts,
        first_entries=words.positions.searchsorted(first_words),
        positions=np.ascontiguousarray(words.positions),
        symbols=np.ascontiguousarray(words.symbols),
        scores=as_array(words.scores.double()),
    )
    sizes = words.lengths**2 * (words.lengths + _OVERHEAD_WORDS)
    nanoseconds = float(sizes.sum()) * (len(rules.pairs) + _OVERHEAD_PAIRS) / _TERMS_PER_NANOSECOND
    return run_rows(rows_kernel, sizes, nanoseconds, rules.arrays, batch, *arguments)


@kernel
def first_span(length: int, width: int) -> int:
    """The number of the leftmost span of a width, within its sentence."""
    return (width - 1) * (2 * length + 2 - width) // 2


@kernel
def stride_of(length: int) -> int:
    """The cells in one symbol's row of the chart: one for each span, and room for a vector to run over."""
    return length * (length + 1) // 2 + LANES


@kernel
def make_workspace(symbols: int, longest: int, zero: float) -> Workspace:
    widths = np.zeros((2, symbols), np.int64)
    return Workspace(
        chart=np.empty(symbols * stride_of(longest)),
        narrowest=widths[0],
        widest=widths[1],
        pending=np.full(symbols * (longest + LANES), zero),
        touched=np.zeros(symbols, np.bool_),
        log_scales=np.zeros(longest + 1),
        floors=np.zeros(longest + 1),
    )


@stage
def cell(space: Workspace, length: int, symbol: int, start: int, width: int, zero: float) -> float:
    """The chart's value for a symbol over a span."""
    if space.narrowest[symbol] <= width <= space.widest[symbol]:
        return space.chart[symbol * stride_of(length) + first_span(length, width) + start]
    return zero


@stage
def split_range(narrowest: ndarray, widest: ndarray, left: int, right: int, width: int) -> tuple[int, int]:
    """The least and the greatest width of a left child, where two symbols together cover `width` words."""
    first = max(narrowest[left], width - widest[right])
    last = min(widest[left], width - narrowest[right])
    return first, last
