"""Delta windows, and the matrix W that they make, kept as one short row for each frame and window."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.transfer import send

USUAL_WINDOWS = ((1.0,), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))
MAX_REACH = 32


class Windows(NamedTuple):
    left: int
    right: int
    taps: tuple[tuple[float, ...], ...]
    """For each window, its coefficients from `left` frames before to `right` frames after."""
    extents: tuple[tuple[int, int], ...]
    """The first and the last of each window's taps that are not zero."""

    @classmethod
    def of(cls, given: Sequence[Any] | None) -> "Windows":
        """Each window is an odd number of centred coefficients, or (frames before, frames after, coefficients)."""
        spans = []
        listed: Sequence[Any] = USUAL_WINDOWS if given is None else given
        for window in listed:
            # On the CPU by name, since the default device may have no float64.
            is_placed = len(window) == 3 and torch.as_tensor(window[2], device="cpu").dim() == 1
            coefficients = window[2] if is_placed else window
            taps = torch.as_tensor(coefficients, dtype=torch.float64, device="cpu").flatten().tolist()
            before, after = (int(window[0]), int(window[1])) if is_placed else [len(taps) // 2] * 2
            if len(taps) != before + after + 1 or not 0 <= min(before, after) <= max(before, after) <= MAX_REACH:
                raise ValueError(
                    "a window must be an odd number of coefficients, or (before, after, coefficients) with one for "
                    f"each frame, reaching at most {MAX_REACH} each way; got {window!r:.60}"
                )
            if not any(taps) or not all(map(math.isfinite, taps)):
                raise ValueError(f"a window's coefficients must be finite, and not all zero; got {taps}")
            spans.append({offset: tap for offset, tap in enumerate(taps, -before) if tap})
        if not spans or spans[0] != {0: 1.0}:
            raise ValueError("the first window must be the static one, [1.0]")
        left, right = -min(map(min, spans)), max(map(max, spans))
        table = tuple(tuple(own.get(offset, 0.0) for offset in range(-left, right + 1)) for own in spans)
        return cls(left, right, table, tuple((min(own) + left, max(own) + left) for own in spans))


class Rows(NamedTuple):
    windows: Windows
    live: Tensor
    """[B, T] bool"""
    kept: Tensor
    """[B, T, W] bool: whether a frame's window takes part."""

    @classmethod
    def of(cls, windows: Windows, live: Tensor, edges: str) -> "Rows":
        if edges not in ("drop", "zero"):
            raise ValueError(f"edges must be 'drop' or 'zero', got {edges!r}")
        if edges == "zero":
            return cls(windows, live, torch.stack([live] * len(windows.taps), 2))
        padded, steps = pad(live, (windows.left, windows.right)), live.shape[1]
        # Windows of one extent, such as the usual two deltas, are kept in the same frames.
        kept_by_extent = {}
        for first, last in dict.fromkeys(windows.extents):
            kept = live
            for tap in range(min(first, windows.left), max(last, windows.left) + 1):
                if tap != windows.left:
                    kept = kept & padded[:, tap : tap + steps]
            kept_by_extent[first, last] = kept
        return cls(windows, live, torch.stack([kept_by_extent[extent] for extent in windows.extents], 2))

    def apply(self, static: Tensor) -> Tensor:
        """W times [B, T, D], as [B, T, W, D]."""
        padded = pad(static.where(self.live[..., None], 0), (0, 0, self.windows.left, self.windows.right))
        rows = [
            sum(tap * padded[:, index : index + static.shape[1]] for index, tap in enumerate(taps) if tap)
            for taps in self.windows.taps
        ]
        return torch.stack(rows, 2).where(self.kept[..., None], 0)  # type: ignore[arg-type]

    def transposed_terms(self, values: Tensor) -> list[Tensor]:
        """The [B, T, D] terms whose sum is Wᵀ times `values` [B, T, W, D], which are zero where not kept."""
        left, right = self.windows[:2]
        padded, steps = pad(values, (0, 0, 0, 0, right, left)), values.shape[1]
        return [
            tap * padded[:, left + right - index : left + right - index + steps, window]
            for window, taps in enumerate(self.windows.taps)
            for index, tap in enumerate(taps)
            if tap
        ]


def live_frames(like: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """[B, T] bool, for `like` [B, T, ...]."""
    batch, steps = like.shape[:2]
    if lengths is None:
        live = torch.ones(batch, steps, dtype=torch.bool, device=like.device)
    else:
        live = torch.arange(steps, device=like.device) < send(lengths, like.device)[:, None]
    if mask is not None:
        if mask.shape != (batch, steps):
            raise ValueError(f"mask must have shape [B, T] = {[batch, steps]}, got {list(mask.shape)}")
        live = live & mask.to(like.device, torch.bool)
    return live
