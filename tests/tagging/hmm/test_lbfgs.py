"""The guesser's optimiser against known minima and against torch's."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchhmm.tagging.hmm.lbfgs import minimise


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), size=st.integers(1, 8), history_size=st.integers(1, 5), power=st.integers(-2, 4))
def test_it_solves_a_linear_system(seed, size, history_size, power):
    generator = torch.Generator().manual_seed(seed)
    factor = torch.randn(size, size, generator=generator, dtype=torch.float64)
    matrix = 10.0**power * (factor @ factor.T + torch.eye(size))
    target = torch.randn(size, generator=generator, dtype=torch.float64)
    weights = torch.zeros_like(target)

    def loss_with_gradient(point, gradient):
        gradient.copy_(matrix @ point - target)
        return float(point @ matrix @ point / 2 - target @ point)

    minimise(loss_with_gradient, weights, 200, history_size)
    assert_close(matrix @ weights, target, atol=1e-2, rtol=0)


@pytest.mark.parametrize("history_size", [2, 5])
def test_it_takes_the_steps_that_torch_takes(history_size):
    torch.manual_seed(0)
    inputs = torch.randn(200, 30, dtype=torch.float64) * torch.linspace(0.1, 3, 30)
    labels = torch.randint(4, (200,))

    def loss_of(flat):
        return torch.nn.functional.cross_entropy(inputs @ flat.view(30, 4), labels, reduction="sum") + flat @ flat / 2

    def loss_with_gradient(flat, gradient):
        leaf = flat.detach().requires_grad_()
        loss = loss_of(leaf)
        gradient.copy_(torch.autograd.grad(loss, leaf)[0])
        return loss.item()

    expected = torch.zeros(120, dtype=torch.float64)

    def closure():
        expected.grad = torch.empty_like(expected)
        return loss_with_gradient(expected, expected.grad)

    options = {"max_iter": 8, "max_eval": 99, "history_size": history_size, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([expected], **options).step(closure)
    weights = torch.zeros_like(expected)
    minimise(loss_with_gradient, weights, 8, history_size)
    assert_close(weights, expected)


def test_it_stays_put_when_no_step_lowers_the_loss():
    weights = torch.ones(3)
    minimise(lambda _, gradient: float(gradient.fill_(1).sum()), weights, 5, 2)
    assert_close(weights, torch.ones(3))
