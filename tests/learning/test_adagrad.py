"""AdaGrad against torch's, and against a step worked out by hand."""

import pytest
import torch

from torchhmm.learning.adagrad import FIRST_SQUARES, AdaGrad
from torchhmm.learning.row_gradients import RowGradient

GRADIENTS = torch.arange(36, dtype=torch.float64).sin().view(3, 4, 3)


def test_steps_are_those_of_torchs_adagrad():
    weights = torch.ones(4, 3, dtype=torch.float64, requires_grad=True)
    expected = weights.detach().clone()
    optimiser = AdaGrad(weights, 0.3)
    peer = torch.optim.Adagrad([expected], 0.3, initial_accumulator_value=FIRST_SQUARES, eps=0)
    for gradient in GRADIENTS:
        optimiser.step(gradient)
        expected.grad = gradient
        peer.step()
    torch.testing.assert_close(weights, expected)


def test_a_row_may_share_one_rate():
    weights = torch.zeros(1, 2)
    gradient = torch.tensor([[3.0, -4.0]])
    AdaGrad(weights, 0.5, rate_per_row=True).step(gradient)
    torch.testing.assert_close(weights, -0.5 * gradient / (FIRST_SQUARES + 25) ** 0.5)


@pytest.mark.parametrize("rate_per_row", [False, True])
def test_a_step_on_some_rows_is_a_whole_step_with_zeros_elsewhere(rate_per_row):
    whole = AdaGrad(torch.ones(4, 3, dtype=torch.float64), 0.3, rate_per_row=rate_per_row)
    by_rows = AdaGrad(torch.ones(4, 3, dtype=torch.float64), 0.3, rate_per_row=rate_per_row)
    for gradient, rows in zip(GRADIENTS, torch.tensor([[1, 3], [1, 2], [2, 3]]), strict=True):
        whole.step(torch.zeros_like(gradient).index_copy_(0, rows, gradient[rows]))
        by_rows.step_rows(RowGradient(rows=rows, values=gradient[rows]))
    torch.testing.assert_close(by_rows.state("table"), whole.state("table"))
