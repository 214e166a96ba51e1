"""The mathematics of Gaussians with full covariances, for n frames of F features and G Gaussians, in float64.

A covariance is given by its Cholesky factor. `deviations` [G, F, n] are the frames less each Gaussian's mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import Moments
from torchhmm.nn.emissions.normal.exact import LOG_ROOT_TWO_PI

# Eigenvalues further below the greatest than this are rounding error.
_MIN_EIGENVALUE_RATIO = 1e-14


def log_densities(deviations: Tensor, factors: Tensor, is_observed: Tensor | None) -> Tensor:
    """[n, G]. Where `is_observed` [n, F] is false, a feature is marginalised out."""
    if is_observed is None:
        distances = torch.linalg.solve_triangular(factors, deviations, upper=False).square().sum(1).T
        return -0.5 * distances - _log_determinants(factors) - factors.shape[1] * LOG_ROOT_TWO_PI
    gaps = _Gaps.of(factors, is_observed)
    distances = gaps.whitened(deviations).square().sum((2, 3))
    sizes = is_observed.sum(1, keepdim=True, dtype=factors.dtype)
    return -0.5 * distances - _log_determinants(gaps.factors)[gaps.pattern_of_frame] - sizes * LOG_ROOT_TWO_PI


def moments_of(deviations: Tensor, shares: Tensor, factors: Tensor, is_observed: Tensor | None) -> Moments:
    """Weighted by `shares` [n, G]. A missing feature counts by its distribution, given the observed ones."""
    uncertainty: Tensor | float = 0.0
    if is_observed is not None:
        shares = shares * is_observed.any(1, keepdim=True)
        gaps = _Gaps.of(factors, is_observed)
        covariances = factors @ factors.mT
        gains = gaps.whiteners @ covariances
        deviations = (gains[gaps.pattern_of_frame].mT @ gaps.whitened(deviations)).squeeze(3).permute(1, 2, 0)
        pattern_shares = shares.new_zeros(gains.shape[:2]).index_add_(0, gaps.pattern_of_frame, shares)
        both_missing = ~gaps.patterns[:, None, :, None] & ~gaps.patterns[:, None, None]
        left_over = (covariances - gains.mT @ gains) * both_missing
        uncertainty = (pattern_shares[..., None, None] * left_over).sum(0)
    weighted = deviations * shares.T.unsqueeze(1)
    sums = weighted.sum(2)
    counts = shares.sum(0)[:, None].expand_as(sums)
    return Moments(counts=counts, sums=sums, squares=weighted @ deviations.mT + uncertainty)


def floored_factors(covariances: Tensor, floors: Tensor) -> Tensor:
    """The factors of the likeliest covariances that are at least diag(`floors`) in every direction.

    Raising a small eigenvalue to the floor is the best choice within the floor, so EM's likelihood still cannot fall.
    """
    units = floors.sqrt()
    eigenvalues, eigenvectors = torch.linalg.eigh(covariances / (units[:, None] * units))
    least = (eigenvalues[:, -1:] * _MIN_EIGENVALUE_RATIO).clamp(min=1.0)
    roots = eigenvectors * eigenvalues.maximum(least).sqrt().unsqueeze(1)
    # Multiplying the roots out for Cholesky's method would lose the small eigenvalues.
    upper = torch.linalg.qr(roots.mT, mode="r").R
    return upper.mT * upper.diagonal(dim1=1, dim2=2).sign().unsqueeze(1) * units[:, None]


def _log_determinants(factors: Tensor) -> Tensor:
    return factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _Gaps(NamedTuple):
    """The Gaussians over the observed features alone, for each of the P patterns of missing ones."""

    patterns: Tensor
    """[P, F] bool: the observed features."""
    pattern_of_frame: Tensor
    factors: Tensor
    """[P, G, F, F], in which a missing feature is independent of the rest, with variance 1."""
    whiteners: Tensor
    """The factors' inverses, with zeros for the missing features."""

    @classmethod
    def of(cls, factors: Tensor, is_observed: Tensor) -> "_Gaps":
        patterns, pattern_of_frame = is_observed.unique(dim=0, return_inverse=True)
        identity = torch.eye(patterns.shape[1], dtype=factors.dtype, device=factors.device)
        both_observed = patterns[:, None, :, None] & patterns[:, None, None]
        marginal_factors = torch.linalg.cholesky((factors @ factors.mT).where(both_observed, identity))
        inverses = torch.linalg.solve_triangular(marginal_factors, identity, upper=False)
        return cls(patterns, pattern_of_frame, marginal_factors, inverses * both_observed)

    def whitened(self, deviations: Tensor) -> Tensor:
        """[n, G, F, 1]"""
        return self.whiteners[self.pattern_of_frame] @ deviations.permute(2, 0, 1).unsqueeze(3)
