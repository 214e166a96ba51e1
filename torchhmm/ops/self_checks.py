"""Every GPU kernel's self-check. Importing this needs Triton."""

from torchhmm.ops.chain.gpu import checks as chain
from torchhmm.ops.lattice.gpu import checks as lattice
from torchhmm.ops.mlpg.gpu import checks as mlpg

SELF_CHECKS = (chain.VITERBI_CHECK, chain.SUMS_CHECK, lattice.VITERBI_CHECK, mlpg.SELF_CHECK)
