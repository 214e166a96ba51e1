"""Lists the edges between the nodes that survive pruning."""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chart.cpu.workspace import first_span
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import CHILD, EDGE_COLUMNS, LEFT, RIGHT, ChartRules, KeptNodes, RuleArrays, Weights
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows

_NANOSECONDS_PER_SPLIT = 100.0


def list_edges(rules: ChartRules, weights: Weights, spans: Spans, nodes: KeptNodes) -> Tensor:
    """[E, 4]: parent, left child, right child and rule; sorted by parent, then split point, then rule."""
    widths = as_array(nodes.places[:, 2])
    pieces = run_rows(
        _edges_of_nodes,
        widths,
        _NANOSECONDS_PER_SPLIT * widths.sum(),
        rules.arrays,
        spans.lengths,
        spans.firsts,
        as_array(weights.binary),
        as_array(weights.unary),
        as_array(nodes.places),
        as_array(nodes.numbers),
        as_array(nodes.scores),
        as_array(nodes.thresholds),
    )
    return from_numpy(np.concatenate(pieces))


@kernel
def _edges_of_nodes(
    first: int,
    stop: int,
    rules: RuleArrays,
    lengths: ndarray,
    first_spans: ndarray,
    binary_weights: ndarray,
    unary_weights: ndarray,
    places: ndarray,
    numbers: ndarray,
    scores: ndarray,
    thresholds: ndarray,
) -> ndarray:
    # Numba learns the type of an empty list from this comprehension.
    edges: list[tuple[int, int | np.int64, int | np.int64, int]] = [(0, 0, 0, 0) for _ in range(0)]
    for node in range(first, stop):
        sentence = places[node, 0]
        start = places[node, 1]
        width = places[node, 2]
        symbol = places[node, 3]
        length = lengths[sentence]
        base = first_spans[sentence] + start
        for rule in range(rules.first_unary[symbol], rules.first_unary[symbol + 1]):
            child = np.int64(numbers[base + first_span(length, width), rules.unary[rule, CHILD]])
            if child >= 0 and scores[child] + unary_weights[rule] > thresholds[node]:
                edges.append((node, child, -1, len(binary_weights) + rule))
        for split in range(1, width):
            left_span = base + first_span(length, split)
            right_span = base + first_span(length, width - split) + split
            for rule in range(rules.first_binary[symbol], rules.first_binary[symbol + 1]):
                left = np.int64(numbers[left_span, rules.binary[rule, LEFT]])
                right = np.int64(numbers[right_span, rules.binary[rule, RIGHT]])
                has_children = (left | right) >= 0  # one branch tests both signs
                if has_children and scores[left] + scores[right] + binary_weights[rule] > thresholds[node]:
                    edges.append((node, left, right, rule))
    table = np.empty((len(edges), EDGE_COLUMNS), np.int64)
    for index, edge in enumerate(edges):
        table[index, 0], table[index, 1], table[index, 2], table[index, 3] = edge
    return table
