"""The inside and outside passes over a forest, and the rules' counts. The torch path is `forest.torch_path`.

The last axis of every score array runs over the G grammars, and one vector holds that whole axis. So each
instruction serves all the grammars. `size` is K, the number of sub-symbols.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.forest.types import Forest, ForestScores
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows, stage
from torchhmm.ops.kernels.vectors import Vector, exp, fill, load, load_part, maximum, multiply_add, store, store_part

# The float32 numbers in one vector.
_LANES = 16
_NANOSECONDS_PER_TERM = 1.5
# A finite start for the search for a node's greatest scale: -inf minus -inf would be NaN.
_LEAST_SCALE = -1e30
# A node whose scaled total is below this counts as impossible, since the reciprocal could overflow.
_LEAST_TOTAL = 1e-36


class _ForestArrays(NamedTuple):
    """A `Forest`'s edges, the rule table and the `ForestScores`, as the kernels take them."""

    first_edges: ndarray
    """[V + 1]: each node's first edge."""
    parents: ndarray
    lefts: ndarray
    rights: ndarray
    rules: ndarray
    table: ndarray
    inside: ndarray
    scales: ndarray
    outside: ndarray
    edge_posteriors: ndarray
    factors: ndarray
    """[E, G]: each edge's children's scales over its parent's. The inside pass fills them in."""


def inside_outside(forest: Forest, table: Tensor, scores: ForestScores) -> None:
    """Fills in `scores`."""
    parents = as_array(forest.parents)
    arrays = _ForestArrays(
        first_edges=parents.searchsorted(np.arange(len(scores.inside))),
        parents=parents,
        lefts=as_array(forest.lefts),
        rights=as_array(forest.rights),
        rules=as_array(forest.rules),
        table=as_array(table),
        inside=as_array(scores.inside),
        scales=as_array(scores.scales),
        outside=as_array(scores.outside),
        edge_posteriors=as_array(scores.edge_posteriors),
        factors=np.empty(scores.edge_posteriors.shape, np.float32),
    )
    nanoseconds = _NANOSECONDS_PER_TERM * len(parents) * table.shape[1] ** 3
    first_nodes = as_array(forest.first_nodes)
    edges_per_sentence = np.diff(arrays.first_edges[first_nodes])
    run_rows(_score_sentences, edges_per_sentence, nanoseconds, first_nodes, arrays)
    if scores.counts is not None:
        # The threads share out the rules, so that no two of them add to one count.
        edges_by_rule = arrays.rules.argsort(kind="stable")
        first_of_rule = arrays.rules[edges_by_rule].searchsorted(np.arange(len(table) + 1))
        counts = as_array(scores.counts)
        run_rows(_count_rules, np.diff(first_of_rule), nanoseconds, first_of_rule, edges_by_rule, arrays, counts)


@stage
def _get(array: ndarray, row: int, grammars: int) -> Vector:
    """Row `row` of an array, with all but its last axis flattened."""
    return load_part(array, array, row * grammars, grammars, 0.0)


@stage
def _put(array: ndarray, row: int, grammars: int, vector: Vector) -> None:
    store_part(array, row * grammars, grammars, vector)


@kernel
def _score_sentences(first: int, stop: int, first_nodes: ndarray, arrays: _ForestArrays) -> None:
    for sentence in range(first, stop):
        _inside_pass(first_nodes[sentence], first_nodes[sentence + 1], arrays)
        _outside_pass(first_nodes[sentence], first_nodes[sentence + 1], arrays)


@kernel
def _inside_pass(first_node: int, stop_node: int, arrays: _ForestArrays) -> None:
    scales = arrays.scales
    size = arrays.table.shape[1]
    grammars = arrays.table.shape[4]
    spare_node = len(scales) - 1
    pairs = np.zeros(size * size * _LANES, np.float32)
    sums = np.zeros((size, _LANES), np.float32)
    for node in range(first_node, stop_node):
        first_edge = arrays.first_edges[node]
        stop_edge = arrays.first_edges[node + 1]
        if first_edge == stop_edge:
            continue
        # The node starts with the greatest scale among its edges.
        peak = fill(scales, _LEAST_SCALE)
        for edge in range(first_edge, stop_edge):
            right = spare_node if arrays.rights[edge] < 0 else arrays.rights[edge]
            peak = maximum(_get(scales, arrays.lefts[edge], grammars) + _get(scales, right, grammars), peak)
        sums[:] = 0
        for edge in range(first_edge, stop_edge):
            left = arrays.lefts[edge]
            right = spare_node if arrays.rights[edge] < 0 else arrays.rights[edge]
            factor = exp(_get(scales, left, grammars) + _get(scales, right, grammars) - peak)
            _put(arrays.factors, edge, grammars, factor)
            right_size = 1 if right == spare_node else size
            _multiply_children(arrays.inside, left, right, right_size, factor, pairs)
            _apply_rule(arrays.table, arrays.rules[edge], pairs, right_size * size, sums)
        _put(scales, node, grammars, peak)
        _normalise(sums, node, first_edge, stop_edge, arrays.inside, scales, arrays.factors)


@stage
def _multiply_children(inside: ndarray, left: int, right: int, right_size: int, factor: Vector, pairs: ndarray) -> None:
    """Fills in `pairs`: for each sub-symbol of the right child and of the left, their inside shares times `factor`."""
    _, size, grammars = inside.shape
    for right_sub in range(right_size):
        scaled = _get(inside, right * size + right_sub, grammars) * factor
        for left_sub in range(size):
            store(
                pairs, (right_sub * size + left_sub) * _LANES, _get(inside, left * size + left_sub, grammars) * scaled
            )


@stage
def _apply_rule(table: ndarray, rule: int, pairs: ndarray, pair_count: int, sums: ndarray) -> None:
    """Adds the `pairs`, times the rule's probabilities, to the [K, lanes] `sums` of the parent's sub-symbols."""
    size = table.shape[1]
    grammars = table.shape[4]
    for parent_sub in range(size):
        row = rule * size**3 + parent_sub
        # Two sums hide the latency of the additions.
        even = load(sums, parent_sub * _LANES)
        odd = fill(table, 0.0)
        for pair in range(0, pair_count - 1, 2):
            even = multiply_add(_get(table, row + pair * size, grammars), load(pairs, pair * _LANES), even)
            odd = multiply_add(_get(table, row + (pair + 1) * size, grammars), load(pairs, (pair + 1) * _LANES), odd)
        if size % 2:
            last = pair_count - 1
            even = multiply_add(_get(table, row + last * size, grammars), load(pairs, last * _LANES), even)
        store(sums, parent_sub * _LANES, even + odd)


@stage
def _normalise(
    sums: ndarray, node: int, first_edge: int, stop_edge: int, inside: ndarray, scales: ndarray, factors: ndarray
) -> None:
    """Turns a node's `sums` into its inside shares, and moves their total into its scale and its edges' factors."""
    _, size, grammars = inside.shape
    for grammar in range(grammars):
        total = np.float32(0)
        for sub_symbol in range(size):
            total += sums[sub_symbol, grammar]
        reciprocal = 1 / total if total > _LEAST_TOTAL else 0
        scales[node, grammar] += math.log(total) if reciprocal != 0 else -np.inf
        for sub_symbol in range(size):
            inside[node, sub_symbol, grammar] = sums[sub_symbol, grammar] * reciprocal
        for edge in range(first_edge, stop_edge):
            factors[edge, grammar] *= reciprocal


@stage
def _load_above(outside: ndarray, factors: ndarray, parent: int, edge: int, above: ndarray) -> None:
    """Fills in `above`: what each of the parent's sub-symbols hands down an edge."""
    _, size, grammars = outside.shape
    factor = _get(factors, edge, grammars)
    for parent_sub in range(size):
        store(above, parent_sub * _LANES, _get(outside, parent * size + parent_sub, grammars) * factor)


@stage
def _add_to_row(array: ndarray, row: int, grammars: int, vector: Vector) -> None:
    _put(array, row, grammars, _get(array, row, grammars) + vector)


@kernel
def _outside_pass(first_node: int, stop_node: int, arrays: _ForestArrays) -> None:
    table = arrays.table
    inside = arrays.inside
    outside = arrays.outside
    _, size, grammars = inside.shape
    above = np.zeros(size * _LANES, np.float32)
    to_left = np.zeros(size * _LANES, np.float32)
    for edge in range(arrays.first_edges[stop_node] - 1, arrays.first_edges[first_node] - 1, -1):
        left = arrays.lefts[edge]
        right = arrays.rights[edge]
        _load_above(outside, arrays.factors, arrays.parents[edge], edge, above)
        for left_sub in range(size):
            store(to_left, left_sub * _LANES, fill(table, 0.0))
        posterior = fill(table, 0.0)
        right_size = 1 if right < 0 else size
        for right_sub in range(right_size):
            right_inside = fill(table, 1.0) if right < 0 else _get(inside, right * size + right_sub, grammars)
            to_right = fill(table, 0.0)
            for left_sub in range(size):
                row = ((arrays.rules[edge] * size + right_sub) * size + left_sub) * size
                to_pair = fill(table, 0.0)
                for parent_sub in range(size):
                    probability = _get(table, row + parent_sub, grammars)
                    to_pair = multiply_add(probability, load(above, parent_sub * _LANES), to_pair)
                to_right = multiply_add(to_pair, _get(inside, left * size + left_sub, grammars), to_right)
                at_left = left_sub * _LANES
                store(to_left, at_left, multiply_add(to_pair, right_inside, load(to_left, at_left)))
            posterior = multiply_add(to_right, right_inside, posterior)
            if right >= 0:
                _add_to_row(outside, right * size + right_sub, grammars, to_right)
        for left_sub in range(size):
            _add_to_row(outside, left * size + left_sub, grammars, load(to_left, left_sub * _LANES))
        _put(arrays.edge_posteriors, edge, grammars, posterior)


@kernel
def _count_rules(
    first_rule: int,
    stop_rule: int,
    first_of_rule: ndarray,
    edges_by_rule: ndarray,
    arrays: _ForestArrays,
    counts: ndarray,
) -> None:
    inside = arrays.inside
    _, size, grammars = inside.shape
    sums = np.zeros(size**3 * _LANES, np.float32)
    above = np.zeros(size * _LANES, np.float32)
    for rule in range(first_rule, stop_rule):
        sums[:] = 0
        for edge in edges_by_rule[first_of_rule[rule] : first_of_rule[rule + 1]]:
            left = arrays.lefts[edge]
            right = arrays.rights[edge]
            _load_above(arrays.outside, arrays.factors, arrays.parents[edge], edge, above)
            right_size = 1 if right < 0 else size
            for right_sub in range(right_size):
                right_inside = fill(inside, 1.0) if right < 0 else _get(inside, right * size + right_sub, grammars)
                for left_sub in range(size):
                    pair = _get(inside, left * size + left_sub, grammars) * right_inside
                    row = (right_sub * size + left_sub) * size
                    for parent_sub in range(size):
                        at = (row + parent_sub) * _LANES
                        store(sums, at, multiply_add(pair, load(above, parent_sub * _LANES), load(sums, at)))
        for row in range(size**3):
            _put(counts, rule * size**3 + row, grammars, load(sums, row * _LANES))
