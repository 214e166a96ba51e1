"""The least variance that EM may give a feature, in the feature's own unit."""

import torch
from torch import Tensor

from torchhmm.nn.distribution import seeded_generator

# For a constant feature, which has no scale.
_ABSOLUTE_FLOOR = 1e-6
_SHARE_OF_VARIANCE = 1e-6
# A variance over all states says less about a single one, so a smaller share of that is taken.
_SHARE_OF_TOTAL_VARIANCE = 1e-9
_PAIRS = 2048
# A tenth of all pairs of normal draws lie closer together than this many deviations.
_CLOSE_SHARE = 0.1
_CLOSE_GAP = 0.178


def floors_from_frames(frames: Tensor) -> Tensor:
    """[D], from a sample [n, D] in float64.

    The scale is read from close pairs of frames, so that a narrow state is not blurred by another that lies far off.
    Equal values and NaN are passed over.
    """
    lefts, rights = torch.randint(len(frames), (2, _PAIRS), generator=seeded_generator(0), device="cpu")
    host_frames = frames.cpu()
    gaps = (host_frames[lefts] - host_frames[rights]).abs()
    deviations = gaps.where(gaps > 0, torch.nan).nanquantile(_CLOSE_SHARE, dim=0) / _CLOSE_GAP
    # A feature that is nearly always the same may have shown no gap.
    overall = (host_frames - host_frames.nanmean(0)).square().nanmean(0)
    variances = deviations.square().where(deviations > 0, overall)
    return (_SHARE_OF_VARIANCE * variances).where(variances > 0, _ABSOLUTE_FLOOR).to(frames.device)


def floors_from_moments(counts: Tensor, means: Tensor, scatters: Tensor) -> Tensor:
    """[D], where only each Gaussian's statistics [G, D] are at hand. It is the same at every iteration."""
    total = counts.sum(0)
    centre = (counts * means).sum(0) / total
    variances = (scatters + counts * (means - centre).square()).sum(0) / total
    is_constant = ~(variances > (1e-14 * centre).square())
    return (_SHARE_OF_TOTAL_VARIANCE * variances).masked_fill(is_constant, _ABSOLUTE_FLOOR)
