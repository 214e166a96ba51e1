import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhmm
from tests.support.oracles import padded_path, posterior, random_scores, second_order_paths


@st.composite
def problems(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    batch, steps, states = draw(st.integers(0, 4)), draw(st.integers(0, 5)), draw(st.integers(1, 3))
    style = draw(st.sampled_from(["plain", "ties", "sparse", "wide"]))
    dtype = torch.float64 if style == "wide" else torch.float32
    emissions = random_scores(generator, style, batch, steps, states).to(dtype)
    mask = torch.rand(batch, steps, generator=generator) < draw(st.sampled_from([0.7, 1.0]))
    candidates = torch.rand(emissions.shape, generator=generator) < draw(st.sampled_from([0.75, 1.0]))
    emissions[~mask] = math.nan
    transitions = random_scores(generator, style, *[states + 1] * 3).to(dtype)
    return {"emissions": emissions, "transitions": transitions, "candidates": candidates, "mask": mask}


def rows_of(problem):
    allowed = problem["emissions"].masked_fill(~problem["candidates"], -math.inf)
    for emissions, mask in zip(allowed, problem["mask"], strict=True):
        positions = mask.nonzero().flatten().tolist()
        yield positions, second_order_paths(emissions, problem["transitions"], positions)


@given(problem=problems())
def test_viterbi_agrees_with_enumeration(engine, problem):
    paths, scores = engine(torchhmm.second_order_viterbi, **problem)
    assert paths.shape == problem["mask"].shape
    for row, (positions, scored) in enumerate(rows_of(problem)):
        assert paths[row].tolist() == padded_path(scored[0], positions, paths.shape[1])
        assert scores[row].item() == pytest.approx(scored[0][1], rel=1e-5, abs=1e-5)


@given(problem=problems())
def test_forward_backward_agrees_with_enumeration(engine, problem):
    marginals, totals = engine(torchhmm.second_order_forward_backward, **problem)
    expected = torch.zeros_like(marginals)
    for row, (positions, scored) in enumerate(rows_of(problem)):
        total, paths = posterior(scored)
        assert totals[row].item() == pytest.approx(total, rel=1e-5, abs=1e-5)
        for path, probability in paths:
            expected[row, positions, list(path)] += probability
    assert_close(marginals, expected, rtol=1e-4, atol=1e-5)


def test_reduces_to_the_first_order_chain_on_long_rows(backend):
    torch.manual_seed(0)
    emissions, pairs, lengths = (
        torch.randn(5, 150, 6).double(),
        torch.randn(7, 7).double(),
        torch.tensor([150, 0, 31, 32, 64]),
    )
    first = {"transitions": pairs[:6, :6], "start": pairs[6, :6], "end": pairs[:6, 6], "lengths": lengths}
    second = {"transitions": pairs.expand(7, 7, 7), "lengths": lengths, "backend": backend}
    assert_close(torchhmm.second_order_viterbi(emissions, **second), torchhmm.viterbi(emissions, **first))
    expected = torchhmm.forward_backward(emissions, **first)
    actual = torchhmm.second_order_forward_backward(emissions, **second)
    assert_close(tuple(actual), (expected.marginals, expected.log_partition))


def test_nan_spoils_only_its_own_row(backend):
    emissions = torch.zeros(2, 3, 2)
    emissions[0, 1, 1] = math.nan
    paths, scores = torchhmm.second_order_viterbi(emissions, torch.zeros(3, 3, 3), backend=backend)
    assert paths.tolist() == [[-1, -1, -1], [0, 0, 0]]
    assert scores.isnan().tolist() == [True, False]


def test_transitions_need_the_boundary_state():
    with pytest.raises(ValueError, match=r"transitions must have shape \[K\+1, K\+1, K\+1\] = \[4, 4, 4\]"):
        torchhmm.second_order_viterbi(torch.zeros(1, 2, 3), torch.zeros(3, 3, 3))
