"""Inside-outside, against the likelihood's gradient and against relative frequencies."""

import math
from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import assume, given

from tests.support.examples import examples
from tests.support.grammars import FISH, SENTENCES, grammars, sum_over_trees
from torchhmm import Grammar, Parser
from torchhmm.parsing.grammar.rules import sides_of

few = examples(25)


@pytest.mark.slow
@few
@given(grammar=grammars())
def test_inside_outside_never_lowers_the_likelihood(grammar, backend):
    parser = Parser(grammar)
    assume(any(parser.recognize(SENTENCES[:9])))
    fitted, history, skipped = parser.reestimate(SENTENCES[:9], iterations=4, tolerance=0, backend=backend)
    assert all(after >= before - 1e-9 for before, after in pairwise(history))
    for model, expected in ((parser, history[0]), (fitted, history[-1])):
        scores = [score for score in model.log_prob(SENTENCES[:9]) if score > -math.inf]
        assert (sum(scores), len(scores)) == (pytest.approx(expected), 9 - skipped)


@pytest.mark.slow
@few
@given(grammar=grammars())
def test_an_update_follows_the_likelihoods_gradient(grammar, backend):
    """A rule's expected count is the derivative of the log-likelihood by its log-probability."""
    sentences = [
        words for words, works in zip(SENTENCES[:7], Parser(grammar).recognize(SENTENCES[:7]), strict=True) if works
    ]
    assume(sentences and all(sum_over_trees(grammar, words, rounds=200)[1] for words in sentences))

    def likelihood(index, factor):
        rules = list(grammar.rules)
        rules[index] = rules[index]._replace(prob=rules[index].prob * factor)
        return sum(Parser(Grammar(rules, "S")).log_prob(sentences))

    counts = [(likelihood(index, 1) - likelihood(index, math.exp(-1e-7))) / 1e-7 for index in range(len(grammar.rules))]
    fitted = Parser(grammar).reestimate(sentences, iterations=1, backend=backend).parser.grammar
    for old, new, count in zip(grammar.rules, fitted.rules, counts, strict=True):
        total = sum(uses for rule, uses in zip(grammar.rules, counts, strict=True) if rule.lhs == old.lhs)
        assert new.prob == pytest.approx(count / total if total > 1e-7 else old.prob, abs=1e-4 / min(total or 1, 1))


def test_unambiguous_sentences_give_relative_frequencies():
    parser = Parser(Grammar.from_string(FISH))
    sentences = [["people", "fish", "tanks"], ["rods", "tanks", "tanks"]]
    seen = Counter(sides_of(node) for parse in parser.parse(sentences) for node, _, _ in parse.tree.spans())
    fitted = parser.reestimate(sentences).parser.grammar
    for rule in (rule for rule in fitted.rules if rule.lhs in ("N", "V", "NP")):
        assert rule.prob == pytest.approx(
            seen[rule.lhs, rule.rhs] / sum(uses for (lhs, _), uses in seen.items() if lhs == rule.lhs)
        )
