"""State durations from their densities (Yoshimura and others 1998)."""

import torch
from torch import Tensor

_BISECTIONS = 80


def durations_for(means: Tensor, variances: Tensor, totals: Tensor) -> Tensor:
    """[G, K] whole frames that add up to `totals` [G], and are otherwise likeliest under [G, K] Gaussians.

    Each is its mean plus a multiple of its variance, and bisection finds the multiple that each row shares.
    A duration is at least 1 if its row has frames enough.
    """
    means = means.double()
    variances = variances.double()
    wanted = totals.double()[:, None]
    floor = torch.where(wanted >= means.shape[1], 1.0, 0.0).double()

    def durations_at(multiples: Tensor) -> Tensor:
        return (means + multiples * variances).maximum(floor)

    high = (wanted + means.abs().amax(1, keepdim=True)) / variances.amin(1, keepdim=True)
    low = -high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_long = durations_at(middle).sum(1, keepdim=True) > wanted
        low = low.where(is_too_long, middle)
        high = middle.where(is_too_long, high)
    # Rounding the running total keeps the sum.
    running_extra = (durations_at(low) - floor).cumsum(1).round().long()
    return running_extra.diff(prepend=torch.zeros_like(running_extra[:, :1])) + floor.long()
