"""Start and end scores that differ by row."""

import pytest
import torch
from torch.testing import assert_close

import torchhmm


def batch():
    torch.manual_seed(0)
    mask = torch.tensor([[1, 1, 1, 1], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 0]]).bool()
    return torch.randn(4, 4, 3).double(), torch.randn(3, 3).double(), *torch.randn(2, 4, 3).double(), mask


def listed(results):
    return [results] if isinstance(results, torch.Tensor) else list(results)


@pytest.mark.parametrize(
    "function",
    [
        torchhmm.viterbi,
        torchhmm.log_partition,
        torchhmm.forward_backward,
        torchhmm.posterior_decode,
        torchhmm.entropy,
        lambda *arguments, **options: torchhmm.kbest(*arguments, k=2, **options),
        lambda *arguments, **options: torchhmm.semiring_sum(torchhmm.semirings.Max(), *arguments, **options),
    ],
)
def test_each_row_is_as_if_it_were_alone(function):
    emissions, transitions, start, end, mask = batch()
    together = listed(function(emissions, transitions, start=start, end=end, mask=mask))
    for row in range(4):
        alone = function(emissions[row, None], transitions, start=start[row], end=end[row], mask=mask[row, None])
        assert_close([result[row, None] for result in together], listed(alone))


def test_gradients():
    emissions, transitions, start, end, mask = batch()

    def totals(start, end):
        return torchhmm.log_partition(emissions, transitions, start=start, end=end, mask=mask)

    assert torch.autograd.gradcheck(totals, [start.requires_grad_(), end.requires_grad_()])


def test_on_each_engine(engine):
    emissions, transitions, start, end, mask = batch()
    options = {"start": start, "end": end, "mask": mask}
    expected = torchhmm.viterbi(emissions, transitions, **options)
    assert_close(tuple(engine(torchhmm.viterbi, emissions, transitions, **options)), tuple(expected))
