"""`torch.nn` modules over `ops`: a CRF layer, HMMs with their emission models, a PCFG and MLPG."""

from torchhmm.nn.categorical import Categorical
from torchhmm.nn.crf import CRF
from torchhmm.nn.gaussian import Gaussian, GaussianMixture
from torchhmm.nn.hmm import HMM
from torchhmm.nn.mlpg import MLPG
from torchhmm.nn.pcfg import PCFG

__all__ = ["CRF", "HMM", "MLPG", "PCFG", "Categorical", "Gaussian", "GaussianMixture"]
