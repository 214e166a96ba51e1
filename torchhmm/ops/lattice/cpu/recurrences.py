"""Twins of `ops.lattice.torch_path.best_path` and `ops.lattice.torch_path.posteriors`, one sequence at a time.

A step's nodes lie together: that of candidate c after candidate b is at `c * previous_count + b`.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.kernels.cpu import inline, kernel, run_rows
from torchhmm.ops.lattice.types import Lattice, Transitions
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY


def viterbi(lattice: Lattice, transitions: Transitions, beam: int | None) -> tuple[Tensor, Tensor]:
    lengths, arrays, nanoseconds = _unpack(lattice, transitions)
    states = np.empty(len(lattice.symbols), np.int32)
    scores = np.zeros(len(lengths), arrays[-1].dtype)
    run_rows(_viterbi_rows, lengths, nanoseconds, *arrays, min(beam or 0, 1 << 30), states, scores)
    return torch.from_numpy(states), torch.from_numpy(scores)


def marginals(lattice: Lattice, transitions: Transitions) -> tuple[Tensor, Tensor]:
    lengths, arrays, nanoseconds = _unpack(lattice, transitions)
    _, symbols, offsets, *_ = arrays
    destinations = np.zeros(len(symbols) + 1, np.int64)
    np.cumsum(offsets[symbols + 1] - offsets[symbols], out=destinations[1:])
    posteriors = np.zeros(destinations[-1], arrays[-1].dtype)
    log_partition = np.zeros(len(lengths), posteriors.dtype)
    run_rows(_marginal_rows, lengths, 4 * nanoseconds, *arrays, destinations, posteriors, log_partition)
    return torch.from_numpy(posteriors), torch.from_numpy(log_partition)


def _unpack(lattice: Lattice, transitions: Transitions) -> tuple[ndarray, list[ndarray], float]:
    """The lengths, the kernels' leading arguments, and a rough running time."""
    lengths, *arrays = (tensor.contiguous().numpy() for tensor in (*lattice, *transitions))
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    symbols, offsets = arrays[:2]
    width = int(offsets[-1]) / max(len(offsets) - 1, 1)
    return lengths, [starts, *arrays], len(symbols) * (50 + width ** (2 + transitions.is_second_order))


@inline
def _at(array: ndarray, index: Any) -> Any:
    """Unsigned, an index needs no test for wrapping round."""
    return array[np.uint64(index)]


@inline
def _slot(symbols: ndarray, offsets: ndarray, start: int, length: int, step: int) -> tuple[int, int]:
    """The first candidate at a step and their number; (-1, 1) outside the sequence."""
    if step < 0 or step >= length:
        return -1, 1
    symbol = _at(symbols, start + step)
    first = _at(offsets, symbol)
    return first, _at(offsets, symbol + 1) - first


@inline
def _state(states: ndarray, first: int, candidate: int, boundary: int) -> Any:
    return np.uint64(boundary if first < 0 else _at(states, first + candidate))


@kernel
def _most_nodes(first_row: int, stop_row: int, starts: ndarray, symbols: ndarray, offsets: ndarray) -> int:
    most = 0
    for row in range(first_row, stop_row):
        length = starts[row + 1] - starts[row]
        nodes = previous_count = 1
        for step in range(length + 1):
            _, count = _slot(symbols, offsets, starts[row], length, step)
            nodes += count * previous_count
            previous_count = count
        most = max(most, nodes)
    return most


@kernel
def _prune(scores: ndarray, count: int, previous_count: int, beam: int) -> None:
    peaks = np.full(count, LOG_ZERO)
    for node in range(count * previous_count):
        peaks[node // previous_count] = max(peaks[node // previous_count], scores[node])
    for candidate in range(count):
        better = 0
        for other in range(count):
            better += peaks[other] > peaks[candidate]
        if better >= beam:
            scores[candidate * previous_count : (candidate + 1) * previous_count] = LOG_ZERO


@kernel
def _viterbi_rows(
    first_row: int, stop_row: int, starts: ndarray, symbols: ndarray, offsets: ndarray, states: ndarray,
    emissions: ndarray, pairs: ndarray, groups: ndarray, contexts: ndarray, triples: ndarray, beam: int,
    paths: ndarray, scores: ndarray,
) -> None:  # fmt: skip
    size = _most_nodes(first_row, stop_row, starts, symbols, offsets)
    best = np.zeros(size, emissions.dtype)
    context = np.empty(size, np.uint32)
    back = np.empty(size, np.int32)
    real = emissions.dtype.type
    boundary = len(pairs) - 1
    second_order = len(triples) > 0
    for row in range(first_row, stop_row):
        start, length = starts[row], starts[row + 1] - starts[row]
        if length == 0:
            continue
        context[0] = contexts[groups[boundary], groups[boundary]]
        shift = real(0)
        previous_first, previous_count, earlier_count = -1, 1, 1
        previous_base, base = 0, 1
        for step in range(length + 1):
            first, count = _slot(symbols, offsets, start, length, step)
            for previous in range(previous_count):
                previous_state = _state(states, previous_first, previous, boundary)
                previous_group = np.uint64(groups[previous_state])
                sources = previous_base + previous * earlier_count
                arriving, winner = real(LOG_ZERO), 0
                if beam or not second_order:
                    for earlier in range(earlier_count):
                        if _at(best, sources + earlier) > arriving:
                            arriving, winner = _at(best, sources + earlier), earlier
                search = second_order and (not beam or arriving > LOG_ZERO)
                for candidate in range(count):
                    state = _state(states, first, candidate, boundary)
                    group = np.uint64(groups[state])
                    if search:
                        arriving, winner = real(LOG_ZERO), 0
                        for earlier in range(earlier_count):
                            score = _at(best, sources + earlier) + triples[_at(context, sources + earlier), group]
                            winner = earlier if score > arriving else winner
                            arriving = score if score > arriving else arriving
                    emission = real(0) if first < 0 else _at(emissions, first + candidate)
                    node = np.uint64(base + candidate * previous_count + previous)
                    best[node] = arriving + (pairs[previous_state, state] + emission)
                    back[node] = winner
                    context[node] = contexts[previous_group, group]
            stop = base + count * previous_count
            if 0 < beam < count:
                _prune(best[base:stop], count, previous_count, beam)
            if (step + 1) % RECENTRE_EVERY == 0:
                peak = real(LOG_ZERO)
                for index in range(base, stop):
                    peak = max(peak, best[index])
                if math.isfinite(peak):
                    shift += peak
                    for index in range(base, stop):
                        best[index] -= peak
            previous_first, previous_count, earlier_count = first, count, previous_count
            previous_base, base = base, stop

        base, chosen = previous_base, 0
        for previous in range(earlier_count):
            if best[base + previous] > best[base + chosen]:
                chosen = previous
        scores[row] = best[base + chosen] + shift
        possible = best[base + chosen] > LOG_ZERO
        previous = back[base + chosen]
        for step in range(length - 1, -1, -1):
            first, count = _slot(symbols, offsets, start, length, step)
            _, previous_count = _slot(symbols, offsets, start, length, step - 1)
            base -= count * previous_count
            paths[start + step] = _at(states, first + chosen) if possible else -1
            chosen, previous = previous, _at(back, base + chosen * previous_count + previous)


@inline
def _shares(
    forward: ndarray, context: ndarray, triples: ndarray, sources: int, count: int, group: int, shares: ndarray
) -> float:
    """Fill `shares` with the softmax of the edges from `count` nodes into `group`; return their logsumexp."""
    peak = LOG_ZERO
    for edge in range(count):
        score = _at(forward, sources + edge)
        if len(triples):
            score += triples[_at(context, sources + edge), group]
        shares[edge] = score
        peak = max(peak, score)
    if count == 1 or peak == LOG_ZERO:
        for edge in range(count):
            shares[edge] = 1.0
        return peak
    total = 0.0
    for edge in range(count):
        shares[edge] = math.exp(shares[edge] - peak)
        total += shares[edge]
    for edge in range(count):
        shares[edge] /= total
    return peak + math.log(total)


@kernel
def _marginal_rows(
    first_row: int, stop_row: int, starts: ndarray, symbols: ndarray, offsets: ndarray, states: ndarray,
    emissions: ndarray, pairs: ndarray, groups: ndarray, contexts: ndarray, triples: ndarray,
    destinations: ndarray, posteriors: ndarray, log_partition: ndarray,
) -> None:  # fmt: skip
    """Works in float64, which needs no rescaling at any length."""
    size = _most_nodes(first_row, stop_row, starts, symbols, offsets)
    forward, posterior, shares = np.zeros(size), np.empty(size), np.empty(size)
    context = np.empty(size, np.uint32)
    boundary = len(pairs) - 1
    second_order = len(triples) > 0
    for row in range(first_row, stop_row):
        start, length = starts[row], starts[row + 1] - starts[row]
        if length == 0:
            continue
        context[0] = contexts[groups[boundary], groups[boundary]]
        previous_first, previous_count, earlier_count = -1, 1, 1
        previous_base, base = 0, 1
        for step in range(length + 1):
            first, count = _slot(symbols, offsets, start, length, step)
            for previous in range(previous_count):
                previous_state = _state(states, previous_first, previous, boundary)
                sources, arriving = previous_base + previous * earlier_count, 0.0
                for candidate in range(count):
                    state = _state(states, first, candidate, boundary)
                    if second_order or candidate == 0:
                        arriving = _shares(forward, context, triples, sources, earlier_count, groups[state], shares)
                    emission = 0.0 if first < 0 else _at(emissions, first + candidate)
                    node = base + candidate * previous_count + previous
                    forward[node] = arriving + pairs[previous_state, state] + emission
                    context[node] = contexts[groups[previous_state], groups[state]]
                    posterior[node] = 0.0
            previous_base, base = base, base + count * previous_count
            previous_first, previous_count, earlier_count = first, count, previous_count

        base = previous_base
        log_partition[row] = total = _shares(forward, context, triples[:0], base, earlier_count, 0, posterior[base:])
        if total == LOG_ZERO:
            continue
        for step in range(length, 0, -1):
            first, count = _slot(symbols, offsets, start, length, step)
            _, previous_count = _slot(symbols, offsets, start, length, step - 1)
            _, earlier_count = _slot(symbols, offsets, start, length, step - 2)
            previous_base = base - previous_count * earlier_count
            for previous in range(previous_count):
                sources, mass = previous_base + previous * earlier_count, 0.0
                for candidate in range(count):
                    if second_order or candidate == 0:
                        group = groups[_state(states, first, candidate, boundary)]
                        _shares(forward, context, triples, sources, earlier_count, group, shares)
                    share = posterior[base + candidate * previous_count + previous]
                    mass += share
                    if second_order or candidate == count - 1:
                        for earlier in range(earlier_count):
                            posterior[sources + earlier] += (share if second_order else mass) * shares[earlier]
                posteriors[destinations[start + step - 1] + previous] = min(mass, 1.0)
            base = previous_base
