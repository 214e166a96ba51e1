"""Diagonal Gaussians that stay exact when their means are millions of deviations apart. All is in float64.

The matrix products of `diagonal` are used where they lose fewer than six digits. Otherwise each frame's deviation
from each mean is taken, a chunk of frames at a time.
"""

import math

import torch
from torch import Tensor

from torchhmm.nn.emissions.normal import diagonal
from torchhmm.nn.emissions.normal.diagonal import Moments
from torchhmm.ops.tracing import can_read, is_transformed

_MAX_CANCELLATION = 1e6
# Below this many deviations, taking them all is quicker than checking the products.
_FEW_DEVIATIONS = 4096
_DEVIATIONS_PER_CHUNK = 1 << 17
_DEVIATIONS_PER_GPU_CHUNK = 1 << 25
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def chunks_of(frames: Tensor, numbers_per_frame: int) -> list[slice]:
    """Ranges of frames whose temporaries fit a CPU's cache. A compiler gets all the frames at once."""
    if not can_read(frames):
        return [slice(None)]
    budget = _DEVIATIONS_PER_CHUNK if frames.is_cpu else _DEVIATIONS_PER_GPU_CHUNK
    size = max(budget // numbers_per_frame, 64)
    return [slice(first, first + size) for first in range(0, max(len(frames), 1), size)]


def joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def log_densities(frames: Tensor, means: Tensor, log_scales: Tensor, is_observed: Tensor | None) -> Tensor:
    """[n, G], for `frames` [n, F] and Gaussians [G, F]. Features that are not observed are left out."""
    if is_observed is None and _may_use_products(frames, means):
        origin = means.detach().mean(0)
        centred_means = means - origin
        variances = (2 * log_scales).exp()
        if (centred_means.square() <= _MAX_CANCELLATION * variances).all():
            return diagonal.density_terms(centred_means, variances).log_densities(frames - origin)
    scales = log_scales.exp()
    distances = []
    for chunk in chunks_of(frames, means.numel()):
        standard = (frames[chunk, None] - means) / scales
        if is_observed is not None:
            standard = standard * is_observed[chunk, None]
        distances.append(standard.square().sum(2))
    log_normalisers = log_scales + LOG_ROOT_TWO_PI
    totals = log_normalisers.sum(1) if is_observed is None else is_observed.to(frames.dtype) @ log_normalisers.T
    return -0.5 * joined(distances) - totals


def moments_about(means: Tensor, frames: Tensor, shares: Tensor, is_observed: Tensor | None) -> Moments:
    """The moments of the deviations of `frames` [n, F] from `means` [G, F], weighted by `shares` [n, G].

    The counts are [G, F], since each feature may be observed in other frames.
    """
    if is_observed is None and _may_use_products(frames, means):
        moments = _moments_by_products(means, frames, shares)
        if moments is not None:
            return moments
    totals = []
    for chunk in chunks_of(frames, means.numel()):
        deviations = frames[chunk, None] - means
        if is_observed is not None:
            deviations = deviations * is_observed[chunk, None]
        weighted = deviations * shares[chunk, :, None]
        totals.append((weighted.sum(0), (weighted * deviations).sum(0)))
    sums, squares = (sum(parts[1:], parts[0]) for parts in zip(*totals, strict=True))
    counts = shares.sum(0)[:, None].expand_as(sums) if is_observed is None else shares.T @ is_observed.to(shares.dtype)
    return Moments(counts=counts, sums=sums, squares=squares)


def _may_use_products(frames: Tensor, means: Tensor) -> bool:
    return can_read(frames) and not is_transformed() and len(frames) * means.numel() > _FEW_DEVIATIONS


def _moments_by_products(means: Tensor, frames: Tensor, shares: Tensor) -> Moments | None:
    """None if they would lose too many digits."""
    origin = means.mean(0)
    about_origin = diagonal.weighted_moments(frames - origin, shares)
    counts = about_origin.counts[:, None]
    scaled_squares = about_origin.squares * counts
    if (scaled_squares > _MAX_CANCELLATION * (scaled_squares - about_origin.sums.square())).any():
        return None
    offsets = means - origin
    sums = about_origin.sums - counts * offsets
    squares = about_origin.squares - offsets * (about_origin.sums + sums)
    return Moments(counts=counts.expand_as(sums), sums=sums, squares=squares)
