"""Fills one sentence's chart, for the best derivation or the sum of all. Twin of `ops.chart.recurrence`.

The lanes of a vector are neighbouring spans of one width, so a rule costs the same few instructions for eight spans.
Sums are taken over plain probabilities, scaled by a factor for each word.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import ChartRules, RuleArrays, Words
from torchhmm.ops.kernels.cpu import as_array, inline, kernel, run_rows
from torchhmm.ops.kernels.vectors import fill, load, maximum, multiply_add, store

LANES = 8
# While cells and weights stay within these bounds, no product of two cells and two weights can leave float64's range.
# A smaller cell is raised to the bound. That does no harm if such cells turn out to have no share in the total.
LEAST_WEIGHT, _LEAST_CELL, _MOST_CELL = 1e-40, 1e-110, 1e100
_DRIFT = 1e20


class Batch(NamedTuple):
    lengths: ndarray
    first_words: ndarray
    first_spans: ndarray
    first_entries: ndarray
    """[B + 1]: into the last three."""
    positions: ndarray
    symbols: ndarray
    scores: ndarray


class Workspace(NamedTuple):
    chart: ndarray
    """S rows of `stride` cells. Only the widths from a symbol's `narrowest` to its `widest` are ever valid."""
    narrowest: ndarray
    widest: ndarray
    pending: ndarray
    """S rows for the width at hand."""
    touched: ndarray
    peaks: ndarray
    """[n + 1]: in a sum, running totals of the log factors that were taken out of the words."""
    floors: ndarray
    """[n + 1]: in a sum, the most that a raised cell of each width now holds; 0 if there is none."""


def run_sentences(rows_kernel: Any, rules: ChartRules, words: Words, spans: Spans, *arguments: Any) -> list[Any]:
    first_words = np.concatenate([[0], words.lengths.cumsum()])
    entries = words.positions, words.symbols, as_array(words.scores.double())
    batch = Batch(
        words.lengths,
        first_words,
        spans.firsts,
        words.positions.searchsorted(first_words),
        *map(np.ascontiguousarray, entries),
    )
    sizes = words.lengths**2 * (words.lengths + 50)
    # Each piece of work allocates a chart, so the pieces are kept large.
    return run_rows(
        rows_kernel, sizes, float(sizes.sum()) * (len(rules.pairs) + 50) / 600, rules.arrays, batch, *arguments
    )


@kernel
def first_span(length: int, width: int) -> int:
    return (width - 1) * (2 * length + 2 - width) // 2


@kernel
def stride_of(length: int) -> int:
    return length * (length + 1) // 2 + LANES


@kernel
def make_workspace(symbols: int, longest: int, zero: float) -> Workspace:
    pending = np.full(symbols * (longest + LANES), zero)
    widths = np.zeros((2, symbols), np.int64)
    return Workspace(
        np.empty(symbols * stride_of(longest)),
        widths[0],
        widths[1],
        pending,
        np.zeros(symbols, np.bool_),
        np.zeros(longest + 1),
        np.zeros(longest + 1),
    )


@kernel
def fill_chart(
    rules: RuleArrays,
    binary: ndarray,
    unary: ndarray,
    batch: Batch,
    sentence: int,
    summing: bool | np.bool_,
    space: Workspace,
) -> bool:
    """False if a sum has overflowed."""
    chart, narrowest, widest, pending, touched, _, _ = space
    length, zero = batch.lengths[sentence], 0.0 if summing else -np.inf
    stride, row = stride_of(length), length + LANES
    narrowest[:], widest[:] = length + 1, 0
    _place_words(batch, sentence, summing, space)
    for width in range(1, length + 1):
        count, here = length - width + 1, first_span(length, width)
        for pair in range(len(rules.pairs) if width > 1 else 0):
            left, right = rules.pairs[pair, 0], rules.pairs[pair, 1]
            first, last = max(narrowest[left], width - widest[right]), min(widest[left], width - narrowest[right])
            for start in range(0, count if first <= last else 0, LANES):
                total = fill(chart, zero, 1)
                at_left = left * stride + first_span(length, first) + start
                at_right = right * stride + first_span(length, width - first) + start + first
                for split in range(first, last + 1):
                    lefts, rights = load(chart, at_left, 1), load(chart, at_right, 1)
                    total = multiply_add(lefts, rights, total) if summing else maximum(lefts + rights, total)
                    at_left += length - split + 1
                    at_right -= length - width + split + 1
                for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                    rule = rules.rules_by_pair[index]
                    parent = rules.binary[rule, 0]
                    _add(pending, parent * row + start, total, binary[rule], summing)
                    touched[parent] = True
        _commit(space, length, width, zero)
        for rule in range(len(unary)):
            parent, child = rules.unary[rule, 0], rules.unary[rule, 1]
            for start in range(0, count if widest[child] == width else 0, LANES):
                _add(pending, parent * row + start, load(chart, child * stride + here + start, 1), unary[rule], summing)
                touched[parent] = True
        _commit(space, length, width, zero)
        if summing and not _keep_in_range(space, length, width):
            return False
    return True


@inline
def _add(pending: ndarray, index: int, values: Any, weight: float, summing: bool | np.bool_) -> None:
    before = load(pending, index, 1)
    store(pending, index, before + values * weight if summing else maximum(values + weight, before))


@kernel
def _place_words(batch: Batch, sentence: int, summing: bool | np.bool_, space: Workspace) -> None:
    length, peaks = batch.lengths[sentence], space.peaks
    entries = range(batch.first_entries[sentence], batch.first_entries[sentence + 1])
    peaks[:], space.floors[:] = -np.inf, 0
    for entry in entries:
        word = batch.positions[entry] - batch.first_words[sentence]
        peaks[word + 1] = max(peaks[word + 1], batch.scores[entry])
    for entry in entries:
        word, score = batch.positions[entry] - batch.first_words[sentence], batch.scores[entry]
        if score > -np.inf:
            value = max(math.exp(score - peaks[word + 1]), _LEAST_CELL) if summing else score
            space.pending[batch.symbols[entry] * (length + LANES) + word] = value
            space.touched[batch.symbols[entry]] = True
    peaks[0] = 0
    for word in range(length):
        peaks[word + 1] = peaks[word] + (peaks[word + 1] if peaks[word + 1] > -np.inf else 0)


@kernel
def _commit(space: Workspace, length: int, width: int, zero: float) -> None:
    """Moves the pending rows that hold anything into the chart."""
    chart, narrowest, widest, pending, touched, _, _ = space
    count, here, stride, row = length - width + 1, first_span(length, width), stride_of(length), length + LANES
    for symbol in range(len(touched)):
        if not touched[symbol]:
            continue
        touched[symbol], is_alive = False, False
        for start in range(count):
            is_alive |= pending[symbol * row + start] != zero
        if is_alive:
            for cell in range(first_span(length, widest[symbol] + 1) if widest[symbol] else here, here):
                chart[symbol * stride + cell] = zero
            narrowest[symbol], widest[symbol] = min(narrowest[symbol], width), width
        for start in range(0, count, LANES):
            if is_alive:
                store(chart, symbol * stride + here + start, load(pending, symbol * row + start, 1))
            store(pending, symbol * row + start, fill(pending, zero, 1))
        if is_alive:
            # The lanes past the last span held leftovers, which must not grow. No load reaches further.
            store(chart, symbol * stride + here + count, fill(chart, zero, 1))


@kernel
def _keep_in_range(space: Workspace, length: int, width: int) -> bool:
    """When the newest cells have drifted far from 1, gives every word one more factor to bring them back."""
    most = _scale(space, length, width, 1.0)
    if most > 0 and not 1 / _DRIFT < most < _DRIFT:
        log_factor = -math.log(most) / width
        for word in range(length + 1):
            space.peaks[word] -= word * log_factor
        for earlier in range(1, width + 1):
            if not _scale(space, length, earlier, math.exp(earlier * log_factor)) < _MOST_CELL:
                return False
    return most < _MOST_CELL


@kernel
def _scale(space: Workspace, length: int, width: int, factor: float) -> float:
    """Multiplies the cells of a width, raises those that are too small, and returns the greatest."""
    chart, most, is_raised = space.chart, 0.0, False
    for symbol in range(len(space.widest)):
        if space.narrowest[symbol] <= width <= space.widest[symbol]:
            first = symbol * stride_of(length) + first_span(length, width)
            for index in range(first, first + length - width + 1):
                value = max(chart[index] * factor, _LEAST_CELL) if chart[index] > 0 else 0.0
                chart[index], most, is_raised = value, max(most, value), is_raised | (value == _LEAST_CELL)
    space.floors[width] = max(space.floors[width] * factor, _LEAST_CELL * is_raised)
    return most


@inline
def cell(space: Workspace, length: int, symbol: int, start: int, width: int, zero: float) -> float:
    if space.narrowest[symbol] <= width <= space.widest[symbol]:
        return space.chart[symbol * stride_of(length) + first_span(length, width) + start]
    return zero
