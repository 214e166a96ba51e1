"""Fills one sentence's chart, for the best derivation or for the sum of all.

A vector holds neighbouring spans of one width, so a rule costs the same few instructions for eight spans.
The best derivation is found in log scores. Sums are taken over plain probabilities, scaled by a factor for each word.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.cpu.workspace import LANES, Batch, WeightArrays, Workspace, first_span, split_range, stride_of
from torchhmm.ops.chart.types import CHILD, PARENT, RuleArrays
from torchhmm.ops.kernels.cpu import kernel, stage, subroutine
from torchhmm.ops.kernels.vectors import Vector, fill, load, maximum, multiply_add, store

Flag: TypeAlias = bool | np.bool_
"""Kernels pass `np.bool_(True)`, since for a plain `True` or `False` Numba would compile the callee once each."""

# While cells and weights stay within these bounds, no product of two cells and two weights can leave float64's range.
# A smaller cell is raised to the bound. That does no harm if such cells turn out to have no share in the total.
LEAST_WEIGHT = 1e-40
_LEAST_CELL = 1e-110
_MOST_CELL = 1e100
# The words are scaled again when the greatest new cell is this many times more, or less, than 1.
_DRIFT = 1e20


@kernel
def fill_chart(
    rules: RuleArrays, weights: WeightArrays, batch: Batch, sentence: int, summing: Flag, space: Workspace
) -> bool:
    """Returns False if a sum has overflowed."""
    length = batch.lengths[sentence]
    zero = 0.0 if summing else -np.inf
    space.narrowest[:] = length + 1
    space.widest[:] = 0
    _place_words(batch, sentence, summing, space)
    for width in range(1, length + 1):
        if width > 1:
            _apply_binary_rules(rules, weights.binary, space, length, width, summing, zero)
        _commit(space, length, width, zero)
        _apply_unary_rules(rules, weights.unary, space, length, width, summing)
        _commit(space, length, width, zero)
        if summing and not _keep_in_range(space, length, width):
            return False
    return True


@stage
def _apply_binary_rules(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, width: int, summing: Flag, zero: float
) -> None:
    """Adds each pair of children up over its split points, and hands the total to the parents of its rules."""
    chart = space.chart
    pending = space.pending
    stride = stride_of(length)
    for pair in range(len(rules.pairs)):
        left = rules.pairs[pair, 0]
        right = rules.pairs[pair, 1]
        first, last = split_range(space.narrowest, space.widest, left, right, width)
        if first > last:
            continue
        for start in range(0, length - width + 1, LANES):
            total = fill(chart, zero)
            at_left = left * stride + first_span(length, first) + start
            at_right = right * stride + first_span(length, width - first) + start + first
            for split in range(first, last + 1):
                lefts = load(chart, at_left)
                rights = load(chart, at_right)
                total = multiply_add(lefts, rights, total) if summing else maximum(lefts + rights, total)
                at_left += length - split + 1
                at_right -= length - width + split + 1
            for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                rule = rules.rules_by_pair[index]
                parent = rules.binary[rule, PARENT]
                _add(pending, parent * (length + LANES) + start, total, weights[rule], summing)
                space.touched[parent] = True


@stage
def _apply_unary_rules(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, width: int, summing: Flag
) -> None:
    chart = space.chart
    pending = space.pending
    stride = stride_of(length)
    here = first_span(length, width)
    for rule in range(len(weights)):
        parent = rules.unary[rule, PARENT]
        child = rules.unary[rule, CHILD]
        if space.widest[child] != width:
            continue
        for start in range(0, length - width + 1, LANES):
            children = load(chart, child * stride + here + start)
            _add(pending, parent * (length + LANES) + start, children, weights[rule], summing)
        space.touched[parent] = True


@stage
def _add(pending: ndarray, index: int, children: Vector, weight: float, summing: Flag) -> None:
    before = load(pending, index)
    after = before + children * weight if summing else maximum(children + weight, before)
    store(pending, index, after)


@subroutine
def _place_words(batch: Batch, sentence: int, summing: Flag, space: Workspace) -> None:
    """Makes the words' scores pending. For a sum, each word's greatest score is taken out of them."""
    length = batch.lengths[sentence]
    entries = range(batch.first_entries[sentence], batch.first_entries[sentence + 1])
    space.floors[:] = 0
    # Word i's greatest score goes to place i + 1, and the running totals then replace them.
    peaks = space.log_scales
    peaks[:] = -np.inf
    for entry in entries:
        word = batch.positions[entry] - batch.first_words[sentence]
        peaks[word + 1] = max(peaks[word + 1], batch.scores[entry])
    for entry in entries:
        word = batch.positions[entry] - batch.first_words[sentence]
        score = batch.scores[entry]
        if score > -np.inf:
            symbol = batch.symbols[entry]
            cell = max(math.exp(score - peaks[word + 1]), _LEAST_CELL) if summing else score
            space.pending[symbol * (length + LANES) + word] = cell
            space.touched[symbol] = True
    space.log_scales[0] = 0
    for word in range(length):
        peak = peaks[word + 1] if peaks[word + 1] > -np.inf else 0
        space.log_scales[word + 1] = space.log_scales[word] + peak


@subroutine
def _commit(space: Workspace, length: int, width: int, zero: float) -> None:
    """Moves the pending rows that hold anything into the chart, and clears them."""
    chart = space.chart
    pending = space.pending
    count = length - width + 1
    here = first_span(length, width)
    for symbol in range(len(space.touched)):
        if not space.touched[symbol]:
            continue
        space.touched[symbol] = False
        chart_row = symbol * stride_of(length)
        pending_row = symbol * (length + LANES)
        is_alive = False
        for start in range(count):
            is_alive |= pending[pending_row + start] != zero
        if is_alive:
            # The widths that the symbol skipped become valid now.
            if space.widest[symbol] > 0:
                for span in range(first_span(length, space.widest[symbol] + 1), here):
                    chart[chart_row + span] = zero
            space.narrowest[symbol] = min(space.narrowest[symbol], width)
            space.widest[symbol] = width
        for start in range(0, count, LANES):
            if is_alive:
                store(chart, chart_row + here + start, load(pending, pending_row + start))
            store(pending, pending_row + start, fill(pending, zero))
        if is_alive:
            # The lanes past the last span held leftovers, which must not grow. No load reaches further.
            store(chart, chart_row + here + count, fill(chart, zero))


@subroutine
def _keep_in_range(space: Workspace, length: int, width: int) -> bool:
    """When the newest cells have drifted far from 1, gives every word one more factor to bring them back.

    Returns False if some cell is too large all the same.
    """
    greatest = _scale(space, length, width, 1.0)
    if greatest > 0 and not 1 / _DRIFT < greatest < _DRIFT:
        log_factor = -math.log(greatest) / width
        for word in range(length + 1):
            space.log_scales[word] -= word * log_factor
        for earlier in range(1, width + 1):
            if not _scale(space, length, earlier, math.exp(earlier * log_factor)) < _MOST_CELL:
                return False
    return greatest < _MOST_CELL


@subroutine
def _scale(space: Workspace, length: int, width: int, factor: float) -> float:
    """Multiplies the cells of a width, raises those that are too small, and returns the greatest."""
    chart = space.chart
    greatest = 0.0
    is_raised = False
    for symbol in range(len(space.widest)):
        if space.narrowest[symbol] <= width <= space.widest[symbol]:
            first = symbol * stride_of(length) + first_span(length, width)
            for index in range(first, first + length - width + 1):
                scaled = max(chart[index] * factor, _LEAST_CELL) if chart[index] > 0 else 0.0
                chart[index] = scaled
                greatest = max(greatest, scaled)
                is_raised |= scaled == _LEAST_CELL
    space.floors[width] = max(space.floors[width] * factor, _LEAST_CELL if is_raised else 0.0)
    return greatest
