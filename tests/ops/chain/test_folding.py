"""Long rows on the torch path: the plain recurrence's answers, in far fewer operator calls."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhmm
from tests.support import toy
from tests.support.devices import Engine
from tests.support.examples import examples
from tests.support.oracles import CallCounter, random_scores
from torchhmm import Banded
from torchhmm.nn import HMM, Gaussian
from torchhmm.ops.chain.torch_path import folding, scan
from torchhmm.ops.lattice.torch_path import layout, posteriors

TORCH = Engine(backend="torch")


def step_by_step(function, *arguments, **keywords):
    with pytest.MonkeyPatch.context() as patch:
        for module in (folding, layout):
            patch.setattr(module, "LONG_ROW", 10**9)
        return TORCH(function, *arguments, **keywords)


def calls_of(function, *arguments):
    with CallCounter() as counter:
        TORCH(function, *arguments)
    return counter.calls


@st.composite
def long_chains(draw):
    """With a short row and an empty one, and lengths on either side of a whole number of pieces."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    style = draw(st.sampled_from(["plain", "ties", "sparse", "wide"]))
    lengths = torch.tensor([draw(st.sampled_from([512, 513, 514, 640, 641])), 9, 700, 0])
    emissions = random_scores(generator, "plain" if style == "sparse" else style, 4, 700, 5).nan_to_num(neginf=-9)
    table = draw(st.sampled_from([(5, 5), (5, 5), (4, 699, 5, 5), (5, 2), (4, 5, 3)]))
    transitions = random_scores(generator, style, *table)
    mask = torch.ones(4, 700, dtype=torch.bool)
    mask[2] = torch.rand(700, generator=generator) < 0.9
    emissions[~mask] = math.nan
    if spoiler := draw(st.sampled_from([0, 0, 0, -math.inf])):
        emissions[0, 300] = spoiler
    return {
        "emissions": emissions,
        "transitions": transitions if table[-1] == 5 else Banded(transitions, 2 - table[-1]),
        "lengths": lengths,
        "mask": mask,
        "start": torch.randn(5, generator=generator),
        "end": torch.randn(5, generator=generator),
    }


@examples(30)
@given(chain=long_chains(), can_scan=st.booleans())
@pytest.mark.slow
def test_long_chains_have_the_plain_recurrences_answers(chain, can_scan):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "_MAX_CELLS", scan._MAX_CELLS if can_scan else 0)
        check_long_chain(chain)


def check_long_chain(chain):
    best = TORCH(torchhmm.viterbi, **chain)
    expected = step_by_step(torchhmm.viterbi, **chain)
    assert torch.equal(best.paths, expected.paths)
    assert_close(best.scores, expected.scores, rtol=1e-5, atol=1e-3)
    expected = step_by_step(torchhmm.forward_backward, **chain)
    assert_close(TORCH(torchhmm.forward_backward, **chain), expected, rtol=1e-4, atol=2e-5)

    table = chain["transitions"]
    leaves = [scores.requires_grad_() for scores in (chain["emissions"], getattr(table, "scores", table), chain["end"])]
    totals = (run(torchhmm.log_partition, **chain) for run in (TORCH, step_by_step))
    weights = torch.tensor([0.5, 1, -2, 3])
    assert_close(*(torch.autograd.grad(total, leaves, weights) for total in totals), rtol=1e-4, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stickiness", [0, 4, 30, math.inf])
@pytest.mark.parametrize("states", [3, 20])
def test_a_chain_that_is_slow_to_forget_is_still_exact(stickiness, states):
    torch.manual_seed(0)
    emissions = 0.05 * torch.randn(1, 1500, states)
    transitions = torch.full((states, states), -float(stickiness)).fill_diagonal_(0)
    exact = step_by_step(torchhmm.forward_backward, emissions.double(), transitions.double())
    assert_close(
        TORCH(torchhmm.forward_backward, emissions, transitions), exact, check_dtype=False, rtol=1e-4, atol=2e-5
    )
    best = step_by_step(torchhmm.viterbi, emissions, transitions)
    assert torch.equal(TORCH(torchhmm.viterbi, emissions, transitions).paths, best.paths)


@pytest.mark.parametrize("function", [torchhmm.viterbi, torchhmm.forward_backward])
@pytest.mark.parametrize("table", ["dense", "left to right", "many states that underflow"])
@pytest.mark.slow
def test_operator_calls_hardly_grow_with_a_long_chain(function, table):
    torch.manual_seed(0)
    transitions = {
        "dense": torch.randn(5, 5),
        "left to right": Banded(torch.randn(5, 2)),
        "many states that underflow": 60 * torch.randn(12, 12),
    }[table]
    states, spread = (12, 200) if "underflow" in table else (5, 1)
    short, long = (calls_of(function, spread * torch.randn(1, steps, states), transitions) for steps in (4000, 40_000))
    assert long < 1.5 * short < 15_000


@pytest.mark.parametrize("states", [4, 45])
def test_em_on_a_long_row_takes_under_two_thousand_launches(standin, states):
    torch.manual_seed(0)
    frames = (torch.randn(1, 30_000, 2) + 3 * torch.randn(1, 300, 2).repeat_interleave(100, 1)).to("standin")
    hmm = HMM(states, Gaussian(states, 2)).to("standin")
    hmm.fit(frames[:, ::30], iterations=1)
    for _ in range(3):
        assert standin.cost(lambda: hmm.fit(frames, iterations=1)).launches <= 2000


@pytest.mark.parametrize("style", ["plain", "ties", "sparse", "never forgets"])
@pytest.mark.slow
def test_long_lattices_have_the_plain_recurrences_answers(style):
    generator = torch.Generator().manual_seed(1)
    emissions = torch.randn(4, 1400, 3, generator=generator)
    transitions = random_scores(generator, style, 4, 4, 4)
    if style == "never forgets":
        transitions[:, :3, :3] += torch.eye(3).log()
    emissions[3, 1300] = -math.inf
    chain = (emissions.round() if style == "ties" else emissions, transitions, torch.tensor([512, 7, 639, 1400]))
    best = TORCH(torchhmm.second_order_viterbi, *chain)
    expected = step_by_step(torchhmm.second_order_viterbi, *chain)
    assert torch.equal(best.paths, expected.paths)
    assert_close(best.scores, expected.scores)
    smooth = torchhmm.second_order_forward_backward
    assert_close(TORCH(smooth, *chain), step_by_step(smooth, *chain))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow
def test_a_long_sentence_gets_the_same_tags_in_far_fewer_calls(order):
    tagger = torchhmm.Tagger.fit(toy.shuffled(100), order=order)
    words = [word for sentence in toy.words_of(toy.shuffled(1200, seed=1)) for word in sentence]
    for options in ({}, {"beam": 2}):
        assert TORCH(tagger.tag, [words, words[:5]], **options) == step_by_step(
            tagger.tag, [words, words[:5]], **options
        )
    assert TORCH(tagger.tag_with_confidence, [words[:700]]) == step_by_step(tagger.tag_with_confidence, [words[:700]])
    assert calls_of(tagger.tag, [words * 4]) < 1.5 * calls_of(tagger.tag, [words])


@pytest.mark.slow
def test_drifting_totals_do_not_keep_a_long_lattice_from_settling(monkeypatch):
    softmax = posteriors._group_softmax

    def with_too_much(*arguments):
        shares, totals = softmax(*arguments)
        return shares * (1 + 1e-12), totals

    monkeypatch.setattr(posteriors, "_group_softmax", with_too_much)
    torch.manual_seed(0)
    smooth = torchhmm.second_order_forward_backward
    transitions = torch.randn(4, 4, 4)
    short, long = (calls_of(smooth, torch.randn(1, steps, 3), transitions) for steps in (600, 3000))
    assert long < 1.5 * short
