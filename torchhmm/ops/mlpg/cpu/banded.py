"""Solves for diagonal covariances, one utterance at a time. A vector holds a *block* of eight feature dimensions.

Usually the normal equations are added up and factorised. Stiff variances take rotations instead. Both ways leave a
banded `triangle`. It has an *entry* for each frame and block, and an entry has `span + 1` vectors, where `span` is the
number of taps: the frame's weight, its coefficients of the later frames, and its right-hand side.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.kernels.cpu import as_array, inline, kernel, run_rows
from torchhmm.ops.kernels.vectors import Vector, fill, load, load_part, store, store_part
from torchhmm.ops.mlpg.windows import Rows

_LANES = 8
_NANOSECONDS_PER_FEATURE = 1.5
# The weight of a row of the triangle before any equation has reached it. Zero would be divided by.
_EMPTY = 1e-140


class _Equations(NamedTuple):
    """`Rows` and the densities, as the kernels take them."""

    left: int
    taps: ndarray
    """[W, span]"""
    live: ndarray
    kept: ndarray
    means: ndarray
    """[B, T, W, D]"""
    variances: ndarray
    """[B or 1, T or 1, W, D]"""


def solve(rows: Rows, means: Tensor, variances: Tensor, *, is_stiff: bool) -> Tensor:
    """[B, T, D] float64, from [B, T, W, D]."""
    # Shared variances are passed as they are, not copied for every frame.
    for axis in (0, 1):
        if variances.stride(axis) == 0:
            variances = variances.narrow(axis, 0, 1)
    equations = _Equations(
        left=rows.windows.left,
        taps=np.array(rows.windows.taps),
        live=as_array(rows.live),
        kept=as_array(rows.kept),
        means=as_array(means),
        variances=as_array(variances),
    )
    batch, steps, _, size = means.shape
    solved = np.empty((batch, steps, size))
    nanoseconds = _NANOSECONDS_PER_FEATURE * means.numel()
    run_rows(_solve_rows, equations.live.sum(1), nanoseconds, equations, is_stiff, solved)
    return from_numpy(solved)


@kernel
def _solve_rows(first_row: int, stop_row: int, equations: _Equations, is_stiff: bool, solved: ndarray) -> None:
    _, steps, size = solved.shape
    span = equations.taps.shape[1]
    blocks = _blocks_for(size)
    triangle = np.empty((steps + span) * blocks * _entry_size(span))
    for row in range(first_row, stop_row):
        stop = steps
        while stop > 0 and not equations.live[row, stop - 1]:
            stop -= 1
        _clear(triangle, (stop + span) * blocks, span)
        if is_stiff:
            _rotate_in(equations, row, stop, triangle)
        else:
            _add_up(equations, row, stop, triangle)
            _factorise(stop, span, blocks, triangle)
        solved[row, stop:] = 0
        _substitute_back(triangle, span, row, stop, solved)


@inline
def _blocks_for(size: int) -> int:
    return (size + _LANES - 1) // _LANES


@inline
def _entry_size(span: int) -> int:
    return (span + 1) * _LANES


@inline
def _clear(triangle: ndarray, entries: int, span: int) -> None:
    for entry in range(entries):
        for slot in range(span + 1):
            store(triangle, entry * _entry_size(span) + slot * _LANES, fill(triangle, 0.0 if slot else _EMPTY, 1))


@inline
def _substitute_back(triangle: ndarray, span: int, row: int, stop: int, solved: ndarray) -> None:
    """From the last frame to the first, replaces each right-hand side by the solution, and copies that to `solved`."""
    _, steps, size = solved.shape
    blocks = _blocks_for(size)
    entry_size = _entry_size(span)
    side = span * _LANES
    for frame in range(stop - 1, -1, -1):
        for block in range(blocks):
            at = (frame * blocks + block) * entry_size
            solution = load(triangle, at + side, 1)
            for later in range(1, span):
                later_solution = load(triangle, at + later * blocks * entry_size + side, 1)
                solution -= load(triangle, at + later * _LANES, 1) * later_solution
            store(triangle, at + side, solution)
            store_part(solved, (row * steps + frame) * size + block * _LANES, size - block * _LANES, solution)


@inline
def _place(table: ndarray, row: int, frame: int, window: int) -> int:
    """Where a window's D features start in a flattened [B or 1, T or 1, W, D] table."""
    rows, steps, windows, size = table.shape
    return ((min(row, rows - 1) * steps + min(frame, steps - 1)) * windows + window) * size


@inline
def _fill_live_taps(
    taps: ndarray, window: int, live: ndarray, row: int, first_frame: int, stop: int, live_taps: ndarray
) -> None:
    """Copies the taps of a window that starts at `first_frame`, with 0 for each that falls on no live frame."""
    for tap in range(len(live_taps)):
        frame = first_frame + tap
        live_taps[tap] = taps[window, tap] if 0 <= frame < stop and live[row, frame] else 0.0


@inline
def _add(triangle: ndarray, index: int, vector: Vector) -> None:
    store(triangle, index, load(triangle, index, 1) + vector)


@inline
def _subtract(triangle: ndarray, index: int, vector: Vector) -> None:
    store(triangle, index, load(triangle, index, 1) - vector)


@kernel
def _add_up(equations: _Equations, row: int, stop: int, triangle: ndarray) -> None:
    """Adds the normal equations of one row to the triangle."""
    means = equations.means
    variances = equations.variances
    windows, span = equations.taps.shape
    size = means.shape[3]
    blocks = _blocks_for(size)
    entry_size = _entry_size(span)
    taps = np.empty(span)
    precisions = np.empty(blocks * _LANES)
    weighted_means = np.empty(blocks * _LANES)
    for frame in range(stop):
        first_frame = frame - equations.left
        for window in range(windows):
            if not equations.kept[row, frame, window]:
                continue
            _fill_live_taps(equations.taps, window, equations.live, row, first_frame, stop, taps)
            at_means = _place(means, row, frame, window)
            at_variances = _place(variances, row, frame, window)
            for lane in range(0, size, _LANES):
                variance = load_part(triangle, variances, at_variances + lane, size - lane, 1.0)
                precision = fill(triangle, 1.0, 1) / variance
                store(precisions, lane, precision)
                store(weighted_means, lane, precision * load_part(triangle, means, at_means + lane, size - lane, 0.0))
            for tap in range(span):
                if taps[tap] == 0:
                    continue
                at = (first_frame + tap) * blocks * entry_size
                for block in range(blocks):
                    side = load(weighted_means, block * _LANES, 1) * taps[tap]
                    _add(triangle, at + block * entry_size + span * _LANES, side)
                for later in range(span - tap):
                    product = taps[tap] * taps[tap + later]
                    if product == 0:
                        continue
                    for block in range(blocks):
                        coupling = load(precisions, block * _LANES, 1) * product
                        _add(triangle, at + block * entry_size + later * _LANES, coupling)


@kernel
def _factorise(stop: int, span: int, blocks: int, triangle: ndarray) -> None:
    """LDLᵀ in place, with the forward substitution."""
    entry_size = _entry_size(span)
    side = span * _LANES
    for entry in range(stop * blocks):
        at = entry * entry_size
        reciprocal = fill(triangle, 1.0, 1) / load(triangle, at, 1)
        pivot_side = load(triangle, at + side, 1)
        for later in range(1, span):
            factor = load(triangle, at + later * _LANES, 1) * reciprocal
            at_later = at + later * blocks * entry_size
            for slot in range(span - later):
                _subtract(triangle, at_later + slot * _LANES, factor * load(triangle, at + (later + slot) * _LANES, 1))
            _subtract(triangle, at_later + side, factor * pivot_side)
            store(triangle, at + later * _LANES, factor)
        store(triangle, at + side, pivot_side * reciprocal)


@kernel
def _rotate_in(equations: _Equations, row: int, stop: int, triangle: ndarray) -> None:
    """Adds each equation of one row by Gentleman's (1973) rotations, which keep digits that normal equations lose."""
    means = equations.means
    variances = equations.variances
    windows, span = equations.taps.shape
    size = means.shape[3]
    blocks = _blocks_for(size)
    taps = np.empty(span)
    # A vector for each tap, and one for the right-hand side.
    equation = np.empty(_entry_size(span))
    for frame in range(stop):
        first_frame = frame - equations.left
        for window in range(windows):
            if not equations.kept[row, frame, window]:
                continue
            _fill_live_taps(equations.taps, window, equations.live, row, first_frame, stop, taps)
            at_means = _place(means, row, frame, window)
            at_variances = _place(variances, row, frame, window)
            for lane in range(0, size, _LANES):
                for tap in range(span):
                    store(equation, tap * _LANES, fill(triangle, taps[tap], 1))
                store(equation, span * _LANES, load_part(triangle, means, at_means + lane, size - lane, 0.0))
                weight = fill(triangle, 1.0, 1) / load_part(triangle, variances, at_variances + lane, size - lane, 1.0)
                for tap in range(max(-first_frame, 0), span):
                    at = ((first_frame + tap) * blocks + lane // _LANES) * _entry_size(span)
                    weight = _rotate(triangle, at, equation, tap, span, weight)


@inline
def _rotate(triangle: ndarray, at: int, equation: ndarray, tap: int, span: int, weight: Vector) -> Vector:
    """Eliminates one tap of the equation against the triangle's entry `at`. Returns the weight of what is left."""
    pivot = load(equation, tap * _LANES, 1)
    weight_before = load(triangle, at, 1)
    weight_after = weight_before + weight * pivot * pivot
    entry_share = weight_before / weight_after
    equation_share = weight * pivot / weight_after
    store(triangle, at, weight_after)
    for later in range(tap + 1, span + 1):
        slot = span if later == span else later - tap
        in_entry = load(triangle, at + slot * _LANES, 1)
        in_equation = load(equation, later * _LANES, 1)
        store(triangle, at + slot * _LANES, entry_share * in_entry + equation_share * in_equation)
        store(equation, later * _LANES, in_equation - pivot * in_entry)
    return weight * entry_share
