"""Forward-backward on folded rows, as rescaled matrix products and in log form.

Nothing in either pass means anything unless it `has_settled`.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.torch_path.folding import FoldedPacking
from torchhmm.ops.chain.torch_path.log_form import LogPass
from torchhmm.ops.chain.torch_path.scaled import ScaledPass
from torchhmm.ops.numerics import finite_or_zero, reciprocal_or_zero

PIECE_STEPS = 64
# Pieces agree when they differ by no more than this many roundings.
_ROUNDINGS = 32


class FoldedScaledPass(ScaledPass):
    _packing: FoldedPacking

    def __init__(self, chain: Chain, packing: FoldedPacking, max_sweeps: int) -> None:
        self._max_sweeps = max_sweeps
        super().__init__(chain, packing, interval=1)

    def _run_forward(self, earlier: list[Tensor], interval: int) -> None:
        """The first guess of the scores before a piece is the emissions there."""
        packing, first = self._packing, len(self._packing.rows)
        limits = torch.finfo(self._forward.dtype)
        entering = self._forward.index_select(0, packing.joints)
        self.has_settled = False
        for _ in range(self._max_sweeps):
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


class FoldedLogPass(LogPass):
    """Each piece starts from scores whose best is zero. What was taken off them is added to the row's total."""

    _packing: FoldedPacking

    def __init__(self, chain: Chain, packing: FoldedPacking, max_sweeps: int) -> None:
        self._max_sweeps = max_sweeps
        self._tolerance = _ROUNDINGS * torch.finfo(chain.emissions.dtype).eps
        super().__init__(chain, packing)

    def _run_forward(self) -> None:
        emitted = self.forward.clone()
        self.earlier[0] = self._at_joints()
        self.has_settled = False
        for _ in range(self._max_sweeps):
            self.forward.copy_(emitted)
            super()._run_forward()
            leaving = self._at_joints()
            if leaving.allclose(self.earlier[0], rtol=0, atol=self._tolerance, equal_nan=True):
                self.has_settled = True
                return
            self.earlier[0] = leaving

    def _at_joints(self) -> Tensor:
        scores = self.forward.index_select(0, self._packing.joints)
        self._shifts = finite_or_zero(scores.amax(1))
        return scores - self._shifts.unsqueeze(1)

    def _row_totals(self) -> Tensor:
        return self._totals.index_add(0, self._packing.ranks.index_select(0, self._packing.joints), self._shifts)

    def _backward_steps(self, marginals: Tensor) -> Iterator[tuple[int, Tensor]]:
        packing = self._packing
        steps = packing.steps(marginals)
        leaving = torch.empty_like(self.earlier[0])
        targets = [leaving, *packing.continuing(steps)[1:]]
        # All of a row's posteriors add up to its weight, or to zero if it is impossible.
        weights = marginals.index_select(0, packing.last).sum(1, keepdim=True)[packing.ranks[packing.joints]]

        def sweep(entering: Tensor) -> Iterator[tuple[int, Tensor]]:
            marginals.index_copy_(0, packing.joints, entering * weights)
            for index, target in reversed(list(enumerate(targets))):
                yield index, self._hand_back(index, steps[index + 1], target)

        def normalised(posteriors: Tensor) -> Tensor:
            return posteriors.abs() * reciprocal_or_zero(posteriors.abs().sum(1, keepdim=True))

        # The first guess is what is known without the rest of the row.
        entering = normalised(self.earlier[0].exp())
        for _ in range(packing.longest // PIECE_STEPS + 2):
            for _ in sweep(entering):
                pass
            entering, earlier_guess = normalised(leaving), entering
            if entering.allclose(earlier_guess, rtol=0, atol=self._tolerance, equal_nan=True):
                break
        yield from sweep(entering)
