import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchhmm
from torchhmm import Banded
from torchhmm.ops.chain.torch_path import best_path


class LargestTensor(TorchDispatchMode):
    """Also adds up the elements of all new results, as a measure of work."""

    largest = total = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not operator.is_view:
            self.largest = max(self.largest, result.numel())
            self.total = self.total + result.numel()
        return result


@pytest.mark.slow
def test_float32_marginals_hold_over_100000_steps(route):
    torch.manual_seed(0)
    emissions = 3 * torch.randn(1, 100_000, 5) - 20
    transitions = torch.randn(5, 5)
    transitions[0, 1] = -math.inf
    exact = torchhmm.forward_backward(emissions.double(), transitions.double(), scan=not route.get("scan"))
    posteriors = torchhmm.forward_backward(emissions, transitions, **route)
    assert (posteriors.marginals - exact.marginals).abs().max() < 1e-4
    assert_close(posteriors.transition_counts.double(), exact.transition_counts, rtol=5e-4, atol=0)
    assert_close(posteriors.log_partition.double(), exact.log_partition, rtol=1e-6, atol=0)


def test_the_only_legal_path_runs_thousands_below_the_best(route):
    # State 0 is far better everywhere, but may not end the row or be left.
    torch.manual_seed(0)
    emissions = torch.randn(1, 300, 3)
    inner = torch.randn(2, 2)
    shifted = emissions + torch.tensor([4096.0, 0, 0])
    transitions = torch.full((3, 3), -math.inf)
    transitions[0, 0] = 0
    transitions[1:, 1:] = inner
    end = torch.tensor([-math.inf, 0, 0])
    expected = torchhmm.forward_backward(emissions[..., 1:].double(), inner.double())
    posteriors = torchhmm.forward_backward(shifted, transitions, end=end, **route)
    assert_close(posteriors.marginals[..., 1:], expected.marginals.float())
    assert_close(posteriors.log_partition, expected.log_partition.float())
    best = torchhmm.viterbi(emissions[..., 1:].double(), inner.double())
    paths, scores = torchhmm.viterbi(shifted, transitions, end=end, **route)
    assert torch.equal(paths, best.paths + 1)
    assert_close(scores, best.scores.float())
    assert torch.equal(torchhmm.kbest(shifted, transitions, end=end, k=2).paths[:, 0], paths)
    framed = torch.zeros(4, 4)
    framed[:3, :3] = transitions
    framed[:3, 3] = end
    second = torchhmm.second_order_viterbi(shifted, framed.expand(4, 4, 4), backend=route.get("backend", "auto"))
    assert_close(tuple(second), (paths, scores))


def test_scores_around_ten_thousand(route):
    torch.manual_seed(0)
    emissions = 1e4 + torch.randn(8, 40, 6)
    transitions = 1e4 * torch.randn(6, 6).sign() + torch.randn(6, 6)
    marginals = torchhmm.forward_backward(emissions, transitions, **route).marginals
    assert 0 <= marginals.min() <= marginals.max() <= 1
    assert_close(marginals, torchhmm.forward_backward(emissions.double(), transitions.double()).marginals.float())
    assert torchhmm.sample(emissions, transitions).log_probs.max() <= 0


def left_to_right(states, steps=40):
    torch.manual_seed(0)
    band = torch.randn(states, 3)
    emissions = torch.randn(2, steps, states)
    table = torch.full((states, states + 2), -math.inf)
    table.scatter_(1, torch.arange(states)[:, None] + torch.arange(3), band)
    return emissions, band, table[:, :states].contiguous()


def test_a_large_sparse_table_gives_the_dense_results(backend):
    emissions, _, table = left_to_right(300, steps=12)
    table[-1, 0] = table[150, 7] = 0.5
    every_position = table.expand(2, 11, -1, -1)
    for function in (torchhmm.viterbi, torchhmm.log_partition):
        assert_close(function(emissions, table, backend=backend), function(emissions, every_position, backend=backend))
    sparse, expected = (
        torchhmm.forward_backward(emissions, moves, backend=backend) for moves in (table, every_position)
    )
    assert_close(sparse.marginals, expected.marginals)
    assert_close(sparse.transition_counts, expected.transition_counts.sum(1))
    assert_close(torchhmm.kbest(emissions, table, k=3), torchhmm.kbest(emissions, every_position, k=3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [partial(torchhmm.viterbi, backend="torch"), partial(torchhmm.log_partition, backend="torch"), torchhmm.entropy],
)
def test_left_to_right_work_per_step_is_linear_in_the_states(function):
    def work(states, steps, banded):
        emissions, band, table = left_to_right(states, steps)
        with LargestTensor() as seen:
            function(emissions, Banded(band) if banded else table)
        return seen.total

    for banded in (True, False):
        small, large = (work(states, 30, banded) - work(states, 10, banded) for states in (500, 2000))
        assert 0 < large <= 4.1 * small


@pytest.mark.parametrize("states", [45, 200, 300])
def test_shared_transitions_need_no_tensor_larger_than_the_emissions(states):
    emissions = torch.randn(16, 60, states, requires_grad=True)
    transitions = torch.randn(states, states)
    transitions[2:, states // 2] = -math.inf  # as for an I- label: one sparse column makes no sparse table
    with LargestTensor() as seen:
        torchhmm.viterbi(emissions, transitions, backend="torch")
        torchhmm.log_partition(emissions, transitions, backend="torch").sum().backward()
    assert seen.largest <= 1.1 * emissions.numel()


@pytest.mark.parametrize("shape", [(40, 3), (5, 40, 2), (300, 300)], ids=["band", "band for each row", "sparse table"])
def test_the_sparse_kernels_are_the_torch_path(shape):
    pytest.importorskip("numba")
    torch.manual_seed(0)
    emissions = 9 * torch.randn(5, 70, shape[-2])
    table = torch.randn(shape)
    start = torch.randn(shape[-2])
    table = table.where(torch.ones(shape).triu().tril(2) > 0, -math.inf) if shape[-1] > 3 else table
    mask = torch.rand(5, 70) < torch.tensor([[1], [0.9], [0], [0.02], [0.6]])
    weights = torch.randn(5)

    def results(backend):
        leaves = [scores.clone().requires_grad_() for scores in (emissions, table, start)]
        chain = leaves[0], leaves[1] if shape[-1] > 3 else Banded(leaves[1], -1)
        given = {"start": leaves[2], "end": leaves[2].flip(0), "mask": mask, "backend": backend}
        gradients = torch.autograd.grad(torchhmm.log_partition(*chain, **given) @ weights, leaves)
        return torchhmm.viterbi(*chain, **given), torchhmm.forward_backward(*chain, **given), gradients

    assert_close(results("fused"), results("torch"))


@pytest.mark.parametrize("steps", [1, 2, 3, 64, 65])
def test_both_backtraces_break_ties_alike(monkeypatch, steps):
    torch.manual_seed(0)
    chain = torch.randint(3, (9, steps, 5)).log(), torch.randint(1, 3, (5, 5)).log(), torch.arange(9) * steps // 8
    by_doubling = torchhmm.viterbi(*chain, backend="torch")
    monkeypatch.setattr(best_path, "_CPU_POINTER_CELLS", 0)
    assert_close(torchhmm.viterbi(*chain, backend="torch"), by_doubling)
