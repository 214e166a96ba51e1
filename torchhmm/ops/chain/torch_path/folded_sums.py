"""Forward-backward on folded rows, as rescaled matrix products and in log form.

Nothing in either pass means anything unless it `has_settled`. In a sweep, `entering` is what the pieces start from,
and `leaving` is what their neighbours then end with.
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


def _max_backward_sweeps(packing: FoldedPacking) -> int:
    """A chain forgets its end as soon as its start. At worst, each sweep settles one more piece of a row."""
    return packing.longest // PIECE_STEPS + 2


class FoldedScaledPass(ScaledPass):
    _packing: FoldedPacking

    def __init__(self, chain: Chain, packing: FoldedPacking, max_sweeps: int) -> None:
        self._max_sweeps = max_sweeps
        self.has_settled = False
        super().__init__(chain, packing, interval=1)

    def _run_forward(self, earlier: list[Tensor], interval: int) -> None:
        """The first guess of the scores before a piece is the emissions there."""
        joints = self._packing.joints
        row_count = len(self._packing.rows)
        limits = torch.finfo(self._forward.dtype)
        entering = self._forward.index_select(0, joints)
        for _ in range(self._max_sweeps):
            self._forward[row_count:] = self._emitted[row_count:]
            super()._run_forward([entering, *earlier[1:]], interval)
            leaving = self._forward.index_select(0, joints)
            gaps = (leaving - entering).abs()
            tolerances = leaving * (_ROUNDINGS * limits.eps) + limits.tiny
            # A NaN counts as agreement: the check for underflow will find it.
            if not (gaps > tolerances).any():
                self.has_settled = True
                return
            entering = leaving

    def _run_backward(self, handed_back: Tensor, first_step: int = 0) -> None:
        packing = self._packing
        tolerance = _ROUNDINGS * torch.finfo(handed_back.dtype).eps
        initial = handed_back.clone()
        initial_at_joints = initial.index_select(0, packing.joints)
        forward = self._forward.index_select(0, packing.joints)
        entering = torch.ones_like(forward)
        for _ in range(_max_backward_sweeps(packing)):
            handed_back.copy_(initial)
            handed_back.index_copy_(0, packing.joints, initial_at_joints * entering)
            super()._run_backward(handed_back, first_step=1)
            piece_starts = packing.steps(handed_back)[1]
            leaving = torch.mm(piece_starts, self._matrix.T)
            leaving /= (forward * leaving).sum(1, keepdim=True)
            # The backward scores matter only through the posteriors that they make.
            posterior_gaps = (leaving - entering).abs() * forward
            if not (posterior_gaps > tolerance).any():
                return
            entering = leaving


class FoldedLogPass(LogPass):
    """Each piece starts from scores whose best is zero. What was taken off them is added to the row's total."""

    _packing: FoldedPacking

    def __init__(self, chain: Chain, packing: FoldedPacking, max_sweeps: int) -> None:
        self._max_sweeps = max_sweeps
        self._tolerance = _ROUNDINGS * torch.finfo(chain.emissions.dtype).eps
        self.has_settled = False
        super().__init__(chain, packing)

    def _run_forward(self) -> None:
        emitted = self.forward.clone()
        entering, self._shifts = self._scores_at_joints()
        for _ in range(self._max_sweeps):
            self.earlier[0] = entering
            self.forward.copy_(emitted)
            super()._run_forward()
            leaving, self._shifts = self._scores_at_joints()
            if self._agree(leaving, entering):
                self.has_settled = True
                return
            entering = leaving

    def _scores_at_joints(self) -> tuple[Tensor, Tensor]:
        """[pieces, K] forward scores less their best, and [pieces] that best."""
        scores = self.forward.index_select(0, self._packing.joints)
        shifts = finite_or_zero(scores.amax(1))
        return scores - shifts.unsqueeze(1), shifts

    def _agree(self, leaving: Tensor, entering: Tensor) -> bool:
        return leaving.allclose(entering, rtol=0, atol=self._tolerance, equal_nan=True)

    def _row_totals(self) -> Tensor:
        piece_ranks = self._packing.ranks.index_select(0, self._packing.joints)
        return self._totals.index_add(0, piece_ranks, self._shifts)

    def _backward_steps(self, marginals: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Sweeps until the posteriors at the joints settle, and yields the steps of one more sweep."""
        packing = self._packing
        steps = packing.steps(marginals)
        at_joints = torch.empty_like(self.earlier[0])
        targets = [at_joints, *packing.continuing(steps)[1:]]
        # All of a row's posteriors add up to its weight, or to zero if it is impossible.
        row_weights = marginals.index_select(0, packing.last).sum(1, keepdim=True)
        piece_weights = row_weights[packing.ranks[packing.joints]]

        def sweep(entering: Tensor) -> Iterator[tuple[int, Tensor]]:
            marginals.index_copy_(0, packing.joints, entering * piece_weights)
            for step in reversed(range(len(targets))):
                yield step, self._hand_back(step, steps[step + 1], targets[step])

        # The first guess is what is known without the rest of the row.
        entering = _normalised(self.earlier[0].exp())
        for _ in range(_max_backward_sweeps(packing)):
            for _ in sweep(entering):
                pass
            leaving = _normalised(at_joints)
            if self._agree(leaving, entering):
                break
            entering = leaving
        yield from sweep(leaving)


def _normalised(posteriors: Tensor) -> Tensor:
    """[n, K] weighted posteriors without their weights, which may be negative."""
    magnitudes = posteriors.abs()
    return magnitudes * reciprocal_or_zero(magnitudes.sum(1, keepdim=True))
