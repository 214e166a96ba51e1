"""Twins of the torch path's `best_path` and `log_form`, for banded and other sparse transitions.

As in `ops.chain.moves`, each state has D ways into it: `table` [D, K] has their scores, and `sources` [D, K] the
states that they leave.
"""

import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations, SearchResult
from torchhmm.ops.chain.torch_path.labelled import LabelledPath
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows, stage
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

# A term this far below the largest is lost in float64's rounding.
_NEGLIGIBLE = -40.0
# Roughly what one move costs in each pass.
_VITERBI_NANOSECONDS = 1
_FORWARD_NANOSECONDS = 5
_FORWARD_BACKWARD_NANOSECONDS = 10


class _SparseArrays:
    """The chain as the six arrays with which both kernels begin. `tables` is [1 or B, D, K]."""

    def __init__(self, chain: Chain) -> None:
        batch, steps, states = chain.emissions.shape
        self.moves = Moves(chain, sparse=True)
        assert self.moves.sources is not None
        self.emissions = as_array(chain.emissions)
        self._tables = as_array(self.moves.table[None] if chain.is_shared else self.moves.table)
        self._start = as_array(chain.emissions.new_zeros(states) if chain.start is None else chain.start)
        self._end = as_array(chain.emissions.new_zeros(states) if chain.end is None else chain.end)
        # An unsigned index spares Numba's test for a negative one.
        self._sources = as_array(self.moves.sources).astype(np.uint32)
        self._live = live_on_host(chain.lengths, chain.mask, batch, steps)

    def run(
        self,
        rows_kernel: Callable[[int, int, ndarray, ndarray, ndarray, ndarray, ndarray, ndarray, *Arguments], Result],
        nanoseconds_per_move: float,
        *arguments: *Arguments,
    ) -> list[Result]:
        sizes = self._live.sum(1)
        nanoseconds = nanoseconds_per_move * int(sizes.sum()) * self._sources.size
        arrays = (self.emissions, self._tables, self._start, self._end, self._sources, self._live)
        return run_rows(rows_kernel, sizes, nanoseconds, *arrays, *arguments)


def best_path(chain: Chain) -> SearchResult:
    arrays = _SparseArrays(chain)
    batch, steps, _ = arrays.emissions.shape
    paths = np.full((batch, steps), -1)
    scores = np.zeros(batch, arrays.emissions.dtype)
    any_lagging = any(arrays.run(_decode_rows, _VITERBI_NANOSECONDS, paths, scores))
    return from_numpy(paths), from_numpy(scores), any_lagging


class SparseSums:
    """Keeps nothing between the two passes."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._arrays = _SparseArrays(chain)

    def labelled(self, tags: Tensor) -> LabelledPath:
        return LabelledPath(self._chain, tags, Packing.of(self._chain))

    def value(self) -> Tensor:
        emissions = self._arrays.emissions
        log_partition = np.zeros(len(emissions), emissions.dtype)
        no_weights = np.empty(0)
        no_marginals = np.empty((0, 0, 0), emissions.dtype)
        is_summed = False
        self._arrays.run(_sum_rows, _FORWARD_NANOSECONDS, no_weights, is_summed, log_partition, no_marginals)
        return from_numpy(log_partition)

    def expectations(self, weights: Tensor | None) -> Expectations:
        arrays = self._arrays
        batch = len(arrays.emissions)
        is_summed = weights is not None and self._chain.is_shared
        log_partition = np.zeros(batch, arrays.emissions.dtype)
        marginals = np.zeros_like(arrays.emissions)
        row_weights = np.ones(batch) if weights is None else as_array(weights.double())
        parts = arrays.run(_sum_rows, _FORWARD_BACKWARD_NANOSECONDS, row_weights, is_summed, log_partition, marginals)
        move_parts, edge_parts = zip(*parts, strict=True)
        move_counts = np.concatenate(move_parts)
        if is_summed:
            move_counts = move_counts.sum(0)
        if weights is None:
            marginals.clip(max=1, out=marginals)
        dtype = self._chain.emissions.dtype
        start_counts, end_counts = from_numpy(np.concatenate(edge_parts).sum(0)).to(dtype)
        return Expectations(
            emissions=from_numpy(marginals),
            transitions=arrays.moves.as_given(from_numpy(move_counts).to(dtype)),
            start=start_counts,
            end=end_counts,
            values=from_numpy(log_partition),
        )


@stage
def _larger(best: float, score: float) -> float:
    """A NaN wins, as it does in torch."""
    return score if (score > best) | (score != score) else best


@stage
def _best_arrivals(before: ndarray, table: ndarray, sources: ndarray, peaks: ndarray) -> None:
    """Write the score of the best way into each state to `peaks` [K]."""
    peaks[:] = LOG_ZERO
    for way in range(len(sources)):
        for state in range(len(peaks)):
            peaks[state] = _larger(peaks[state], before[sources[way, state]] + table[way, state])


@kernel
def _decode_rows(
    first_row: int, stop_row: int, emissions: ndarray, tables: ndarray, start: ndarray, end: ndarray, sources: ndarray,
    live: ndarray, paths: ndarray, scores: ndarray,
) -> bool:  # fmt: skip
    """Returns whether a path lagged too far for float32. Its row scores NaN."""
    best = np.empty(emissions.shape[1:], emissions.dtype)
    any_lagging = False
    for row in range(first_row, stop_row):
        positions = live[row].nonzero()[0]
        if len(positions) == 0:
            continue
        table = tables[row % len(tables)]
        shift = _run_max_forward(emissions[row], positions, table, sources, start, best)
        final = best[len(positions) - 1] + end
        state = int(final.argmax())
        scores[row] = final[state] + shift
        if not scores[row] > LOG_ZERO:
            continue
        for step in range(len(positions) - 1, 0, -1):
            paths[row, positions[step]] = state
            if (step + 1) % RECENTRE_EVERY == 0 and best[step, state] < -MAX_LAG and scores.itemsize == 4:
                scores[row] = np.nan
                any_lagging = True
            best_way = 0
            best_score = emissions.dtype.type(LOG_ZERO)
            for way in range(len(sources)):
                score = best[step - 1, sources[way, state]] + table[way, state]
                if score > best_score:
                    best_way = way
                    best_score = score
            state = int(np.int64(sources[best_way, state]))
        paths[row, positions[0]] = state
    return any_lagging


@stage
def _run_max_forward(
    emissions: ndarray, positions: ndarray, table: ndarray, sources: ndarray, start: ndarray, best: ndarray
) -> float:
    """Fills in `best` [steps, K] for one row's `emissions` [T, K]. Returns what was subtracted from it on the way."""
    shift = emissions.dtype.type(0)
    for step in range(len(positions)):
        current = best[step]
        if step > 0:
            _best_arrivals(best[step - 1], table, sources, current)
        for state in range(len(start)):
            arriving = current[state] if step > 0 else start[state]
            current[state] = arriving + emissions[positions[step], state]
        if (step + 1) % RECENTRE_EVERY == 0:
            peak = current[0]
            for state in range(len(current)):
                peak = _larger(peak, current[state])
            if math.isfinite(peak):
                for state in range(len(current)):
                    current[state] -= peak
                shift += peak
    return shift


@kernel
def _sum_rows(
    first_row: int, stop_row: int, emissions: ndarray, tables: ndarray, start: ndarray, end: ndarray, sources: ndarray,
    live: ndarray, weights: ndarray, is_summed: bool, log_partition: ndarray, marginals: ndarray,
) -> tuple[ndarray, ndarray]:  # fmt: skip
    """Works in float64, and runs backward only if `weights` is not empty.

    Returns the counts of moves, [1, D, K] if `is_summed` and otherwise [rows, D, K]; and of starts and ends, [1, 2, K].
    """
    ways, states = sources.shape
    count_tables = 1 if is_summed else stop_row - first_row
    move_counts = np.zeros((count_tables if len(weights) else 0, ways, states))
    edge_counts = np.zeros((1, 2, states))
    arriving = np.empty(emissions.shape[1:])
    forward = np.empty(states)
    posterior = np.empty(states)
    for row in range(first_row, stop_row):
        positions = live[row].nonzero()[0]
        if len(positions) == 0:
            continue
        table = tables[row % len(tables)]
        _run_sum_forward(emissions[row], positions, table, sources, start, arriving, forward)
        peak = LOG_ZERO
        for state in range(states):
            peak = _larger(peak, forward[state] + end[state])
        if peak == LOG_ZERO:
            log_partition[row] = LOG_ZERO
            continue
        mass = 0.0
        for state in range(states):
            posterior[state] = math.exp(forward[state] + end[state] - peak)
            mass += posterior[state]
        log_partition[row] = peak + math.log(mass)
        if len(weights):
            row_counts = move_counts[0 if is_summed else row - first_row]
            spare = forward  # which this row no longer needs
            _run_backward(
                emissions[row], positions, table, sources, arriving, posterior, spare, weights[row] / mass,
                marginals[row], row_counts, edge_counts[0],
            )  # fmt: skip
    return move_counts, edge_counts


@stage
def _run_sum_forward(
    emissions: ndarray, positions: ndarray, table: ndarray, sources: ndarray, start: ndarray,
    arriving: ndarray, forward: ndarray,
) -> None:  # fmt: skip
    """Fills in `arriving` [steps, K]: the log of the summed scores that reach each state, before its emission.

    `forward` [K] is left with the last step's scores, emissions included.
    """
    ways, states = sources.shape
    for step in range(len(positions)):
        current = arriving[step]
        if step > 0:
            _best_arrivals(forward, table, sources, current)
        for state in range(states):
            if step == 0:
                current[state] = start[state]
            elif current[state] > LOG_ZERO:
                # The tests below spare an exponential or a logarithm whose result is known.
                total = 0.0
                for way in range(ways):
                    gap = forward[sources[way, state]] + table[way, state] - current[state]
                    if gap == 0:
                        total += 1.0
                    elif not gap < _NEGLIGIBLE:
                        total += math.exp(gap)
                current[state] += 0.0 if total == 1 else math.log(total)
        for state in range(states):
            forward[state] = current[state] + emissions[positions[step], state]


@stage
def _run_backward(
    emissions: ndarray, positions: ndarray, table: ndarray, sources: ndarray, arriving: ndarray,
    last_posterior: ndarray, spare: ndarray, scale: float, marginals: ndarray, move_counts: ndarray,
    edge_counts: ndarray,
) -> None:  # fmt: skip
    """A state hands its posterior back to the states before it, by their shares of what arrived.

    The results are multiplied by `scale`. `last_posterior` and `spare` [K] hold the steps' posteriors by turns.
    """
    ways, states = sources.shape
    posterior = last_posterior
    earlier = spare
    for step in range(len(positions) - 1, -1, -1):
        earlier[:] = 0
        for state in range(states):
            if posterior[state] == 0:
                continue
            marginal = posterior[state] * scale
            marginals[positions[step], state] = marginal
            if step == len(positions) - 1:
                edge_counts[1, state] += marginal
            if step == 0:
                edge_counts[0, state] += marginal
                continue
            for way in range(ways):
                source = sources[way, state]
                before = arriving[step - 1, source] + emissions[positions[step - 1], source]
                flow = posterior[state] * math.exp(before + table[way, state] - arriving[step, state])
                earlier[source] += flow
                move_counts[way, state] += flow * scale
        posterior, earlier = earlier, posterior
