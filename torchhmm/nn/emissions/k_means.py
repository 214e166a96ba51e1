"""K-means on the CPU, which guesses the states of frames before EM starts."""

import torch
from torch import Tensor

_ROUNDS = 10
_CANDIDATES_PER_CENTRE = 8
# Sampling needs weights that are finite, and not all zero.
_FARTHEST = 1e30
_NEAREST = 1e-30


def standardised(points: Tensor) -> Tensor:
    """[N, D] with mean 0 and variance 1 in each column. A NaN becomes 0."""
    centred = points - points.nanmean(0)
    return (centred / centred.square().nanmean(0).sqrt()).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def k_means(points: Tensor, count: int, generator: torch.Generator, fixed: Tensor | None = None) -> Tensor:
    """[N]: the cluster of each of `points` [N, D]. The first clusters' centres may be `fixed`, as [F, D]."""
    fixed = points[:0] if fixed is None else fixed
    centres = _spread_centres(points, count, generator, fixed)
    for _ in range(_ROUNDS):
        owners = nearest(points, centres)
        sizes = torch.bincount(owners, minlength=count).unsqueeze(1)
        sums = torch.zeros_like(centres).index_add_(0, owners, points)
        centres = (sums / sizes).where(sizes > 0, centres)
        centres[: len(fixed)] = fixed
    return owners


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    return torch.cdist(points, centres).argmin(1)


def _spread_centres(points: Tensor, count: int, generator: torch.Generator, fixed: Tensor) -> Tensor:
    """Greedy k-means++: draws a few points that lie far from the centres so far, and keeps the one that helps most."""
    distances = torch.cdist(points, fixed).square().amin(1) if len(fixed) else torch.full_like(points[:, 0], _FARTHEST)
    centres = list(fixed)
    for _ in range(count - len(fixed)):
        drawn = torch.multinomial(distances + _NEAREST, _CANDIDATES_PER_CENTRE, replacement=True, generator=generator)
        candidates = points[drawn]
        distances_by_candidate = torch.cdist(candidates, points).square().minimum(distances)
        best = distances_by_candidate.sum(1).argmin()
        centres.append(candidates[best])
        distances = distances_by_candidate[best]
    return torch.stack(centres)
