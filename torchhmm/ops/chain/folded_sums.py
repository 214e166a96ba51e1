"""Forward-backward on folded rows, as rescaled matrix products."""

import torch
from torch import Tensor

from torchhmm.ops.chain.folding import FoldedPacking
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.scaled import ScaledPass

PIECE_STEPS = 64
# A chain that needs more sweeps than this takes fewer operator calls as a scan.
_MAX_SWEEPS = 4
# Pieces agree when they differ by no more than this many roundings.
_ROUNDINGS = 32


class FoldedScaledPass(ScaledPass):
    """Nothing else in it means anything unless `has_settled`."""

    _packing: FoldedPacking

    def __init__(self, chain: Chain, packing: FoldedPacking) -> None:
        super().__init__(chain, packing, interval=1)

    def _run_forward(self, earlier: list[Tensor], interval: int) -> None:
        """The first guess of the scores before a piece is the emissions there."""
        packing, first = self._packing, len(self._packing.rows)
        limits = torch.finfo(self._forward.dtype)
        entering = self._forward.index_select(0, packing.joints)
        self.has_settled = False
        for _ in range(_MAX_SWEEPS):
            self._forward[first:] = self._emitted[first:]
            super()._run_forward([entering, *earlier[1:]], interval)
            leaving = self._forward.index_select(0, packing.joints)
            # A NaN counts as agreement: the check for underflow will find it.
            if not ((leaving - entering).abs() > leaving * (_ROUNDINGS * limits.eps) + limits.tiny).any():
                self.has_settled = True
                return
            entering = leaving

    def _run_backward(self, handed: Tensor, first_step: int = 0) -> None:
        """A chain forgets its end as soon as its start. At worst, each sweep settles one more piece of a row."""
        packing = self._packing
        tolerance = _ROUNDINGS * torch.finfo(handed.dtype).eps
        initial = handed.clone()
        at_joints = initial.index_select(0, packing.joints)
        forward = self._forward.index_select(0, packing.joints)
        entering = torch.ones_like(forward)
        for _ in range(packing.longest // PIECE_STEPS + 2):
            handed.copy_(initial).index_copy_(0, packing.joints, at_joints * entering)
            super()._run_backward(handed, first_step=1)
            leaving = torch.mm(packing.steps(handed)[1], self._matrix.T)
            leaving /= (forward * leaving).sum(1, keepdim=True)
            # The backward scores matter only through the posteriors that they make.
            if not ((leaving - entering).abs() * forward > tolerance).any():
                return
            entering = leaving
