"""`torch.nn` modules over `ops`: CRF layers, HMMs with their emission models, a PCFG and MLPG."""

import torch

from torchhmm.nn.crf import CRF
from torchhmm.nn.emissions.autoregressive import Autoregressive
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.emissions.categorical import Categorical
from torchhmm.nn.emissions.counts import Bernoulli, Poisson
from torchhmm.nn.emissions.gaussian import Gaussian, GaussianMixture
from torchhmm.nn.emissions.product import Product
from torchhmm.nn.hmm import HMM
from torchhmm.nn.markov.durations import Durations, PoissonDurations
from torchhmm.nn.mlpg import MLPG
from torchhmm.nn.pcfg import PCFG
from torchhmm.nn.semi_crf import SemiCRF

__all__ = [
    "CRF",
    "HMM",
    "MLPG",
    "PCFG",
    "Autoregressive",
    "Bernoulli",
    "Categorical",
    "Durations",
    "Emissions",
    "Gaussian",
    "GaussianMixture",
    "Poisson",
    "PoissonDurations",
    "Product",
    "SemiCRF",
]

# `torch.load(weights_only=True)` allows a class by its path, and earlier releases saved these under other paths.
torch.serialization.add_safe_globals(
    [
        (Categorical, "torchhmm.nn.categorical.Categorical"),
        (Gaussian, "torchhmm.nn.gaussian.Gaussian"),
        (GaussianMixture, "torchhmm.nn.gaussian.GaussianMixture"),
    ]
)
