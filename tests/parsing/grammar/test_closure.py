"""The sums over chains of links, against a matrix inverse and against counts worked out by hand."""

import numpy as np
import pytest

from torchhmm.ops.semirings import Log, Max
from torchhmm.parsing.grammar.closure import INFINITE, LinkGraph, close_counts, close_scores

# A and B form a cycle, B has two links to C, and the fourth symbol has no links.
GRAPH = LinkGraph(parent_names="ABC", symbol_count=4, cells=[(0, 1), (1, 0), (1, 2), (1, 2), (2, 3)])
PROBS = [0.5, 0.4, 0.1, 0.2, 0.9]


def test_totals_are_the_geometric_series_of_the_links():
    links = np.zeros((4, 4))
    for cell, prob in zip(GRAPH.cells, PROBS, strict=True):
        links[cell] += prob
    totals = np.exp(close_scores(Log(), GRAPH, np.log(PROBS)))
    assert totals == pytest.approx(np.linalg.inv(np.eye(4) - links)[:3])


def test_the_best_chain_takes_no_cycle():
    best = np.exp(close_scores(Max(), GRAPH, np.log(PROBS)))
    assert best == pytest.approx(np.array([[1, 0.5, 0.1, 0.09], [0.4, 1, 0.2, 0.18], [0, 0, 1, 0.9]]))


def test_counts_are_exact_and_infinite_only_through_a_cycle():
    large = 10**30 + 1
    counts = close_counts(GRAPH, [1, 1, 1, 1, large])
    assert counts.tolist() == [[INFINITE] * 4, [INFINITE] * 4, [0, 0, 1, large]]
