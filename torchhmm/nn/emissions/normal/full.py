"""The mathematics of Gaussians with full covariances, for n frames of F features and G Gaussians, in float64."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.emissions.diagonal_gaussians import Moments

# A covariance must stay far enough from singular for float64 to find its Cholesky factor.
_MIN_EIGENVALUE_RATIO = 1e-13


class Gaussians(NamedTuple):
    means: Tensor
    """[G, F]"""
    covariances: Tensor
    """[G, F, F]"""


def log_densities(frames: Tensor, means: Tensor, factors: Tensor, log_scales: Tensor) -> Tensor:
    """[n, G], for `frames` [n, F].

    `factors` [G, F, F] are the covariances' Cholesky factors, and `log_scales` [G, F] the logs of their diagonals.
    """
    whitened = torch.linalg.solve_triangular(factors, frames.T - means.unsqueeze(2), upper=False)
    distances = whitened.square().sum(1).T
    return -0.5 * (distances + frames.shape[1] * math.log(2 * math.pi)) - log_scales.sum(1)


def weighted_moments(frames: Tensor, shares: Tensor) -> Moments:
    """The moments of G Gaussians, which take the `shares` [n, G] of `frames` [n, F]."""
    weighted_frames = shares.T.unsqueeze(1) * frames.T
    return Moments(counts=shares.sum(0), sums=shares.T @ frames, squares=weighted_frames @ frames)


def estimate(moments: Moments, min_variance: float) -> Gaussians:
    """The M-step: the likeliest Gaussians whose variance in every direction is at least `min_variance`.

    Raising a small eigenvalue to the floor is the best choice within the floor, so EM's likelihood still cannot fall.
    """
    means = moments.sums / moments.counts[:, None]
    scatter = moments.squares / moments.counts[:, None, None] - means[:, :, None] * means[:, None]
    eigenvalues, eigenvectors = torch.linalg.eigh(scatter)
    floor = (eigenvalues[:, -1:] * _MIN_EIGENVALUE_RATIO).clamp(min=min_variance)
    scaled_vectors = eigenvectors * eigenvalues.maximum(floor).unsqueeze(1)
    return Gaussians(means=means, covariances=scaled_vectors @ eigenvectors.mT)
