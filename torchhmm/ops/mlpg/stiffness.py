"""Tells how many digits each system would lose in the normal equations. A *system* is one dimension of one row.

Its *stiffness* is its greatest static variance, times its greatest precision after scaling by the window's gain. That
bounds the condition number, to within the number of windows, and it does not depend on the dimension's unit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.mlpg.windows import Rows, Windows
from torchhmm.ops.numerics import widest_float

# Up to this stiffness, the normal equations keep ten digits in float64, or about three in float32.
MAX_PLAIN_STIFFNESS = {torch.float64: 1e6, torch.float32: 1.6e4}
# Up to this, each refinement gains more than three digits, so three of them leave only rounding error.
MAX_REFINED_STIFFNESS = {torch.float64: 1e12, torch.float32: 1.6e4}
REFINEMENTS = 3
# Stiffer systems are solved orthogonally, which loses far less, and then refined this often.
ORTHOGONAL_REFINEMENTS = 2


class StiffSystems(NamedTuple):
    """Each field is [N, 2]: the row and the dimension of some systems."""

    refined: Tensor
    orthogonal: Tensor


def gains_of(windows: Windows) -> list[float]:
    """The most by which each window can multiply a trajectory's sum of squares."""
    return [sum(map(abs, taps)) ** 2 for taps in windows.taps]


def find_stiff_systems(rows: Rows, variances: Tensor, overall_ratio: float) -> StiffSystems | None:
    """Looks at the `variances` [B, T, W, D] only if the ratio of the greatest to the least leaves room for doubt."""
    dtype = widest_float(variances)
    gains = gains_of(rows.windows)
    if overall_ratio * max(gains) <= MAX_PLAIN_STIFFNESS[dtype]:
        return None
    variances = variances.detach()
    least = variances.where(rows.kept[..., None], math.inf).amin(1).to(dtype)
    tightest = torch.stack([gain / of_window for gain, of_window in zip(gains, least.unbind(1), strict=True)]).amax(0)
    loosest = variances[:, :, 0].where(rows.live[..., None], 0).amax(1).to(dtype)
    stiffness = (loosest * tightest).cpu()
    is_orthogonal = stiffness > MAX_REFINED_STIFFNESS[dtype]
    is_refined = (stiffness > MAX_PLAIN_STIFFNESS[dtype]) & ~is_orthogonal
    return StiffSystems(
        refined=is_refined.nonzero().to(variances.device), orthogonal=is_orthogonal.nonzero().to(variances.device)
    )
