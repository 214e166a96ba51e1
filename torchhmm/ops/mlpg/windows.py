"""Delta windows, and the matrix W that they make, kept as one short row for each frame and window.

A window's coefficients are also called its *taps*. A frame is *live* unless it is padding or lies in a gap.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.transfer import send

Edges = Literal["drop", "zero"]
Coefficients: TypeAlias = Sequence[float] | ndarray | Tensor
Window: TypeAlias = Coefficients | tuple[int, int, Coefficients]
"""An odd number of centred coefficients, or (frames before, frames after, coefficients)."""

USUAL_WINDOWS = ((1.0,), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))
MAX_REACH = 32


class Windows(NamedTuple):
    """W checked windows, padded with zeros to one length."""

    left: int
    right: int
    taps: tuple[tuple[float, ...], ...]
    """For each window, its coefficients from `left` frames before to `right` frames after."""
    extents: tuple[tuple[int, int], ...]
    """The first and the last of each window's taps that are not zero."""

    @classmethod
    def of(cls, given: Sequence[Window] | None) -> "Windows":
        """Checks the windows that a user gives. None stands for the usual three."""
        windows: Sequence[Window] = USUAL_WINDOWS if given is None else given
        sparse_windows = [_taps_by_offset(window) for window in windows]
        if not sparse_windows or sparse_windows[0] != {0: 1.0}:
            raise ValueError("the first window must be the static one, [1.0]")
        left = -min(map(min, sparse_windows))
        right = max(map(max, sparse_windows))
        taps = []
        extents = []
        for by_offset in sparse_windows:
            taps.append(tuple(by_offset.get(offset, 0.0) for offset in range(-left, right + 1)))
            extents.append((min(by_offset) + left, max(by_offset) + left))
        return cls(left=left, right=right, taps=tuple(taps), extents=tuple(extents))


class PlacedWindow(NamedTuple):
    before: int
    after: int
    coefficients: Tensor


def placed_window(window: Window) -> PlacedWindow:
    """Checks a window's shape, and reads none of its values."""
    # On the CPU by name, since the default device may have no float64.
    is_placed = len(window) == 3 and torch.as_tensor(window[2], device="cpu").dim() == 1
    coefficients = torch.as_tensor(window[2] if is_placed else window, dtype=torch.float64, device="cpu").flatten()
    before = int(window[0]) if is_placed else len(coefficients) // 2
    after = int(window[1]) if is_placed else len(coefficients) // 2
    is_within_reach = 0 <= before <= MAX_REACH and 0 <= after <= MAX_REACH
    if len(coefficients) != before + after + 1 or not is_within_reach:
        raise ValueError(
            "a window must be an odd number of coefficients, or (before, after, coefficients) with one for "
            f"each frame, reaching at most {MAX_REACH} each way; got {window!r:.60}"
        )
    return PlacedWindow(before, after, coefficients)


def _taps_by_offset(window: Window) -> dict[int, float]:
    """The coefficients that are not zero, by how many frames after the window's own they apply."""
    placed = placed_window(window)
    taps = placed.coefficients.tolist()
    if not any(taps) or not all(map(math.isfinite, taps)):
        raise ValueError(f"a window's coefficients must be finite, and not all zero; got {taps}")
    return {offset: tap for offset, tap in enumerate(taps, -placed.before) if tap}


def check_edges(edges: str) -> None:
    if edges not in ("drop", "zero"):
        raise ValueError(f"edges must be 'drop' or 'zero', got {edges!r}")


class Rows(NamedTuple):
    """The matrix W of each utterance in a batch."""

    windows: Windows
    live: Tensor
    """[B, T] bool"""
    kept: Tensor
    """[B, T, W] bool: whether a frame's window takes part."""

    @classmethod
    def of(cls, windows: Windows, live: Tensor, edges: str) -> "Rows":
        check_edges(edges)
        if edges == "zero":
            return cls(windows=windows, live=live, kept=torch.stack([live] * len(windows.taps), 2))
        steps = live.shape[1]
        padded = pad(live, (windows.left, windows.right))
        # Windows of one extent, such as the usual two deltas, are kept in the same frames.
        kept_by_extent = {}
        for first, last in dict.fromkeys(windows.extents):
            kept = live
            for tap in range(min(first, windows.left), max(last, windows.left) + 1):
                if tap != windows.left:
                    kept = kept & padded[:, tap : tap + steps]
            kept_by_extent[first, last] = kept
        kept_by_window = [kept_by_extent[extent] for extent in windows.extents]
        return cls(windows=windows, live=live, kept=torch.stack(kept_by_window, 2))

    def apply(self, static: Tensor) -> Tensor:
        """W times [B, T, D], as [B, T, W, D]."""
        steps = static.shape[1]
        padded = pad(static.where(self.live[..., None], 0), (0, 0, self.windows.left, self.windows.right))
        features = []
        for taps in self.windows.taps:
            terms = (tap * padded[:, index : index + steps] for index, tap in enumerate(taps) if tap)
            features.append(sum(terms, start=next(terms)))
        return torch.stack(features, 2).where(self.kept[..., None], 0)

    def transposed_terms(self, values: Tensor) -> list[Tensor]:
        """The [B, T, D] terms whose sum is Wᵀ times `values` [B, T, W, D], which are zero where not kept."""
        left = self.windows.left
        right = self.windows.right
        steps = values.shape[1]
        padded = pad(values, (0, 0, 0, 0, right, left))
        terms = []
        for window, taps in enumerate(self.windows.taps):
            for index, tap in enumerate(taps):
                if tap:
                    first = left + right - index
                    terms.append(tap * padded[:, first : first + steps, window])
        return terms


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
