"""The normal equations as a list of terms, so that the kernel serves any windows and spends nothing on zero taps."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.mlpg.windows import Windows


class Terms(NamedTuple):
    """A slot of frame t is a sum of terms. Each is a coefficient, divided by a window's variance in frame t + shift.

    In the last slot, the right-hand side, each term is also multiplied by the mean in that place.
    """

    starts: Tensor
    """[reach + 3]: the first term of each slot, and then the number of terms."""
    windows: Tensor
    """[N]"""
    shifts: Tensor
    """[N]"""
    coefficients: Tensor
    """[N] float64"""


# The terms are cached, because uploads would make the host wait in every call.
@lru_cache(maxsize=64)
def list_terms(windows: Windows, reach: int, device: torch.device) -> Terms:
    """The terms of the `reach + 2` slots that `banded` gives each frame."""
    taps = torch.tensor(windows.taps, dtype=torch.float64, device="cpu")
    span = taps.shape[1]
    padded_taps = torch.nn.functional.pad(taps, (0, reach))
    products = [taps * padded_taps[:, distance : distance + span] for distance in range(reach + 1)]
    table = torch.stack([*products, taps])
    slots, window_numbers, tap_numbers = table.nonzero().T.contiguous()
    starts = torch.searchsorted(slots, torch.arange(reach + 3, device="cpu"))
    return Terms(
        starts=starts.to(device),
        windows=window_numbers.to(device),
        shifts=(windows.left - tap_numbers).to(device),
        coefficients=table[slots, window_numbers, tap_numbers].to(device),
    )
