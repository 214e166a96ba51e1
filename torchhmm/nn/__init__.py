"""`torch.nn` modules over `ops`: a CRF layer, HMMs with their emission models, and a PCFG."""

from torchhmm.nn.categorical import Categorical
from torchhmm.nn.crf import CRF
from torchhmm.nn.gaussian import Gaussian, GaussianMixture
from torchhmm.nn.hmm import HMM
from torchhmm.nn.pcfg import PCFG

__all__ = ["CRF", "HMM", "PCFG", "Categorical", "Gaussian", "GaussianMixture"]
