"""The sufficient statistics of a voice's Gaussians, packed so that one operation adds them up.

For F features, the last axis has 2 + 2 F columns: the count of all frames, then the `Moments` (count, sums and squares)
of the frames in which the features are present. The two counts differ for pitch, which only voiced frames have.
"""

import torch
from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import Gaussians, Moments, estimate

# Features are standardised, so this is a share of the variance of all the data.
_VARIANCE_FLOOR = 0.01
MIN_COUNT = 1e-3
"""Stands in for a count of zero as a divisor."""


def frame_statistics(features: Tensor, is_present: Tensor | None = None) -> Tensor:
    """[n, 2 + 2 F]: the statistics of each single frame of `features` [n, F]. `is_present` is [n] bool."""
    ones = torch.ones_like(features[:, :1])
    weights = ones if is_present is None else is_present[:, None].to(features.dtype)
    return torch.cat([ones, weights, weights * features, weights * features.square()], 1)


def expected_statistics(gaussians: Gaussians) -> Tensor:
    """[n, 2 + 2 F]: the statistics that one frame drawn from each of n Gaussians has on average."""
    means, variances = gaussians
    return torch.cat([means.new_ones(len(means), 2), means, variances + means.square()], 1)


def frame_counts(statistics: Tensor) -> Tensor:
    return statistics[..., 0]


def present_counts(statistics: Tensor) -> Tensor:
    return statistics[..., 1]


def feature_count(statistics: Tensor) -> int:
    return (statistics.shape[-1] - 2) // 2


def gaussians_of(statistics: Tensor) -> Gaussians:
    """The likeliest means and variances, each [..., F]."""
    sums, squares = statistics[..., 2:].chunk(2, -1)
    moments = Moments(counts=present_counts(statistics).clamp(min=MIN_COUNT), sums=sums, squares=squares)
    return estimate(moments, _VARIANCE_FLOOR)
