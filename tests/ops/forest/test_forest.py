"""Latent forests against autograd, and their best edges against a plain loop."""

import math

import pytest
import torch

from tests.ops.chart.test_chart import pruned
from torchhmm.ops.forest import Leaves, best_edges, forest_posteriors


def edges_of(forest):
    return torch.stack([forest.parents, forest.lefts, forest.rights, forest.rules], 1).tolist()


@pytest.mark.parametrize(("size", "grammars"), [(1, 1), (2, 3), (3, 16)])
def test_a_latent_forest_against_autograd(size, grammars, backend):
    torch.manual_seed(0)
    forest = pruned(backend, 1e-3)
    nodes = torch.tensor([node for node, level in enumerate(forest.levels.tolist()) if level == 2])
    table = torch.rand(int(forest.rules.max()) + 1, size, size, size, grammars, dtype=torch.float64, requires_grad=True)
    scores = (torch.randn(len(nodes), size, grammars, dtype=torch.float64) - 30).requires_grad_()
    bonus = torch.zeros(len(forest.rules), grammars, dtype=torch.float64, requires_grad=True)
    inside = dict(zip(nodes.tolist(), scores.exp(), strict=True))
    nothing = torch.zeros(size, grammars, dtype=torch.float64)
    inside[-1] = nothing.index_fill(0, torch.tensor(0), 1)
    for edge, (parent, left, right, rule) in enumerate(edges_of(forest)):
        term = torch.einsum("cbag,bg,cg->ag", table[rule], inside.get(left, nothing), inside.get(right, nothing))
        inside[parent] = inside.get(parent, 0) + term * bonus[edge].exp()
    totals = torch.stack([inside[root].mean(0).log() for root in forest.roots.tolist()])
    of_table, of_leaves, of_edges = torch.autograd.grad(totals.sum(), [table, scores, bonus])

    leaves = Leaves(nodes=nodes, scores=scores.detach().float())
    posteriors = forest_posteriors(forest, table.detach().float(), leaves, count=True, backend=backend)
    for actual, expected in (
        (posteriors.log_partition, totals),
        (posteriors.nodes[nodes], of_leaves),
        (posteriors.edges, of_edges),
        (posteriors.counts, of_table * table),
    ):
        torch.testing.assert_close(actual.double(), expected.detach(), atol=1e-4, rtol=1e-3)


def test_the_best_edges_of_a_forest(backend):
    forest = pruned(backend, 1e-4)
    scores = torch.randint(-2, 1, forest.rules.shape, generator=torch.Generator().manual_seed(0)).float()
    leaves = torch.where(forest.levels == 2, 0.0, -math.inf)
    totals = [*leaves.tolist(), 0]
    best = [-1] * len(leaves)
    for edge, (parent, left, right, _) in enumerate(edges_of(forest)):
        total = totals[left] + totals[right] + scores[edge].item()
        if total > totals[parent]:
            totals[parent] = total
            best[parent] = edge
    actual = best_edges(forest, scores, leaves, backend=backend)
    assert actual.totals.tolist() == totals[:-1]
    assert actual.edges.tolist() == best
