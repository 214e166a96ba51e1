"""The CRF's weighted loss, against the chain rule applied to every path."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from torchhmm.nn import CRF


def by_enumeration(crf, emissions, tags, class_weights):
    """For one row with no mask."""
    steps, states = emissions.shape
    paths = torch.tensor(list(itertools.product(range(states), repeat=steps)))
    scores = emissions[torch.arange(steps), paths].sum(1) + crf.transitions[paths[:, :-1], paths[:, 1:]].sum(1)
    scores = scores + crf.start_transitions[paths[:, 0]] + crf.end_transitions[paths[:, -1]]
    prefix_totals = [scores[(paths[:, :size] == tags[:size]).all(1)].logsumexp(0) for size in range(steps + 1)]
    return (class_weights[tags] * -torch.stack(prefix_totals).diff()).sum()


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_losses_and_gradients_equal_enumeration(seed, steps):
    torch.manual_seed(seed)
    crf = CRF(3).double()
    for parameter in crf.parameters():
        parameter.data.normal_()
    emissions = torch.randn(2, steps, 3, dtype=torch.float64, requires_grad=True)
    tags = torch.randint(3, (2, steps))
    mask = torch.rand(2, steps) < 0.7
    mask[:, seed % steps] = True
    weights = torch.rand(3, dtype=torch.float64)
    actual = crf(emissions, tags.where(mask, -100), class_weights=weights)
    expected = sum(by_enumeration(crf, emissions[row, mask[row]], tags[row, mask[row]], weights) for row in range(2))
    assert_close(actual, expected)
    inputs = [emissions, *crf.parameters()]
    assert_close(torch.autograd.grad(actual, inputs), torch.autograd.grad(expected, inputs, materialize_grads=True))


@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
def test_weights_of_one_give_the_plain_loss(reduction, engine):
    torch.manual_seed(0)
    crf = CRF.from_labels(["O", "B-X", "I-X"]).to(engine.device)
    emissions = torch.randn(3, 4, 3).to(engine.device)
    tags = torch.tensor([[1, 2, 0, 0], [0, 1, 1, 2], [0, 0, 0, 0]]).to(engine.device)
    options = {"lengths": torch.tensor([4, 2, 0]), "reduction": reduction}
    weighted = crf(emissions, tags, class_weights=torch.ones(3), **options)
    assert_close(weighted.cpu(), crf(emissions, tags, **options).cpu())


def test_without_transitions_it_is_cross_entropy():
    crf = CRF(4)
    for parameter in crf.parameters():
        parameter.data.zero_()
    emissions = torch.randn(3, 5, 4)
    tags = torch.randint(4, (3, 5))
    weights = torch.tensor([0.1, 1, 2, 5])
    actual = crf(emissions, tags, class_weights=weights, reduction="token_mean")
    assert_close(actual, cross_entropy(emissions.mT, tags, weights))


def test_an_impossible_row_leaves_the_others_alone():
    crf = CRF.from_labels(["O", "B-X", "I-X"])
    emissions = torch.randn(2, 2, 3, requires_grad=True)
    losses = crf(emissions, torch.tensor([[0, 2], [1, 2]]), class_weights=torch.ones(3), reduction="none")
    losses.sum().backward()
    assert losses.isinf().tolist() == [True, False]
    assert not emissions.grad[0].any()
    assert emissions.grad[1].isfinite().all()


@pytest.mark.parametrize(("weights", "message"), [(torch.ones(2), "must have shape"), (-torch.ones(3), "0 or more")])
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"class_weights.*{message}"):
        CRF(3)(torch.zeros(1, 2, 3), torch.zeros(1, 2, dtype=torch.long), class_weights=weights)
