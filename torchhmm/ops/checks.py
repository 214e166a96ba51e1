"""Checks of arguments that several structures take."""

from torch import Tensor

from torchhmm.ops.tracing import can_read


def check_floating(name: str, scores: object) -> None:
    if not isinstance(scores, Tensor) or not scores.is_floating_point():
        given = getattr(scores, "dtype", type(scores).__name__)
        raise TypeError(f"{name} must be a floating-point tensor, got {given}")


def check_lengths(lengths: Tensor | None, steps: int) -> None:
    """Reads the lengths, and so waits for their device."""
    if lengths is None or not can_read(lengths):
        return
    if ((lengths < 0) | (lengths > steps)).any():
        raise ValueError(f"lengths must lie between 0 and T = {steps}, got {lengths.min()} to {lengths.max()}")
