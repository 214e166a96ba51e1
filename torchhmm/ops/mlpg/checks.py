"""Checks MLPG's arguments. The checks that need values from a GPU share one wait."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.checks import check_floating, check_lengths


class _Range(NamedTuple):
    """The least and the greatest of some variances."""

    least: float
    most: float

    @property
    def is_valid(self) -> bool:
        """This holds too for the range of no variances, which runs from inf to -inf."""
        return self.least > 0 and self.most < math.inf


def check_features(name: str, features: Tensor, windows: int) -> int:
    """Checks [B, T, W D] features, and returns D."""
    check_floating(name, features)
    if features.dim() != 3 or features.shape[2] % windows or features.shape[2] == 0:
        raise ValueError(f"{name} must have shape [B, T, {windows} × D], got {list(features.shape)}")
    return features.shape[2] // windows


def as_lengths(lengths: Tensor | None, batch: int) -> Tensor | None:
    """Checks the shape and type, but reads no value."""
    if lengths is None:
        return None
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,) or (batch > 0 and lengths.is_floating_point()):
        raise ValueError(f"lengths must be {batch} integers, got {lengths.dtype} of shape {list(lengths.shape)}")
    return lengths


def check_broadcasts(variances: Tensor, shape: tuple[int, ...]) -> None:
    trailing_sizes = [(variances.shape[-axis], shape[-axis]) for axis in range(1, min(variances.dim(), len(shape)) + 1)]
    if variances.dim() > len(shape) or any(given not in (1, wanted) for given, wanted in trailing_sizes):
        raise ValueError(f"variances must broadcast to {list(shape)}, got {list(variances.shape)}")


def check_values(means: Tensor, variances: Tensor, live: Tensor, lengths: Tensor | None) -> float:
    """Checks `lengths`, and the diagonal variances of the `live` [B, T] frames.

    Returns at least the ratio of the greatest of those to the least.
    """
    steps = means.shape[1]
    variances = variances.detach()
    if variances.is_meta:
        check_lengths(lengths, steps)
        return 1.0
    if variances.is_cpu:
        check_lengths(lengths, steps)
        # The range of all the frames is quicker to find, and usually settles it.
        least, most = variances.aminmax()
        extent = _Range(least=float(least), most=float(most))
        if not extent.is_valid:
            extent = _read_range(variances, live, None)
    elif lengths is not None and lengths.device == variances.device:
        extent = _read_range(variances, live, lengths)
    else:
        check_lengths(lengths, steps)
        extent = _read_range(variances, live, None)
    if not extent.is_valid:
        raise bad_variance(variances.expand(means.shape), live)
    return extent.most / extent.least if extent.most > 0 else 1.0


def _read_range(variances: Tensor, live: Tensor, unchecked_lengths: Tensor | None) -> _Range:
    """The range over the live frames. Lengths on that device come to the host in the same copy, and are checked."""
    least_of_frames, most_of_frames = variances.aminmax(dim=-1)
    # With the least negated, one reduction finds both.
    peaks = torch.stack([(-least_of_frames).expand(live.shape), most_of_frames.expand(live.shape)])
    peaks = peaks.masked_fill_(~live, -math.inf).amax((1, 2))
    values = peaks if unchecked_lengths is None else torch.cat([peaks, unchecked_lengths])
    negated_least, most, *lengths = values.tolist()
    if lengths and (min(lengths) < 0 or max(lengths) > live.shape[1]):
        check_lengths(unchecked_lengths, live.shape[1])
    return _Range(least=-negated_least, most=most)


def bad_variance(variances: Tensor, live: Tensor) -> ValueError:
    is_bad = live[..., None] & ~((variances > 0) & variances.isfinite())
    row, frame, feature = is_bad.nonzero()[0].tolist()
    place = f"that of row {row}, frame {frame}, feature {feature} is {variances[row, frame, feature].item()}"
    return ValueError(f"variances must be positive and finite, but {place}")
