"""`torch.nn` modules over `ops`: a CRF layer, HMMs with their emission models, a PCFG and MLPG."""

import torch

from torchhmm.nn.crf import CRF
from torchhmm.nn.emissions.categorical import Categorical
from torchhmm.nn.emissions.gaussian import Gaussian, GaussianMixture
from torchhmm.nn.hmm import HMM
from torchhmm.nn.mlpg import MLPG
from torchhmm.nn.pcfg import PCFG

__all__ = ["CRF", "HMM", "MLPG", "PCFG", "Categorical", "Gaussian", "GaussianMixture"]

# `torch.load(weights_only=True)` allows a class by its path, and earlier releases saved these under other paths.
torch.serialization.add_safe_globals(
    [
        (Categorical, "torchhmm.nn.categorical.Categorical"),
        (Gaussian, "torchhmm.nn.gaussian.Gaussian"),
        (GaussianMixture, "torchhmm.nn.gaussian.GaussianMixture"),
    ]
)
