"""Twin of `ops.chain.torch_path.filtering`, in float64. Rows run as rescaled products where that is safe."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.cpu.blocks import live_positions, padded
from torchhmm.ops.chain.cpu.scaled import exponentiate, exponentiate_emissions, make_room, run_forward, set_floors
from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.results import Beliefs
from torchhmm.ops.kernels.arrays import empty
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows, stage, vector_kernel
from torchhmm.ops.numerics import LOG_ZERO

# A term this far below the largest is lost in float64's rounding.
_NEGLIGIBLE = -40.0


class _Arrays(NamedTuple):
    emissions: ndarray
    live: ndarray
    predictions: ndarray
    """[B, K]"""
    beliefs: ndarray
    """[B, T, K]"""
    last_beliefs: ndarray
    """[B, K], as logs."""
    log_likelihoods: ndarray
    """[B]; NaN until the row is done."""


def filter_forward(chain: Chain, log_prediction: Tensor, *, is_max: bool, as_logs: bool) -> Beliefs:
    batch, steps, states = chain.emissions.shape
    arrays = _Arrays(
        emissions=as_array(chain.emissions),
        live=live_on_host(chain.lengths, chain.mask, batch, steps),
        predictions=as_array(log_prediction),
        beliefs=np.zeros((batch, steps, states)),
        last_beliefs=np.zeros((batch, states)),
        log_likelihoods=np.full(batch, math.nan),
    )
    moves = Moves(chain)
    table = as_array(moves.table)
    sizes = arrays.live.sum(1)
    ways = table.shape[-2]
    if chain.is_shared and moves.sources is None and not as_logs:
        run_rows(_scaled_rows, sizes, sizes.sum() * (40 + table.size / 15), arrays, table, np.full(batch, steps))
    sizes = sizes * np.isnan(arrays.log_likelihoods)
    if sizes.any():
        sources = (
            np.arange(states).repeat(states).reshape(-1, states) if moves.sources is None else moves.sources.numpy()
        )
        tables = table if table.ndim == 4 else table[None, None]
        run_rows(_log_rows, sizes, 5 * sizes.sum() * ways * states, arrays, tables, sources, is_max, as_logs)
    arrays.log_likelihoods[~arrays.live.any(1)] = 0
    return Beliefs(from_numpy(arrays.beliefs), from_numpy(arrays.last_beliefs), from_numpy(arrays.log_likelihoods))


@vector_kernel
def _scaled_rows(first_row: int, stop_row: int, arrays: _Arrays, table: ndarray, lengths: ndarray) -> None:
    emissions = arrays.emissions
    states = len(table)
    _, width = padded(states, table)
    factors, work = make_room(emissions)
    table_peak = exponentiate(table, states, states, factors.matrix)
    set_floors(factors, states)
    for state in range(width):
        factors.closing[state] = 1
    for row in range(first_row, stop_row):
        count = live_positions(lengths, arrays.live, row, work.positions)
        if count < 2:
            continue
        opening_peak = exponentiate(arrays.predictions[row], 1, states, factors.opening)
        log_scale = exponentiate_emissions(emissions, row, count, work, opening_peak + (count - 1) * table_peak)
        log_likelihood, is_safe = run_forward(factors, states, count, work, log_scale)
        # The next chunk may need even the least of the last beliefs, so those are taken in log form.
        last = work.positions[count - 1]
        peak = LOG_ZERO
        for state in range(states):
            is_safe = is_safe and work.vector[state] >= factors.floors[state]
            peak = emissions[row, last, state] if emissions[row, last, state] > peak else peak
        if not is_safe:
            continue
        arrays.log_likelihoods[row] = log_likelihood
        for state in range(states):
            arriving = math.log(work.vector[state] * work.scales[count - 1])
            arrays.last_beliefs[row, state] = arriving + (emissions[row, last, state] - peak)
        for step in range(count):
            for state in range(states):
                arrays.beliefs[row, work.positions[step], state] = work.forward[step * width + state]


@kernel
def _log_rows(
    first_row: int, stop_row: int, arrays: _Arrays, tables: ndarray, sources: ndarray, is_max: bool, as_logs: bool
) -> None:
    """`tables` are [B, T - 1, D, K], or [1, 1, D, K] if shared."""
    ways, states = sources.shape
    current = empty(states, np.float64)
    terms = empty(ways, np.float64)
    for row in range(first_row, stop_row):
        if not math.isnan(arrays.log_likelihoods[row]):
            continue
        belief = arrays.last_beliefs[row]
        log_likelihood = 0.0
        has_started = False
        for position in range(arrays.live.shape[1]):
            if not arrays.live[row, position]:
                continue
            table = tables[row % tables.shape[0], (position - 1) % tables.shape[1]]
            for state in range(states):
                for way in range(ways if has_started else 0):
                    terms[way] = belief[sources[way, state]] + table[way, state]
                arriving = _total(terms, is_max) if has_started else arrays.predictions[row, state]
                current[state] = arriving + arrays.emissions[row, position, state]
            evidence = _total(current, is_max)
            log_likelihood += evidence
            for state in range(states):
                belief[state] = current[state] - evidence if evidence != LOG_ZERO else LOG_ZERO
                arrays.beliefs[row, position, state] = belief[state] if as_logs else math.exp(belief[state])
            has_started = True
        arrays.log_likelihoods[row] = log_likelihood


@stage
def _total(terms: ndarray, is_max: bool) -> float:
    peak = LOG_ZERO
    for term in terms:
        peak = term if term > peak or term != term else peak
    if is_max or peak == LOG_ZERO:
        return peak
    total = 0.0
    for term in terms:
        if not term - peak < _NEGLIGIBLE:
            total += math.exp(term - peak)
    return peak + math.log(total)
