"""`torch.nn` modules over the chain: a CRF layer, and HMMs with their emission models."""

from torchhmm.nn.categorical import Categorical
from torchhmm.nn.crf import CRF
from torchhmm.nn.gaussian import Gaussian, GaussianMixture
from torchhmm.nn.hmm import HMM

__all__ = ["CRF", "HMM", "Categorical", "Gaussian", "GaussianMixture"]
