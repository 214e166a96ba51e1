"""State durations from their densities (Yoshimura and others 1998)."""

import torch
from torch import Tensor

_BISECTIONS = 80


def durations_for(means: Tensor, variances: Tensor, totals: Tensor) -> Tensor:
    """[G, K] whole frames that add up to `totals` [G], and are otherwise likeliest under [G, K] Gaussians.

    Each is its mean plus a common multiple of its variance. It is at least 1, if there are frames enough.
    """
    means, variances, wanted = means.double(), variances.double(), totals.double()[:, None]
    floor = (wanted >= means.shape[1]).double()
    high = (wanted + means.abs().amax(1, keepdim=True)) / variances.amin(1, keepdim=True)
    low = -high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_long = (means + middle * variances).maximum(floor).sum(1, keepdim=True) > wanted
        low, high = low.where(is_long, middle), middle.where(is_long, high)
    # Rounding the running total keeps the sum.
    extra = ((means + low * variances).maximum(floor) - floor).cumsum(1).round().long()
    return extra.diff(prepend=torch.zeros_like(extra[:, :1])) + floor.long()
