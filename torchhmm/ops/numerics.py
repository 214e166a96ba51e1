"""Numerical conventions that every recurrence shares, on the torch path and in the kernels."""

import math

import torch
from torch import Tensor

LOG_ZERO = -math.inf

# Viterbi subtracts each row's best score this often, so that float32 can still tell close paths apart
# after thousands of steps. The torch path and the kernels do it at the same steps, and so round alike.
RECENTRE_EVERY = 32
# That backfires if the best prefix leads nowhere, and the winning path is left far below zero. A row whose
# path was ever further behind than this is decoded again in float64.
MAX_LAG = 1024.0

# The torch path cuts a long row into pieces, which run side by side in sweeps until they agree.
LONG_ROW = 512
PIECE_STEPS = 4 * RECENTRE_EVERY
MAX_SWEEPS = 8


def finite_or_zero(peaks: Tensor) -> Tensor:
    """A shift that is safe to subtract: -inf minus -inf would be NaN."""
    return peaks.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def reciprocal_or_zero(totals: Tensor) -> Tensor:
    return torch.where(totals > 0, totals.reciprocal(), 0.0)


# Forward-backward runs as a rescaled matrix product, in which a term below the smallest normal number is
# lost. While every step's total, and every live state's incoming mass relative to its best transition,
# stay above these floors, all that is lost stays below rounding error. Other rows are redone in log form.
UNDERFLOW_FLOOR_32 = 1e-12
UNDERFLOW_FLOOR_64 = 1e-140

# A Gaussian with less than this share of a frame has nothing to be estimated from.
MIN_OCCUPANCY = 1e-30
# A variance is a difference of sums. This much of what is subtracted is left in it, to cover the rounding error.
KEPT_FOR_ROUNDING = 1e-14


def widest_float(like: Tensor) -> torch.dtype:
    """The most precise float type that the device of `like` has."""
    return torch.float32 if like.is_mps else torch.float64


def in_float64(values: Tensor) -> Tensor:
    """On the same device; or on the CPU if that is MPS, which has no float64."""
    if values.is_mps:
        return values.cpu().double()
    return values.double()


def float_for_products(like: Tensor) -> torch.dtype:
    """The type in which matrix products of `like` keep all its digits.

    A user may let float32 products round their inputs to TF32 or bfloat16. That setting is shared by all threads and
    is read again in the backward pass, so it is left alone, and the products are taken in float64 instead.
    """
    try:
        is_rounded = torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # torch will not sum up settings that were made backend by backend
        is_rounded = True
    return widest_float(like) if is_rounded else like.dtype
