"""Twin of the listing of edges in `ops.chart.pruning`."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chart.cpu.fill import first_span
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import ChartRules, RuleArrays, Weights
from torchhmm.ops.kernels.cpu import as_array, kernel, run_rows


def list_edges(
    rules: ChartRules, weights: Weights, spans: Spans, nodes: Tensor, numbers: Tensor, scores: Tensor, bars: Tensor
) -> Tensor:
    widths = as_array(nodes[:, 2])
    tensors = map(as_array, (*weights, nodes, numbers, scores, bars))
    return from_numpy(
        np.concatenate(
            run_rows(_rows, widths, 100.0 * widths.sum(), rules.arrays, spans.lengths, spans.firsts, *tensors)
        )
    )


@kernel
def _rows(
    first: int,
    stop: int,
    rules: RuleArrays,
    lengths: ndarray,
    first_spans: ndarray,
    binary: ndarray,
    unary: ndarray,
    nodes: ndarray,
    numbers: ndarray,
    scores: ndarray,
    bars: ndarray,
) -> ndarray:
    found: list[tuple[int, Any, Any, int]] = [(0, 0, 0, 0) for _ in range(0)]
    for node in range(first, stop):
        sentence, start, width, symbol = nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3]
        length, base = lengths[sentence], first_spans[sentence] + start
        for rule in range(rules.first_unary[symbol], rules.first_unary[symbol + 1]):
            child = np.int64(numbers[base + first_span(length, width), rules.unary[rule, 1]])
            if child >= 0 and scores[child] + unary[rule] > bars[node]:
                found.append((node, child, -1, len(binary) + rule))
        for split in range(1, width):
            left_span, right_span = base + first_span(length, split), base + first_span(length, width - split) + split
            for rule in range(rules.first_binary[symbol], rules.first_binary[symbol + 1]):
                left = np.int64(numbers[left_span, rules.binary[rule, 1]])
                right = np.int64(numbers[right_span, rules.binary[rule, 2]])
                if (left | right) >= 0 and scores[left] + scores[right] + binary[rule] > bars[node]:
                    found.append((node, left, right, rule))
    edges = np.empty((len(found), 4), np.int64)
    for index, edge in enumerate(found):
        edges[index, 0], edges[index, 1], edges[index, 2], edges[index, 3] = edge
    return edges
