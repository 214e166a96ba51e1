"""What the parser's tests do not reach: other semirings, other devices, and pruning on both backends."""

import math

import pytest
import torch

from tests.support.grammars import FISH, FISH_SENTENCE, TREEBANK
from tests.support.oracles import CallCounter
from torchhmm import Grammar, Parser, Tree, semirings
from torchhmm.ops.chart import best_derivations, chart_posteriors, chart_sum
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.chart.types import Weights
from torchhmm.parsing.trees.treebank import cleaned


def chart_inputs(parser, sentences):
    return parser._model.compiled.rules, parser._model.weights(best=False), parser._model.lexicalise(sentences)[0]


def test_the_chains_semirings_serve_the_chart():
    inputs = chart_inputs(Parser(Grammar.from_string(FISH)), [FISH_SENTENCE, ["with"]])
    chances = [0.0008232, 0.00024696]
    assert chart_sum(semirings.Count(), *inputs).tolist() == [2, 0]
    assert chart_sum(semirings.KBest(3), *inputs).exp().tolist() == [pytest.approx([*chances, 0]), [0, 0, 0]]
    entropy = -sum(chance / sum(chances) * math.log(chance / sum(chances)) for chance in chances)
    assert chart_sum(semirings.Entropy(), *inputs).tolist() == pytest.approx([entropy, 0])


@pytest.mark.slow
@pytest.mark.parametrize("function", [best_derivations, chart_posteriors])
def test_no_value_is_read_and_no_loop_runs_over_sentences(function):
    counts = []
    for copies in (2, 20):
        rules, weights, words = chart_inputs(Parser(Grammar.from_string(FISH)), [FISH_SENTENCE] * copies)
        weights = Weights(binary=weights.binary.to("meta"), unary=weights.unary.to("meta"))
        words = words._replace(scores=words.scores.to("meta"))
        with CallCounter() as counter:
            assert function(rules, weights, words)[0].shape == (copies,)
        counts.append(counter.calls)
    assert counts[0] == counts[1]


def pruned(backend, least):
    parser = Parser.fit(TREEBANK, substates=1)
    rules, weights, words = chart_inputs(parser, [cleaned(Tree.from_string(text)).words() for text in TREEBANK[2:5]])
    return prune(
        rules, weights, words, chart_posteriors(rules, weights, words, backend=backend), least, backend=backend
    ).forest


def test_pruning_keeps_the_same_edges_on_both_backends():
    pytest.importorskip("numba")
    assert all(map(torch.equal, pruned("torch", 1e-4), pruned("fused", 1e-4)))
    assert 0 < len(pruned("fused", 1e-2).rules) < len(pruned("fused", 1e-4).rules)
