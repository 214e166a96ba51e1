"""Twin of `ops.forest`. The lanes of a vector are the grammars."""

import math
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.forest.types import Forest
from torchhmm.ops.kernels.cpu import as_array, inline, kernel, run_rows
from torchhmm.ops.kernels.vectors import exp, fill, load, load_part, maximum, multiply_add, store, store_part

_LANES = 16
_NANOSECONDS_PER_TERM = 1.5

Edges = tuple[ndarray, ndarray, ndarray, ndarray]
"""Parents, lefts, rights and rules."""


def passes(
    forest: Forest,
    table: Tensor,
    inside: Tensor,
    scales: Tensor,
    outside: Tensor,
    posteriors: Tensor,
    counts: Tensor | None,
) -> None:
    edges, first_nodes = tuple(map(as_array, forest[3:])), as_array(forest.first_nodes)
    first_edges = edges[0].searchsorted(np.arange(len(inside)))
    factors, cost = (
        np.empty(posteriors.shape, np.float32),
        _NANOSECONDS_PER_TERM * len(posteriors) * table.shape[1] ** 3,
    )
    tensors = map(as_array, (table, inside, scales, outside, posteriors))
    run_rows(_sentences, np.diff(first_edges[first_nodes]), cost, first_nodes, first_edges, edges, factors, *tensors)
    if counts is not None:
        order = edges[3].argsort(kind="stable")
        firsts = edges[3][order].searchsorted(np.arange(len(table) + 1))
        run_rows(
            _count, np.diff(firsts), cost, firsts, order, edges, factors, *map(as_array, (inside, outside, counts))
        )


@inline
def _get(array: ndarray, row: int, lanes: int) -> Any:
    """Row `row` of an array whose last axis has `lanes` entries."""
    return load_part(array, array, row * lanes, lanes, 0.0)


@inline
def _put(array: ndarray, row: int, lanes: int, values: Any) -> None:
    store_part(array, row * lanes, lanes, values)


@kernel
def _sentences(
    first: int,
    stop: int,
    first_nodes: ndarray,
    first_edges: ndarray,
    edges: Edges,
    factors: ndarray,
    table: ndarray,
    inside: ndarray,
    scales: ndarray,
    outside: ndarray,
    posteriors: ndarray,
) -> None:
    for sentence in range(first, stop):
        nodes = first_nodes[sentence], first_nodes[sentence + 1]
        _inside_pass(nodes, first_edges, edges, factors, table, inside, scales)
        _outside_pass(nodes, first_edges, edges, factors, table, inside, outside, posteriors)


@kernel
def _inside_pass(
    nodes: tuple[int, int],
    first_edges: ndarray,
    edges: Edges,
    factors: ndarray,
    table: ndarray,
    inside: ndarray,
    scales: ndarray,
) -> None:
    (_, lefts, rights, rules), size, lanes, spare = edges, table.shape[1], table.shape[4], len(inside) - 1
    pairs, sums = np.zeros(size * size * _LANES, np.float32), np.zeros((size, _LANES), np.float32)
    for node in range(nodes[0], nodes[1]):
        own = range(first_edges[node], first_edges[node + 1])
        if len(own) == 0:
            continue
        peak = fill(table, -1e30, 1)
        for edge in own:
            peak = maximum(
                _get(scales, lefts[edge], lanes) + _get(scales, spare if rights[edge] < 0 else rights[edge], lanes),
                peak,
            )
        sums[:] = 0
        for edge in own:
            left, right = lefts[edge], spare if rights[edge] < 0 else rights[edge]
            factor = exp(_get(scales, left, lanes) + _get(scales, right, lanes) - peak)
            _put(factors, edge, lanes, factor)
            used = 1 if right == spare else size
            for second in range(used):
                scaled = _get(inside, right * size + second, lanes) * factor
                for first in range(size):
                    store(pairs, (second * size + first) * _LANES, _get(inside, left * size + first, lanes) * scaled)
            for parent in range(size):
                # Two sums hide the latency of the additions.
                even, odd, row = load(sums, parent * _LANES, 1), fill(table, 0.0, 1), rules[edge] * size**3 + parent
                for pair in range(0, used * size - 1, 2):
                    even = multiply_add(_get(table, row + pair * size, lanes), load(pairs, pair * _LANES, 1), even)
                    odd = multiply_add(
                        _get(table, row + (pair + 1) * size, lanes), load(pairs, (pair + 1) * _LANES, 1), odd
                    )
                if size % 2:
                    last = used * size - 1
                    even = multiply_add(_get(table, row + last * size, lanes), load(pairs, last * _LANES, 1), even)
                store(sums, parent * _LANES, even + odd)
        _put(scales, node, lanes, peak)
        for lane in range(lanes):
            total = np.float32(0)
            for parent in range(size):
                total += sums[parent, lane]
            reciprocal = 1 / total if total > 1e-36 else 0
            scales[node, lane] += math.log(total) if reciprocal else -np.inf
            for parent in range(size):
                inside[node, parent, lane] = sums[parent, lane] * reciprocal
            for edge in own:
                factors[edge, lane] *= reciprocal


@kernel
def _outside_pass(
    nodes: tuple[int, int],
    first_edges: ndarray,
    edges: Edges,
    factors: ndarray,
    table: ndarray,
    inside: ndarray,
    outside: ndarray,
    posteriors: ndarray,
) -> None:
    (parents, lefts, rights, rules), size, lanes = edges, table.shape[1], table.shape[4]
    above, to_left = np.zeros(size * _LANES, np.float32), np.zeros(size * _LANES, np.float32)
    for edge in range(first_edges[nodes[1]] - 1, first_edges[nodes[0]] - 1, -1):
        left, right, posterior = lefts[edge], rights[edge], fill(table, 0.0, 1)
        for parent in range(size):
            store(
                above, parent * _LANES, _get(outside, parents[edge] * size + parent, lanes) * _get(factors, edge, lanes)
            )
            store(to_left, parent * _LANES, fill(table, 0.0, 1))
        for second in range(1 if right < 0 else size):
            sibling = fill(table, 1.0, 1) if right < 0 else _get(inside, right * size + second, lanes)
            to_right = fill(table, 0.0, 1)
            for first in range(size):
                below, row = fill(table, 0.0, 1), ((rules[edge] * size + second) * size + first) * size
                for parent in range(size):
                    below = multiply_add(_get(table, row + parent, lanes), load(above, parent * _LANES, 1), below)
                to_right = multiply_add(below, _get(inside, left * size + first, lanes), to_right)
                store(to_left, first * _LANES, multiply_add(below, sibling, load(to_left, first * _LANES, 1)))
            posterior = multiply_add(to_right, sibling, posterior)
            if right >= 0:
                _put(outside, right * size + second, lanes, _get(outside, right * size + second, lanes) + to_right)
        for first in range(size):
            _put(
                outside,
                left * size + first,
                lanes,
                _get(outside, left * size + first, lanes) + load(to_left, first * _LANES, 1),
            )
        _put(posteriors, edge, lanes, posterior)


@kernel
def _count(
    first_rule: int,
    stop_rule: int,
    firsts: ndarray,
    order: ndarray,
    edges: Edges,
    factors: ndarray,
    inside: ndarray,
    outside: ndarray,
    counts: ndarray,
) -> None:
    (parents, lefts, rights, _), size, lanes = edges, counts.shape[1], counts.shape[4]
    sums, above = np.zeros(size**3 * _LANES, np.float32), np.zeros(size * _LANES, np.float32)
    for rule in range(first_rule, stop_rule):
        sums[:] = 0
        for edge in order[firsts[rule] : firsts[rule + 1]]:
            for parent in range(size):
                store(
                    above,
                    parent * _LANES,
                    _get(outside, parents[edge] * size + parent, lanes) * _get(factors, edge, lanes),
                )
            for second in range(1 if rights[edge] < 0 else size):
                sibling = (
                    fill(counts, 1.0, 1) if rights[edge] < 0 else _get(inside, rights[edge] * size + second, lanes)
                )
                for first in range(size):
                    pair, row = (
                        _get(inside, lefts[edge] * size + first, lanes) * sibling,
                        (second * size + first) * size,
                    )
                    for parent in range(size):
                        index = (row + parent) * _LANES
                        store(sums, index, multiply_add(pair, load(above, parent * _LANES, 1), load(sums, index, 1)))
        for index in range(size**3):
            _put(counts, rule * size**3 + index, lanes, load(sums, index * _LANES, 1))


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor) -> tuple[Tensor, Tensor]:
    totals, best = as_array(leaves).copy(), np.full(len(leaves), -1)
    edges = as_array(forest.parents), as_array(forest.lefts), as_array(forest.rights), as_array(forest.rules)
    _best_edges(edges, as_array(scores), totals, best)
    return from_numpy(totals), from_numpy(best)


@kernel
def _best_edges(edges: Edges, scores: ndarray, totals: ndarray, best: ndarray) -> None:
    parents, lefts, rights, _ = edges
    for edge in range(len(parents)):
        total = (totals[lefts[edge]] if rights[edge] < 0 else totals[lefts[edge]] + totals[rights[edge]]) + scores[edge]
        if total > totals[parents[edge]]:
            totals[parents[edge]], best[parents[edge]] = total, edge
