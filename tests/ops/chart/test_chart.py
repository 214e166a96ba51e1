"""What the parser's tests do not reach: other semirings, other devices, and latent forests against autograd."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.grammars import FISH, FISH_SENTENCE, TREEBANK
from torchhmm import Grammar, Parser, Tree, semirings
from torchhmm.ops.chart import best_derivations, chart_posteriors, chart_sum
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.chart.types import Weights
from torchhmm.ops.forest import Leaves, best_edges, forest_posteriors
from torchhmm.parsing.trees.treebank import cleaned


def chart_inputs(parser, sentences):
    return parser._model.compiled.rules, parser._model.weights(best=False), parser._model.lexicalise(sentences)[0]


def test_the_chains_semirings_serve_the_chart():
    inputs, chances = (
        chart_inputs(Parser(Grammar.from_string(FISH)), [FISH_SENTENCE, ["with"]]),
        [0.0008232, 0.00024696],
    )
    assert chart_sum(semirings.Count(), *inputs).tolist() == [2, 0]
    assert chart_sum(semirings.KBest(3), *inputs).exp().tolist() == [pytest.approx([*chances, 0]), [0, 0, 0]]
    entropy = -sum(own / sum(chances) * math.log(own / sum(chances)) for own in chances)
    assert chart_sum(semirings.Entropy(), *inputs).tolist() == pytest.approx([entropy, 0])


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.count += 1
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("function", [best_derivations, chart_posteriors])
def test_no_value_is_read_and_no_loop_runs_over_sentences(function):
    counts = []
    for copies in (2, 20):
        rules, weights, words = chart_inputs(Parser(Grammar.from_string(FISH)), [FISH_SENTENCE] * copies)
        inputs = rules, Weights(*(own.to("meta") for own in weights)), words._replace(scores=words.scores.to("meta"))
        with Calls() as calls:
            assert function(*inputs)[0].shape == (copies,)
        counts.append(calls.count)
    assert counts[0] == counts[1]


def pruned(backend, least):
    parser = Parser.fit(TREEBANK, substates=1)
    rules, weights, words = chart_inputs(parser, [cleaned(Tree.from_string(text)).words() for text in TREEBANK[2:5]])
    return prune(
        rules, weights, words.lengths, chart_posteriors(rules, weights, words, backend=backend), least, backend=backend
    ).forest


def test_pruning_keeps_the_same_edges_on_both_backends():
    pytest.importorskip("numba")
    assert all(map(torch.equal, pruned("torch", 1e-4), pruned("fused", 1e-4)))
    assert 0 < len(pruned("fused", 1e-2).rules) < len(pruned("fused", 1e-4).rules)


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
    for edge, (parent, left, right, rule) in enumerate(torch.stack(forest[3:], 1).tolist()):
        term = torch.einsum("cbag,bg,cg->ag", table[rule], inside.get(left, nothing), inside.get(right, nothing))
        inside[parent] = inside.get(parent, 0) + term * bonus[edge].exp()
    totals = torch.stack([inside[root].mean(0).log() for root in forest.roots.tolist()])
    of_table, of_leaves, of_edges = torch.autograd.grad(totals.sum(), [table, scores, bonus])

    found = forest_posteriors(
        forest, table.detach().float(), Leaves(nodes, scores.detach().float()), count=True, backend=backend
    )
    expected = totals, of_leaves, of_edges, of_table * table
    for ours, theirs in zip(
        (found.log_partition, found.nodes[nodes], found.edges, found.counts), expected, strict=True
    ):
        torch.testing.assert_close(ours.double(), theirs.detach(), atol=1e-4, rtol=1e-3)


def test_the_best_edges_of_a_forest(backend):
    forest = pruned(backend, 1e-4)
    scores = torch.randint(-2, 1, forest.rules.shape, generator=torch.Generator().manual_seed(0)).float()
    leaves = torch.where(forest.levels == 2, 0.0, -math.inf)
    totals, best = [*leaves.tolist(), 0], [-1] * len(leaves)
    for edge, (parent, left, right, _) in enumerate(torch.stack(forest[3:], 1).tolist()):
        if (total := totals[left] + totals[right] + scores[edge].item()) > totals[parent]:
            totals[parent], best[parent] = total, edge
    assert [own.tolist() for own in best_edges(forest, scores, leaves, backend=backend)] == [totals[:-1], best]
