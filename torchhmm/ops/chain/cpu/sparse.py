"""Twins of the torch path's `best_path` and `log_form`, for banded and other sparse transitions."""

import math
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.chain.torch_path.labelled import LabelledPath
from torchhmm.ops.kernels.cpu import as_array, inline, kernel, run_rows
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY

# A term this far below the largest is lost in float64's rounding.
_NEGLIGIBLE = -40.0


class _Arrays:
    """The kernels' leading arguments. `tables` is [1 or B, D, K]."""

    def __init__(self, chain: Chain) -> None:
        self.moves, (batch, steps, states) = Moves(chain, True), chain.emissions.shape
        assert self.moves.sources is not None
        edges = (chain.emissions.new_zeros(states) if edge is None else edge for edge in (chain.start, chain.end))
        tables = self.moves.table[None] if chain.is_shared else self.moves.table
        self.emissions, *scores = map(as_array, (chain.emissions, tables, *edges))
        self._live = live_on_host(chain.lengths, chain.mask, batch, steps)
        self._arrays = (self.emissions, *scores, as_array(self.moves.sources).astype(np.uint32), self._live)

    def run(self, rows_kernel: Any, nanoseconds_per_move: float, *arguments: Any) -> list[Any]:
        sizes = self._live.sum(1)
        nanoseconds = nanoseconds_per_move * int(sizes.sum()) * self._arrays[-2].size
        return run_rows(rows_kernel, sizes, nanoseconds, *self._arrays, *arguments)


def best_path(chain: Chain) -> tuple[Tensor, Tensor, bool]:
    arrays = _Arrays(chain)
    paths, scores = np.full(arrays.emissions.shape[:2], -1), np.zeros(len(arrays.emissions), arrays.emissions.dtype)
    any_lagging = any(arrays.run(_viterbi_rows, 1, paths, scores))
    return from_numpy(paths), from_numpy(scores), any_lagging


class SparseSums:
    """Keeps nothing between the two passes."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._arrays = chain, _Arrays(chain)

    def labelled(self, tags: Tensor) -> LabelledPath:
        return LabelledPath(self._chain, tags, Packing.of(self._chain))

    def value(self) -> Tensor:
        emissions = self._arrays.emissions
        values = np.zeros(len(emissions), emissions.dtype)
        self._arrays.run(_sum_rows, 5, np.empty(0), False, values, np.empty((0, 0, 0), emissions.dtype))
        return from_numpy(values)

    def expectations(self, weights: Tensor | None) -> Expectations:
        emissions, is_summed = self._arrays.emissions, weights is not None and self._chain.is_shared
        values, marginals = np.zeros(len(emissions), emissions.dtype), np.zeros_like(emissions)
        scales = np.ones(len(emissions)) if weights is None else as_array(weights.double())
        counts, ends = map(
            np.concatenate, zip(*self._arrays.run(_sum_rows, 10, scales, is_summed, values, marginals), strict=True)
        )
        moves, (start, end) = (
            from_numpy(own).to(self._chain.emissions.dtype)
            for own in (counts.sum(0) if is_summed else counts, ends.sum(0))
        )
        found = from_numpy(marginals if weights is not None else marginals.clip(max=1, out=marginals))
        return Expectations(found, self._arrays.moves.as_given(moves), start, end, from_numpy(values))


@inline
def _larger(best: Any, score: Any) -> Any:
    """A NaN wins, as it does in torch."""
    return score if (score > best) | (score != score) else best


@inline
def _arrive(before: ndarray, table: ndarray, sources: ndarray, peaks: ndarray) -> None:
    """The best way into each state."""
    peaks[:] = LOG_ZERO
    for way in range(len(sources)):
        for state in range(len(peaks)):
            peaks[state] = _larger(peaks[state], before[sources[way, state]] + table[way, state])


@kernel
def _viterbi_rows(
    first_row: int, stop_row: int, emissions: ndarray, tables: ndarray, start: ndarray, end: ndarray, sources: ndarray,
    live: ndarray, paths: ndarray, scores: ndarray,
) -> bool:  # fmt: skip
    best, any_lagging = np.empty(emissions.shape[1:], emissions.dtype), False
    for row in range(first_row, stop_row):
        positions, table, shift = live[row].nonzero()[0], tables[row % len(tables)], emissions.dtype.type(0)
        if len(positions) == 0:
            continue
        for step in range(len(positions)):
            current = best[step]
            if step:
                _arrive(best[step - 1], table, sources, current)
            for state in range(len(start)):
                current[state] = (current[state] if step else start[state]) + emissions[row, positions[step], state]
            if (step + 1) % RECENTRE_EVERY == 0:
                peak = current.max()
                if math.isfinite(peak):
                    current -= peak
                    shift += peak
        final = best[len(positions) - 1] + end
        state = int(final.argmax())
        scores[row] = final[state] + shift
        if not scores[row] > LOG_ZERO:
            continue
        for step in range(len(positions) - 1, 0, -1):
            paths[row, positions[step]] = state
            if (step + 1) % RECENTRE_EVERY == 0 and best[step, state] < -MAX_LAG and scores.itemsize == 4:
                scores[row], any_lagging = np.nan, True
            winner, top = 0, emissions.dtype.type(LOG_ZERO)
            for way in range(len(sources)):
                score = best[step - 1, sources[way, state]] + table[way, state]
                if score > top:
                    winner, top = way, score
            state = int(np.int64(sources[winner, state]))
        paths[row, positions[0]] = state
    return any_lagging


@kernel
def _sum_rows(
    first_row: int, stop_row: int, emissions: ndarray, tables: ndarray, start: ndarray, end: ndarray, sources: ndarray,
    live: ndarray, weights: ndarray, is_summed: bool, values: ndarray, marginals: ndarray,
) -> tuple[ndarray, ndarray]:  # fmt: skip
    """In float64. With `weights`, returns the [rows or 1, D, K] counts of moves and the [1, 2, K] of ends."""
    ways, states = sources.shape
    counts = np.zeros((0 if len(weights) == 0 else 1 if is_summed else stop_row - first_row, ways, states))
    ends, arriving = np.zeros((1, 2, states)), np.empty(emissions.shape[1:])
    forward, earlier = np.empty(states), np.empty(states)
    for row in range(first_row, stop_row):
        positions, table = live[row].nonzero()[0], tables[row % len(tables)]
        if len(positions) == 0:
            continue
        for step in range(len(positions)):
            peaks = arriving[step]
            if step:
                _arrive(forward, table, sources, peaks)
            for state in range(states):
                if step == 0:
                    peaks[state] = start[state]
                elif peaks[state] > LOG_ZERO:
                    total = 0.0
                    for way in range(ways):
                        gap = forward[sources[way, state]] + table[way, state] - peaks[state]
                        total += 1.0 if gap == 0 else 0.0 if gap < _NEGLIGIBLE else math.exp(gap)
                    peaks[state] += 0.0 if total == 1 else math.log(total)
            for state in range(states):
                forward[state] = peaks[state] + emissions[row, positions[step], state]

        peak = LOG_ZERO
        for state in range(states):
            peak = _larger(peak, forward[state] + end[state])
        if peak == LOG_ZERO:
            values[row] = LOG_ZERO
            continue
        posterior, total = np.empty(states), 0.0
        for state in range(states):
            posterior[state] = math.exp(forward[state] + end[state] - peak)
            total += posterior[state]
        values[row] = peak + math.log(total)
        if len(weights) == 0:
            continue

        # A state hands its posterior back to the states before it, by their shares of what arrived.
        used, scale = counts[0 if is_summed else row - first_row], weights[row] / total
        for step in range(len(positions) - 1, -1, -1):
            earlier[:] = 0
            for state in range(states):
                if posterior[state] == 0:
                    continue
                marginals[row, positions[step], state] = posterior[state] * scale
                if step == len(positions) - 1:
                    ends[0, 1, state] += posterior[state] * scale
                if step == 0:
                    ends[0, 0, state] += posterior[state] * scale
                    continue
                for way in range(ways):
                    source = sources[way, state]
                    before = arriving[step - 1, source] + emissions[row, positions[step - 1], source]
                    share = posterior[state] * math.exp(before + table[way, state] - arriving[step, state])
                    earlier[source] += share
                    used[way, state] += share * scale
            posterior, earlier = earlier, posterior
    return counts, ends
