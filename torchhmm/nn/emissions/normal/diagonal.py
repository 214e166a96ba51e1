"""The mathematics of Gaussians with diagonal covariances. The layers and speech both use it.

Everything here rests on the powers (1, x, x²) of a frame x. A log-density is a weighted sum of the powers, so matrix
products score n frames under G Gaussians, with no [n, G, F] tensor. And the powers summed over frames, which are
called moments, are all that the M-step needs. Both ways subtract large numbers to get small ones, so callers should
centre their frames first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussians(NamedTuple):
    means: Tensor
    """[..., F]"""
    variances: Tensor
    """[..., F]"""


class Moments(NamedTuple):
    """Sufficient statistics: the weighted sums of 1, x and x² over some frames."""

    counts: Tensor
    """[...]"""
    sums: Tensor
    """[..., F]"""
    squares: Tensor
    """[..., F]; for full covariances, [..., F, F] sums of outer products."""


class DensityTerms(NamedTuple):
    """The log-density of each feature x is `constant + linear * x + quadratic * x²`. All three are [..., F]."""

    constant: Tensor
    linear: Tensor
    quadratic: Tensor

    def log_densities(self, frames: Tensor) -> Tensor:
        """[n, G], for `frames` [n, F] and terms of shape [G, F]."""
        up_to_linear = torch.addmm(self.constant.sum(1), frames, self.linear.T)
        return torch.addmm(up_to_linear, frames.square(), self.quadratic.T)

    def packed(self) -> Tensor:
        """[..., 3 F], whose product with a frame's `powers` is the log-density.

        This suits a caller that picks other Gaussians for each few frames: it then needs one look-up and one product.
        """
        return torch.cat([self.constant, self.linear, self.quadratic], -1)


def powers(frames: Tensor) -> Tensor:
    """[..., 3 F] from [..., F]: a one for each feature, then the features, then their squares."""
    return torch.cat([torch.ones_like(frames), frames, frames.square()], -1)


def density_terms(means: Tensor, variances: Tensor) -> DensityTerms:
    constant = -0.5 * (means.square() / variances + log_normalisers(variances))
    return DensityTerms(constant=constant, linear=means / variances, quadratic=-0.5 / variances)


def log_normalisers(variances: Tensor) -> Tensor:
    """log(2π σ²). A feature's log-density at its mean is minus half of this."""
    return (2 * math.pi * variances).log()


def weighted_moments(frames: Tensor, shares: Tensor) -> Moments:
    """The moments of G Gaussians, which take the `shares` [n, G] of `frames` [n, F]."""
    return Moments(counts=shares.sum(0), sums=shares.T @ frames, squares=shares.T @ frames.square())


def estimate(moments: Moments, min_variance: float) -> Gaussians:
    """The M-step: the likeliest Gaussians whose variances are at least `min_variance`. No count may be zero.

    Raising a small variance to the floor is the best choice within the floor, so EM's likelihood still cannot fall.
    """
    counts = moments.counts.unsqueeze(-1)
    means = moments.sums / counts
    variances = moments.squares / counts - means.square()
    return Gaussians(means=means, variances=variances.clamp(min=min_variance))
