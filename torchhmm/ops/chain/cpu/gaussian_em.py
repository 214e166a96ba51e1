"""A whole iteration of EM for HMMs with diagonal Gaussians, in float64. It is the twin of `nn.baum_welch`.

On a short series, the calls of torch's operators would take several times as long as all this arithmetic. On a long
one, so would their temporaries. R models are trained at once, and an *item* is one model's copy of one row.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chain.cpu.blocks import PLUS_TIMES, add_to, largest, padded, product
from torchhmm.ops.chain.cpu.scaled import Factors, RowWork, set_floors
from torchhmm.ops.kernels.arrays import empty, zeros
from torchhmm.ops.kernels.cpu import kernel, run_rows, stage, vector_kernel
from torchhmm.ops.kernels.vectors import BLOCK_BYTES, Vector, exp, fill, item, lane_sum, lanes_below, load, store
from torchhmm.ops.numerics import KEPT_FOR_ROUNDING, LOG_ZERO, MIN_OCCUPANCY, UNDERFLOW_FLOOR_64

_LANES = 8
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Models(NamedTuple):
    """Changed in place."""

    probs: ndarray
    """[R, K + 1, K]: the transitions, and then the start, as plain probabilities."""
    means: ndarray
    """[R, K, D]"""
    log_scales: ndarray


class GaussianEM:
    def __init__(self, frames: ndarray, sizes: ndarray, weights: ndarray, models: Models) -> None:
        """`frames` [N, D] are stacked rows, of `sizes` [B] and with `weights` [B]."""
        runs, states, features = models.means.shape
        self._models = models
        self._rows = (frames, np.concatenate([[0], sizes.cumsum()]), weights)
        self._item_sizes = np.tile(sizes, runs)
        self._nanoseconds = runs * len(frames) * (50 + states * (states + features) / 4)
        width = math.ceil(states / _LANES) * _LANES
        self._counts_shape = (runs, states + 2 + 2 * features, width)
        self._room_size = int(sizes.max()) * (2 * width + 1) + _LANES
        # Kept from one iteration to the next, since the first touch of new memory is slow.
        self._rooms: list[ndarray] = []

    def step(self, allowed: ndarray, floors: ndarray, pseudo_count: float) -> list[float] | None:
        """Each model's log-likelihood before its update. None, with no update, if any row underflowed."""
        parts = run_rows(self._expect, self._item_sizes, self._nanoseconds)
        counts, log_likelihoods = parts[0]
        for more_counts, more_log_likelihoods in parts[1:]:
            counts += more_counts
            log_likelihoods += more_log_likelihoods
        totals = log_likelihoods.tolist()
        if not math.isfinite(sum(totals)):
            return None
        _maximise(counts, *self._models, allowed, floors, float(pseudo_count))
        return totals

    def _expect(self, first_item: int, stop_item: int) -> tuple[ndarray, ndarray]:
        try:
            room = self._rooms.pop()
        except IndexError:
            memory = np.empty(self._room_size)
            room = memory[-memory.ctypes.data % BLOCK_BYTES // memory.itemsize :]
        counts = np.zeros(self._counts_shape)
        log_likelihoods = np.zeros(len(counts))
        _expect_items(first_item, stop_item, *self._rows, *self._models, room, counts, log_likelihoods)
        self._rooms.append(room)
        return counts, log_likelihoods


class _Tables(NamedTuple):
    """One model, in padded rows."""

    transposed: ndarray
    means: ndarray
    """[D, width]"""
    inverse_scales: ndarray
    constants: ndarray


@vector_kernel
def _expect_items(
    first_item: int, stop_item: int, frames: ndarray, firsts: ndarray, weights: ndarray, probs: ndarray, means: ndarray,
    log_scales: ndarray, room: ndarray, counts: ndarray, log_likelihoods: ndarray,
) -> None:  # fmt: skip
    """A model's `counts` have K rows for the moves, before they are multiplied by their probabilities; a row each for
    the starts and the occupancies; and D each for the sums of the deviations from the means, and of their squares.
    """
    _, states, features = means.shape
    _, width = padded(states, room)
    factors = Factors(
        matrix=zeros(states * width, np.float64),
        opening=zeros(width, np.float64),
        closing=empty(0, np.float64),
        floors=empty(width, np.float64),
        floor=UNDERFLOW_FLOOR_64,
    )
    tables = _Tables(
        transposed=zeros(states * width, np.float64),
        means=zeros(features * width, np.float64),
        inverse_scales=zeros(features * width, np.float64),
        constants=empty(width, np.float64),
    )
    cells = (len(room) - 1) // (2 * width + 1) * width
    work = RowWork(firsts, room[:cells], room[cells : 2 * cells], room[2 * cells :], empty(width, np.float64))
    for number in range(first_item, stop_item):
        run = number // len(weights)
        row = number % len(weights)
        if row == 0 or number == first_item:
            _set_tables(probs[run], means[run], log_scales[run], factors, tables)
        count = firsts[row + 1] - firsts[row]
        if count == 0:
            continue
        log_likelihood, last_total = _run_forward(frames, firsts[row], count, factors, tables, work)
        log_likelihoods[run] += weights[row] * log_likelihood
        _run_backward(frames, firsts[row], count, weights[row] / last_total, tables, work, counts[run])


@stage
def _set_tables(probs: ndarray, means: ndarray, log_scales: ndarray, factors: Factors, tables: _Tables) -> None:
    states, features = means.shape
    width = len(tables.constants)
    for state in range(width):
        tables.constants[state] = -features * _LOG_ROOT_TWO_PI if state < states else LOG_ZERO
    for state in range(states):
        factors.opening[state] = probs[states, state]
        for following in range(states):
            factors.matrix[state * width + following] = probs[state, following]
            tables.transposed[following * width + state] = probs[state, following]
        for feature in range(features):
            tables.means[feature * width + state] = means[state, feature]
            tables.inverse_scales[feature * width + state] = math.exp(-log_scales[state, feature])
            tables.constants[state] -= log_scales[state, feature]
    set_floors(factors, states)


@stage
def _deviations(frames: ndarray, frame: int, feature: int, tables: _Tables, column: int) -> Vector:
    value = fill(frames, item(frames, frame * frames.shape[1] + feature))
    return value - load(tables.means, feature * len(tables.constants) + column)


@stage
def _exponentiate_densities(frames: ndarray, frame: int, tables: _Tables, emitted: ndarray, here: int) -> float:
    """Fills in one row of `emitted`, and returns what was taken off the log-densities."""
    width = len(tables.constants)
    for column in range(0, width, _LANES):
        distances = fill(frames, 0.0)
        for feature in range(frames.shape[1]):
            standard = _deviations(frames, frame, feature, tables, column)
            standard *= load(tables.inverse_scales, feature * width + column)
            distances += standard * standard
        store(emitted, here + column, load(tables.constants, column) - distances * 0.5)
    peak = largest(emitted, here, width)
    for cell in range(here, here + width, _LANES):
        store(emitted, cell, exp(load(emitted, cell) - peak))
    return peak


@stage
def _run_forward(
    frames: ndarray, first: int, count: int, factors: Factors, tables: _Tables, work: RowWork
) -> tuple[float, float]:
    """The log-likelihood, which is NaN on underflow; and the total of the last forward vector.

    Unlike in `scaled`, a step is divided by the total of the step *before*, so the CPU need not wait for that sum.
    """
    width = len(tables.constants)
    states = len(tables.transposed) // width
    nothing = fill(frames, 0.0)
    log_likelihood = 0.0
    for step in range(count):
        log_likelihood += _exponentiate_densities(frames, first + step, tables, work.emitted, step * width)
    total = 1.0
    total_so_far = 1.0
    for step in range(count):
        here = step * width
        if step > 0:
            product(PLUS_TIMES, work.forward, here - width, 1, states, factors.matrix, 0, width, work.vector, 0)
        scale = 1 / total
        work.scales[step] = scale
        sums = nothing
        unsafe_lanes = 0
        for column in range(0, width, _LANES):
            emitted = load(work.emitted, here + column)
            arriving = load(work.vector, column) * scale if step > 0 else load(factors.opening, column)
            unsafe_lanes |= lanes_below(arriving, load(factors.floors, column)) & lanes_below(nothing, emitted)
            store(work.forward, here + column, arriving * emitted)
            sums += arriving * emitted
        total = lane_sum(sums)
        if (step > 0 and unsafe_lanes) or not total >= factors.floor:
            return math.nan, math.nan
        total_so_far *= total
        if total_so_far < factors.floor:
            log_likelihood += math.log(total_so_far)
            total_so_far = 1.0
    return log_likelihood + math.log(total_so_far), total


@stage
def _run_backward(
    frames: ndarray, first: int, count: int, weight: float, tables: _Tables, work: RowWork, counts: ndarray
) -> None:
    """With the forward pass's scales, the backward vector times the forward one is the weighted posterior."""
    features = frames.shape[1]
    width = len(tables.constants)
    states = len(tables.transposed) // width
    backward = work.vector
    for column in range(0, width, _LANES):
        store(backward, column, fill(backward, weight))
    for step in range(count - 1, -1, -1):
        here = step * width
        for column in range(0, width, _LANES):
            posteriors = load(work.forward, here + column) * load(backward, column)
            handed_back = load(backward, column) * (load(work.emitted, here + column) * item(work.scales, step))
            store(work.emitted, here + column, handed_back)
            for previous in range(states if step > 0 else 0):
                add_to(counts, previous * width + column, handed_back * item(work.forward, here - width + previous))
            if step == 0:
                add_to(counts, states * width + column, posteriors)
            add_to(counts, (states + 1) * width + column, posteriors)
            for feature in range(features):
                deviations = _deviations(frames, first + step, feature, tables, column)
                add_to(counts, (states + 2 + feature) * width + column, posteriors * deviations)
                add_to(counts, (states + 2 + features + feature) * width + column, posteriors * deviations * deviations)
        product(PLUS_TIMES, work.emitted, here, 1, states, tables.transposed, 0, width, backward, 0)


@kernel
def _maximise(
    counts: ndarray, probs: ndarray, means: ndarray, log_scales: ndarray, allowed: ndarray, floors: ndarray,
    pseudo_count: float,
) -> None:  # fmt: skip
    runs, states, features = means.shape
    for run in range(runs):
        for source in range(states + 1):
            seen = 0.0
            total = 0.0
            for state in range(states):
                counts[run, source, state] *= probs[run, source, state] if source < states else 1.0
                seen += counts[run, source, state]
                counts[run, source, state] += pseudo_count if allowed[source, state] else 0.0
                total += counts[run, source, state]
            for state in range(states if seen > 0 else 0):
                probs[run, source, state] = counts[run, source, state] / total
        for state in range(states):
            occupancy = counts[run, states + 1, state]
            for feature in range(features if occupancy > MIN_OCCUPANCY else 0):
                shift = counts[run, states + 2 + feature, state] / occupancy
                squares = counts[run, states + 2 + features + feature, state] / occupancy
                variance = squares - (1 - KEPT_FOR_ROUNDING) * shift * shift
                means[run, state, feature] += shift
                log_scales[run, state, feature] = (
                    math.log(variance if variance > floors[feature] else floors[feature]) / 2
                )
