"""Numba twin of `torch_path`. The last axis of every array is padded to `width`, a whole number of blocks."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.cpu.blocks import add_to
from torchhmm.ops.kernels.arrays import empty
from torchhmm.ops.kernels.cpu import as_array, inline, run_rows, stage, subroutine, vector_kernel
from torchhmm.ops.kernels.vectors import Vector, exp, fill, item, lane_sum, load, maximum, store
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semi_markov.inputs import Expectations, SemiChain

_LANES = 8
# Subtracted in place of a peak of -inf, since -inf minus -inf would be NaN.
_LOWEST = float(np.finfo(np.float64).min)


class _Scores(NamedTuple):
    emissions: ndarray
    transitions: ndarray
    start: ndarray
    durations: ndarray
    """[2, L, width]: of a segment within a row; and of the last one, with the end score."""
    segments: ndarray
    """It has no rows if the chain has no such scores."""
    lengths: ndarray


class _Counts(NamedTuple):
    """Zeros at first, shaped like the scores but with a row for each row of the batch."""

    marginals: ndarray
    transitions: ndarray
    durations: ndarray
    segments: ndarray


class _Work(NamedTuple):
    """Room for one row at a time."""

    entering: ndarray
    ended: ndarray
    terms: ndarray
    """[L or K, width]: what one step adds up."""
    sums: ndarray
    beginnings: ndarray
    """[T, width]: the posterior of a segment's beginning at each position."""
    endings: ndarray
    """[width]: that of its ending at the position at hand."""


def log_partition(chain: SemiChain) -> Tensor:
    totals, _ = _run_sums(chain, weights=np.empty(0))
    return totals


def expectations(chain: SemiChain, weights: Tensor) -> Expectations:
    totals, counts = _run_sums(chain, as_array(weights))
    states = len(chain.start)
    return Expectations(
        log_partition=totals,
        marginals=from_numpy(counts.marginals[..., :states]),
        transitions=from_numpy(counts.transitions[..., :states]),
        durations=from_numpy(counts.durations[:, 0, :, :states]),
        last_durations=from_numpy(counts.durations[:, 1, :, :states]),
        segments=None if chain.segments is None else from_numpy(counts.segments[..., :states]),
    )


def best_segmentation(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    scores = _scores_of(chain)
    paths = np.zeros(chain.emissions.shape[:2], np.int64)
    starts = np.zeros(paths.shape, np.bool_)
    totals = np.zeros(len(paths))
    run_rows(_decode_rows, scores.lengths, _nanoseconds(scores) / 4, scores, paths, starts, totals)
    return from_numpy(paths), from_numpy(starts), from_numpy(totals)


def _run_sums(chain: SemiChain, weights: ndarray) -> tuple[Tensor, _Counts]:
    """With no weights, there is no backward pass."""
    scores = _scores_of(chain)
    rows = len(weights)
    counts = _Counts(
        marginals=np.zeros(scores.emissions[:rows].shape),
        transitions=np.zeros((rows, *scores.transitions.shape)),
        durations=np.zeros((rows, *scores.durations.shape)),
        segments=np.zeros(scores.segments[:rows].shape),
    )
    totals = np.zeros(len(scores.lengths))
    run_rows(_sum_rows, scores.lengths, _nanoseconds(scores), scores, weights, totals, counts)
    return from_numpy(totals), counts


def _scores_of(chain: SemiChain) -> _Scores:
    durations = as_array(chain.durations)
    closing = as_array(chain.last_durations) + as_array(chain.end)
    return _Scores(
        emissions=_padded(as_array(chain.emissions)),
        transitions=_padded(as_array(chain.transitions)),
        start=_padded(as_array(chain.start)),
        durations=_padded(np.stack([durations, closing])),
        segments=np.empty((0, 0, 0, 0)) if chain.segments is None else _padded(as_array(chain.segments)),
        lengths=as_array(chain.lengths),
    )


def _padded(scores: ndarray) -> ndarray:
    *rows, states = scores.shape
    padded = np.full((*rows, math.ceil(states / _LANES) * _LANES), LOG_ZERO)
    padded[..., :states] = scores
    return padded


def _nanoseconds(scores: _Scores) -> float:
    return 1.5 * int(scores.lengths.sum()) * (scores.transitions.size + scores.durations.size)


@vector_kernel
def _sum_rows(
    first_row: int, stop_row: int, scores: _Scores, weights: ndarray, totals: ndarray, counts: _Counts
) -> None:
    work = _make_work(scores)
    states, width = scores.transitions.shape
    for row in range(first_row, stop_row):
        length = scores.lengths[row]
        if length == 0:
            continue
        _run_forward(False, scores, row, work)
        last = (length - 1) * width
        peak = _LOWEST
        for state in range(states):
            peak = work.ended[last + state] if work.ended[last + state] > peak else peak
        mass = 0.0
        for state in range(width):
            work.endings[state] = math.exp(work.ended[last + state] - peak)
            mass += work.endings[state]
        totals[row] = peak + math.log(mass)
        if len(weights) and mass != 0:
            for state in range(states):
                work.endings[state] *= weights[row] / mass
            _run_backward(scores, row, work, counts)


@vector_kernel
def _decode_rows(
    first_row: int, stop_row: int, scores: _Scores, paths: ndarray, starts: ndarray, totals: ndarray
) -> None:
    work = _make_work(scores)
    states, width = scores.transitions.shape
    for row in range(first_row, stop_row):
        step = scores.lengths[row] - 1
        if step < 0:
            continue
        _run_forward(True, scores, row, work)
        state = _first_best(work.ended, step * width, 1, states)
        totals[row] = work.ended[step * width + state]
        while step >= 0:
            extents = _list_segments(scores, row, step, work)
            first = step - _first_best(work.terms, state, width, extents)
            for position in range(first, step + 1):
                paths[row, position] = state
            starts[row, first] = True
            if first > 0:
                _list_moves(scores, first, work)
                state = _first_best(work.terms, state, width, states)
            step = first - 1


@inline
def _make_work(scores: _Scores) -> _Work:
    _, steps, width = scores.emissions.shape
    return _Work(
        entering=empty(steps * width, np.float64),
        ended=empty(steps * width, np.float64),
        terms=empty(scores.transitions.size + scores.durations.size, np.float64),
        sums=empty(width, np.float64),
        beginnings=empty(steps * width, np.float64),
        endings=empty(width, np.float64),
    )


@stage
def _first_best(values: ndarray, start: int, stride: int, count: int) -> int:
    best = 0
    for index in range(1, count):
        if item(values, start + index * stride) > item(values, start + best * stride):
            best = index
    return best


@stage
def _list_moves(scores: _Scores, step: int, work: _Work) -> None:
    """Fills `work.terms` with the prefixes that make each move into `step`."""
    states, width = scores.transitions.shape
    for previous in range(states):
        before = item(work.ended, (step - 1) * width + previous)
        for cell in range(previous * width, (previous + 1) * width, _LANES):
            store(work.terms, cell, load(scores.transitions, cell) + before)


@stage
def _list_segments(scores: _Scores, row: int, step: int, work: _Work) -> int:
    """Fills `work.terms` with the prefixes that end with each segment at `step`, shortest first. Returns how many."""
    _, steps, width = scores.emissions.shape
    longest = scores.durations.shape[1]
    extents = longest if longest <= step else step + 1
    durations_start = longest * width if step == scores.lengths[row] - 1 else 0
    for column in range(0, width, _LANES):
        emitted = fill(work.terms, 0.0)
        for extent in range(extents):
            cell = extent * width + column
            first = (step - extent) * width + column
            emitted += load(scores.emissions, row * steps * width + first)
            term = load(work.entering, first) + emitted + load(scores.durations, durations_start + cell)
            if len(scores.segments):
                term += load(scores.segments, (row * steps + step) * longest * width + cell)
            store(work.terms, cell, term)
    return extents


@subroutine
def _add_up(is_max: bool, work: _Work, count: int, states: int, target: ndarray, step: int) -> None:
    """Writes the maxima, or the logsumexps, of `count` rows of `work.terms` to a row of `target`."""
    width = len(work.sums)
    for column in range(0, width, _LANES):
        peaks = fill(target, LOG_ZERO)
        for index in range(count):
            peaks = maximum(load(work.terms, index * width + column), peaks)
        store(target, step * width + column, peaks)
        if not is_max:
            total = fill(target, 0.0)
            for index in range(count):
                total += _share(load(work.terms, index * width + column), peaks)
            store(work.sums, column, total)
    for state in range(0 if is_max else states):
        target[step * width + state] += math.log(work.sums[state])


@stage
def _share(terms: Vector, log_totals: Vector) -> Vector:
    return exp(terms - maximum(log_totals, _LOWEST))


@stage
def _run_forward(is_max: bool, scores: _Scores, row: int, work: _Work) -> None:
    states, width = scores.transitions.shape
    for column in range(0, width, _LANES):
        store(work.entering, column, load(scores.start, column))
    for step in range(scores.lengths[row]):
        if step > 0:
            _list_moves(scores, step, work)
            _add_up(is_max, work, states, states, work.entering, step)
        extents = _list_segments(scores, row, step, work)
        _add_up(is_max, work, extents, states, work.ended, step)


@stage
def _run_backward(scores: _Scores, row: int, work: _Work, counts: _Counts) -> None:
    """Starts from the posteriors of the row's last ending, in `work.endings`."""
    states, width = scores.transitions.shape
    length = scores.lengths[row]
    for cell in range(0, length * width, _LANES):
        store(work.beginnings, cell, fill(work.beginnings, 0.0))
    for step in range(length - 1, -1, -1):
        _hand_to_segments(scores, row, step, work, counts)
        if step == 0:
            break
        _list_moves(scores, step, work)
        for previous in range(states):
            total = fill(work.terms, 0.0)
            for column in range(0, width, _LANES):
                here = step * width + column
                shares = _share(load(work.terms, previous * width + column), load(work.entering, here))
                flows = shares * load(work.beginnings, here)
                add_to(counts.transitions, (row * states + previous) * width + column, flows)
                total += flows
            work.endings[previous] = lane_sum(total)


@stage
def _hand_to_segments(scores: _Scores, row: int, step: int, work: _Work, counts: _Counts) -> None:
    _, steps, width = scores.emissions.shape
    table_size = scores.durations.shape[1] * width
    durations_start = 2 * row * table_size + (table_size if step == scores.lengths[row] - 1 else 0)
    extents = _list_segments(scores, row, step, work)
    for column in range(0, width, _LANES):
        covering = fill(work.terms, 0.0)
        for extent in range(extents - 1, -1, -1):
            cell = extent * width + column
            first = (step - extent) * width + column
            flows = _share(load(work.terms, cell), load(work.ended, step * width + column)) * load(work.endings, column)
            covering += flows
            add_to(work.beginnings, first, flows)
            add_to(counts.marginals, row * steps * width + first, covering)
            add_to(counts.durations, durations_start + cell, flows)
            if len(counts.segments):
                store(counts.segments, (row * steps + step) * table_size + cell, flows)
