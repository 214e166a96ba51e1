"""The quick forms of the torch path, against the plain recurrence, on random grammars."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchhmm import Grammar, Parser
from torchhmm.ops.chart import best_derivations, chart_posteriors, log_totals, max_chart
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.chart.torch_path import best, cells, recurrence
from torchhmm.ops.chart.types import ChartRules, Weights, Words
from torchhmm.ops.semirings import Max

# Symbols 0 to 3 cover words, 4 to 8 have binary rules, and the rest have unary ones.
SYMBOLS = 12


def random_problem(seed, spread):
    """Log scores lie up to `spread` below 0."""
    chance = np.random.default_rng(seed)
    binary = np.argwhere(chance.random((5, SYMBOLS, SYMBOLS)) < chance.choice([0, 0.03, 0.1, 0.9])) + np.array(
        [4, 0, 0]
    )
    unary = np.argwhere(chance.random((3, 9)) < chance.choice([0, 0.4])) + np.array([9, 0])
    lengths = chance.integers(1, 9, 4)
    positions, symbols = np.nonzero(chance.random((lengths.sum(), 5)) < 0.6)

    def scores(count):
        drawn = -spread * chance.random(count)
        return torch.from_numpy(np.where(chance.random(count) < 0.05, -np.inf, drawn))

    rules = ChartRules(SYMBOLS, int(chance.choice([4, 9])), binary, unary)
    return (
        rules,
        Weights(scores(len(binary)), scores(len(unary))),
        Words(lengths, positions, symbols, scores(len(symbols))),
    )


problems = st.builds(random_problem, st.integers(0, 9999), st.sampled_from([0, 3, 60, 400, 3000]))
quick = settings(max_examples=40, deadline=None, derandomize=True)


@pytest.mark.slow
@quick
@given(problems)
def test_rescaled_sums_are_those_of_the_log_form_at_any_range(problem):
    expected = recurrence.inside_outside(*problem)
    assert_close(chart_posteriors(*problem, backend="torch"), expected, atol=1e-9, rtol=1e-9)
    assert_close(log_totals(*problem, backend="torch"), expected.log_partition, atol=1e-9, rtol=1e-12)


@pytest.mark.slow
@quick
@given(st.builds(random_problem, st.integers(0, 9999), st.sampled_from([0, 3, 20])))
def test_rough_posteriors_are_close(problem):
    expected = recurrence.inside_outside(*problem)
    rough = chart_posteriors(*problem, count=False, rough=True, backend="torch")
    assert rough.marginals.dtype == torch.float32
    assert_close(rough.log_partition, expected.log_partition, atol=1e-4, rtol=0)
    assert_close(rough.marginals.double(), expected.marginals, atol=1e-5, rtol=0)


@pytest.mark.slow
@quick
@given(problems)
def test_the_best_scores_are_the_recurrences_to_the_last_bit(problem):
    rules, weights, words = problem
    assert torch.equal(max_chart(*problem, backend="torch"), recurrence.Recurrence(Max(), rules, words).fill(weights))


@pytest.mark.slow
@quick
@given(problems)
def test_trees_and_pruned_edges_are_the_kernels_in_pieces_of_any_size(problem):
    pytest.importorskip("numba")
    posteriors = recurrence.inside_outside(*problem)
    expected = best_derivations(*problem, backend="fused"), prune(*problem, posteriors, 1.1e-3, backend="fused")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "_CPU_CELLS", 900)
        patch.setattr(best, "_CPU_CHART_CELLS", 300)
        actual = best_derivations(*problem, backend="torch"), prune(*problem, posteriors, 1.1e-3, backend="torch")
    assert_close(actual, expected, atol=0, rtol=0)


def test_only_the_sentence_that_underflows_is_summed_again(monkeypatch):
    """Over each half, X and Y are too unlikely for float64 beside A and B, and yet they make the only parse."""
    text = "S -> X Y [0.5] | 'c' [0.5]\nA -> 'a' A [0.5] | 'a' [0.5]\nB -> 'b' B [0.5] | 'b' [0.5]\n"
    text += "X -> 'a' X [1e-40] | 'a' [1.0]\nY -> 'b' Y [1e-40] | 'b' [1.0]"
    redone = []
    make = recurrence.Recurrence
    monkeypatch.setattr(
        recurrence, "Recurrence", lambda *given: redone.append(given[2].lengths.tolist()) or make(*given)
    )
    log_probs = Parser(Grammar.from_string(text)).log_prob([["c"], ["a"] * 11 + ["b"] * 11], backend="torch")
    assert log_probs == pytest.approx([np.log(0.5), np.log(0.5) + 20 * np.log(1e-40)])
    assert redone == [[22]]
