"""The gradient of sums of rows, against autograd."""

import numpy as np
import pytest
import torch

from torchhmm.learning import row_gradients
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.row_gradients import gradient_of_bags, gradient_of_sums, group_uses

tables = pytest.mark.parametrize(("height", "blank_share"), [(5, 0.0), (5, 0.5), (2000, 0.0), (2000, 0.5), (5, 1.0)])


def random_uses(height, blank_share):
    """The [150, 7] rows that some examples sum, and the sums' [150, 3] errors."""
    generator = np.random.default_rng(0)
    rows = generator.integers(1, height, (150, 7), dtype=np.int32)
    rows[generator.random(rows.shape) < blank_share] = 0
    return torch.from_numpy(rows), torch.from_numpy(generator.standard_normal((150, 3), np.float32))


@tables
def test_the_gradient_is_autograds_except_that_row_0_has_none(height, blank_share):
    rows, errors = random_uses(height, blank_share)
    table = torch.zeros(height, 3, requires_grad=True)
    table[rows].sum(1).backward(errors)
    table.grad[0] = 0

    gradient = gradient_of_sums(table, rows, errors)
    assert gradient.rows.tolist() == rows[rows > 0].unique().tolist()
    dense = torch.zeros(height, 3).index_copy_(0, gradient.rows, gradient.values)
    torch.testing.assert_close(dense, table.grad, atol=1e-4, rtol=0)


def test_each_use_may_have_a_scale():
    bags = group_uses(rows=np.array([7, 0, 2, 7]), users=np.array([1, 1, 0, 0]))
    assert bags.users.tolist() == [0, 0, 1]
    gradient = gradient_of_bags(bags, errors=torch.tensor([[1.0], [10.0]]), scales=torch.tensor([2.0, 3.0, 4.0]))
    assert gradient.rows.tolist() == [2, 7]
    assert gradient.values.tolist() == [[2.0], [43.0]]


@tables
def test_rows_learn_as_on_the_cpu(gpu, height, blank_share):
    rows, errors = random_uses(height, blank_share)

    def state_after_a_step(device):
        table = torch.zeros(height, 3, device=device)
        optimiser = AdaGrad(table, 0.1, rate_per_row=True)
        optimiser.step_rows(gradient_of_sums(table, rows.to(device), errors.to(device)))
        return optimiser.state("table")

    torch.testing.assert_close(state_after_a_step(gpu), state_after_a_step("cpu"), check_device=False)


def test_dropped_features_make_no_long_bag(gpu):
    blanks = torch.zeros(1000, 10, dtype=torch.int32, device=gpu)
    bags = row_gradients._group_on_device(blanks, 5)
    assert np.diff(bags.starts.cpu().numpy(), append=blanks.numel()).max() == row_gradients._BLANKS_PER_BAG
