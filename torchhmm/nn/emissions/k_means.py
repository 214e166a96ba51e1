"""K-means on the CPU, which places the means of Gaussians before EM starts."""

from typing import NamedTuple

import torch
from torch import Tensor

_ROUNDS = 10
_CANDIDATES_PER_CENTRE = 8
# Sampling needs weights that are finite, and not all zero.
_FARTHEST = 1e30
_NEAREST = 1e-30
# Centres that coincide would stay together for good, so all are moved by this much noise.
_JITTER = 1e-3


class Clusters(NamedTuple):
    centres: Tensor
    """[count, D]"""
    owners: Tensor
    """[N]: the number of each point's centre."""


def starting_means(points: Tensor, states: int, components: int, generator: torch.Generator) -> Tensor:
    """[states * components, D]: divides `points` [N, D] among the states, then each state's among its components."""
    by_state = _k_means(points, states, generator)
    if components == 1:
        return by_state.centres
    centres = []
    for state in range(states):
        members = points[by_state.owners == state]
        by_component = _k_means(members if len(members) else points, components, generator)
        centres.append(by_component.centres)
    return torch.cat(centres)


def _k_means(points: Tensor, count: int, generator: torch.Generator) -> Clusters:
    centres = _spread_centres(points, count, generator)
    for _ in range(_ROUNDS):
        owners = torch.cdist(points, centres).argmin(1)
        sizes = torch.bincount(owners, minlength=count).unsqueeze(1)
        sums = torch.zeros_like(centres).index_add_(0, owners, points)
        centres = (sums / sizes).where(sizes > 0, centres)
    noise = torch.randn(centres.shape, generator=generator, dtype=centres.dtype)
    return Clusters(centres=centres + _JITTER * noise, owners=owners)


def _spread_centres(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Greedy k-means++: draws a few points that lie far from the centres so far, and keeps the one that helps most."""
    distances = torch.full_like(points[:, 0], _FARTHEST)
    centres = []
    for _ in range(count):
        drawn = torch.multinomial(distances + _NEAREST, _CANDIDATES_PER_CENTRE, replacement=True, generator=generator)
        candidates = points[drawn]
        distances_by_candidate = torch.cdist(candidates, points).square().minimum(distances)
        best = distances_by_candidate.sum(1).argmin()
        centres.append(candidates[best])
        distances = distances_by_candidate[best]
    return torch.stack(centres)
