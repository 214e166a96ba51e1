"""Small HMMs of every kind, and data drawn from them."""

import itertools

import torch

from torchhmm import Banded, nn

STATES = 3
EMISSIONS = {
    "categorical": lambda **options: nn.Categorical(STATES, 4, **options),
    "poisson": lambda **options: nn.Poisson(STATES, 2, **options),
    "bernoulli": lambda **options: nn.Bernoulli(STATES, 2, **options),
    "autoregressive": lambda **options: nn.Autoregressive(STATES, 2, 2, **options),
    "autoregressive tied": lambda **options: nn.Autoregressive(STATES, 2, covariance="tied", **options),
    "mixture tied": lambda **options: nn.GaussianMixture(STATES, 2, 2, covariance="tied", **options),
    "product": lambda **options: nn.Product(
        nn.Gaussian(STATES, 1, **options), nn.Poisson(STATES, 1, **options), nn.Categorical(STATES, 3, **options)
    ),
} | {
    kind: lambda kind=kind, **options: nn.Gaussian(STATES, 2, covariance=kind, **options)
    for kind in ("diag", "full", "tied", "spherical")
}
STRUCTURES = {
    "plain": dict,
    "ends": lambda: {"end": True},
    "banded": lambda: {"transitions": Banded(torch.zeros(STATES, 2))},
    "durations": lambda: {"durations": nn.Durations(STATES, 3, log_probs=torch.arange(9.0).sin().view(3, 3))},
    "poisson durations": lambda: {"durations": nn.PoissonDurations(STATES, 4), "end": True},
}


def model(kind="diag", structure="plain", seed=0, backend="auto", **options):
    emissions = EMISSIONS[kind](seed=seed, **options)
    return nn.HMM(STATES, emissions, seed=seed, backend=backend, **STRUCTURES[structure]()).double()


def rows_for(kind="diag", rows=4, steps=20, seed=5):
    return model(kind, seed=seed).sample(rows, steps, generator=torch.Generator().manual_seed(seed)).observations


def regimes(size=600, seed=0):
    """Sticky states of 0 and 1, and unit noise."""
    generator = torch.Generator().manual_seed(seed)
    states = (torch.rand(size, generator=generator) < 0.03).cumsum(0) % 2
    return states, torch.randn(size, generator=generator, dtype=torch.float64)


def assert_never_falls(history):
    assert all(later >= earlier - 1e-6 for earlier, later in itertools.pairwise(history)), history
