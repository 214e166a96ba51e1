"""Each family's likelihoods against torch.distributions, and its estimates against a peer or a direct solution."""

import math

import numpy as np
import pytest
import torch
from torch import distributions
from torch.testing import assert_close

from tests.support.hmms import EMISSIONS, STATES, assert_never_falls, model, rows_for
from torchhmm import nn


def reference(emissions, frames, columns=slice(None)):
    """[n, K], over the chosen columns alone."""
    frames = frames[:, None, columns]
    if isinstance(emissions, nn.Poisson):
        return distributions.Poisson(emissions.rates[:, columns]).log_prob(frames).sum(2)
    if isinstance(emissions, nn.Bernoulli):
        return distributions.Bernoulli(emissions.probs[:, columns]).log_prob(frames).sum(2)
    covariances = emissions.covariances
    if emissions.shears is None:
        covariances = covariances.view(STATES, -1).expand(-1, 2).diag_embed()
    normal = distributions.MultivariateNormal(emissions.means[:, columns], covariances[..., columns, columns])
    return normal.log_prob(frames)


@pytest.mark.parametrize("kind", ["poisson", "bernoulli", "diag", "full", "tied", "spherical"])
def test_likelihoods_with_and_without_gaps(kind):
    hmm = model(kind, allow_missing=True)
    hmm.fit(rows_for(kind), iterations=2)
    frames = rows_for(kind, seed=6)[0]
    assert_close(hmm.emissions(frames[None])[0], reference(hmm.emissions, frames))
    gappy = frames.clone()
    gappy[:, 0] = math.nan
    gappy[0] = math.nan
    scores = hmm.emissions(gappy[None])[0]
    assert_close(scores[1:], reference(hmm.emissions, frames[1:], slice(1, 2)))
    assert not scores[0].any()


@pytest.mark.parametrize("kind", EMISSIONS)
def test_em_with_gaps_ends_where_the_gradient_is_zero(kind):
    """With the states given, EM soon converges unless there are mixtures. Autograd judges the result independently."""
    rows = rows_for(kind, steps=40).double()
    rows[torch.rand(rows.shape, generator=torch.Generator().manual_seed(0)) < 0.15] = math.nan
    labels = torch.arange(40).expand(4, -1) % STATES
    hmm = model(kind, allow_missing=True)
    history = hmm.fit(rows, states=labels, iterations=10 if "mixture" in kind else 40, tolerance=1e-13)
    assert_never_falls(history)
    if "mixture" not in kind:
        hmm(rows, states=labels).sum().backward()
        assert all(parameter.grad.abs().max() < 1e-3 for parameter in hmm.emissions.parameters())


@pytest.mark.parametrize("kind", ["poisson", "tied", "spherical"])
def test_a_step_and_the_criteria_agree_with_hmmlearn(kind):
    peers = pytest.importorskip("hmmlearn.hmm", reason="needs the bench extra")
    hmm = model(kind)
    rows = rows_for(kind)
    stacked = rows.flatten(0, 1).numpy()
    options = {"n_components": STATES, "init_params": "", "n_iter": 1}
    if kind == "poisson":
        stacked = stacked.astype(int)
        peer = peers.PoissonHMM(**options)
        peer.lambdas_ = hmm.emissions.rates.detach().numpy()
    else:
        peer = peers.GaussianHMM(covariance_type=kind, covars_prior=0, covars_weight=0, **options)
        peer.n_features = 2
        peer.means_ = hmm.emissions.means.detach().numpy().copy()
        peer.covars_ = hmm.emissions.covariances.detach().numpy()
    peer.startprob_ = hmm.start.exp().detach().numpy()
    peer.transmat_ = hmm.transitions.exp().detach().numpy()
    peer.fit(stacked, [20] * 4)
    hmm.update(hmm.statistics(stacked, [20] * 4))
    assert hmm.aic(stacked, [20] * 4) == pytest.approx(peer.aic(stacked, [20] * 4))
    assert hmm.bic(rows) == pytest.approx(peer.bic(stacked, [20] * 4))
    np.testing.assert_allclose(hmm.stationary(), peer.get_stationary_distribution())


@pytest.mark.parametrize("offset", [0, 1e6])
def test_one_autoregression_is_least_squares(offset):
    frames = torch.randn(80, 2, generator=torch.Generator().manual_seed(0)).double().cumsum(0)
    hmm = nn.HMM(1, nn.Autoregressive(1, 2, order=2, covariance="full")).double()
    hmm.fit(frames + offset)
    regressors = torch.cat([frames[1:-1], frames[:-2], torch.ones(78, 1)], 1)
    solution = torch.linalg.lstsq(regressors, frames[2:]).solution
    misses = frames[2:] - regressors @ solution
    assert_close(hmm.emissions.coefficients[0], solution[:4].view(2, 2, 2).mT)
    normal = distributions.MultivariateNormal(torch.zeros(2).double(), misses.T @ misses / 78)
    assert_close(hmm(frames + offset)[0], normal.log_prob(misses).sum())
    if not offset:
        assert_close(hmm.emissions.intercepts[0], solution[4])


def test_time_passes_in_a_gap():
    sticky = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    source = nn.HMM(2, nn.Gaussian(2, 1, means=[[0.0], [6.0]]), transitions=sticky)
    generator = torch.Generator().manual_seed(0)
    rows = source.sample(50, 200, generator=generator).observations
    rows[torch.rand(50, 200, generator=generator) < 0.5] = math.nan
    with pytest.raises(ValueError, match="allow_missing=True"):
        nn.HMM(2, nn.Gaussian(2, 1)).fit(rows)
    hmm = nn.HMM(2, nn.Gaussian(2, 1, allow_missing=True))
    hmm.fit(rows)
    assert hmm.transitions.exp().diag().tolist() == pytest.approx([0.9, 0.9], abs=0.015)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("poisson")([[1, -2]]), "whole numbers of 0 or more, got -2"),
        (lambda: model("poisson").fit([[1, 0.5]]), "got 0.5"),
        (lambda: model("bernoulli")([[1, 2]]), "0 or 1, got 2"),
        (lambda: model("product")([[0.0, 1, 1.5]]), "integers between 0 and 2, got 1.5"),
        (lambda: nn.Product(nn.Poisson(2, 1), nn.Poisson(3, 1)), "every part must have 2 states"),
        (lambda: nn.Gaussian(2, 2, covariance="tied", covariances=torch.ones(2, 2, 2)), r"shape \[D, D\]"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
