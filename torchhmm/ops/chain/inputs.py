"""Checks a chain's arguments and brings them to one floating-point type."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float
from torchhmm.ops.transfer import send


class Banded(NamedTuple):
    """Transitions that move only a few states at a time, at a cost of O(K·D) a position.

    `scores[i, d]` scores i → i + offset + d. So with the default offset and D = 2, a state stays or moves on
    to the next. Moves that would leave the states are never read.
    """

    scores: Tensor
    """[K, D], or [B, K, D] to give each row its own."""
    offset: int = 0


class Chain(NamedTuple):
    """Checked arguments: float32 or float64 scores on one device, int64 lengths, a boolean mask."""

    emissions: Tensor
    transitions: Tensor
    start: Tensor | None
    end: Tensor | None
    lengths: Tensor | None
    mask: Tensor | None
    offset: int | None
    """Set when `transitions` are those of a `Banded`."""

    @property
    def is_shared(self) -> bool:
        return self.transitions.dim() == 2

    def to(self, device: torch.device) -> "Chain":
        fields = {name: value for name, value in self._asdict().items() if isinstance(value, Tensor)}
        return self._replace(**{name: tensor.to(device) for name, tensor in fields.items()})  # type: ignore[arg-type]


def make_chain(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None,
    start: Tensor | None,
    end: Tensor | None,
    mask: Tensor | None,
) -> Chain:
    if _is_usual(emissions, transitions, lengths, start, end, mask):
        return Chain(emissions, transitions, start, end, lengths, mask, None)  # type: ignore[arg-type]
    batch, steps, states = emission_sizes(emissions)
    offset = None
    if isinstance(transitions, Banded):
        offset, transitions = int(transitions.offset), transitions.scores
        width = max(transitions.shape[-1], 1) if isinstance(transitions, Tensor) and transitions.dim() else 1
        if not isinstance(transitions, Tensor) or transitions.shape != (states, width):
            check_shape(
                "banded transitions", transitions, (batch, states, width), f"[K, D] = [{states}, {width}] or [B, K, D]"
            )
    elif not isinstance(transitions, Tensor) or transitions.shape != (states, states):
        per_position = (batch, max(steps - 1, 0), states, states)
        check_shape("transitions", transitions, per_position, f"[K, K] = [{states}, {states}] or [B, T-1, K, K]")
    if start is not None:
        check_shape("start", start, (states,), "[K]")
    if end is not None:
        check_shape("end", end, (states,), "[K]")
    scores = common_type(emissions=emissions, transitions=transitions, start=start, end=end)
    return Chain._make([*scores, *check_extent(lengths, mask, batch, steps), offset])


def _is_usual(emissions: Any, transitions: Any, lengths: Any, start: Any, end: Any, mask: Any) -> bool:
    """Whether the arguments need no conversion. For one sentence the full checks would outlast the kernel."""
    try:
        batch, steps, states = emissions.shape
        dtype, device = emissions.dtype, emissions.device
        return (
            dtype is torch.float32
            and states > 0
            and transitions.shape == (states, states)
            and transitions.dtype is dtype
            and transitions.device == device
            and (start is None or (start.shape == (states,) and start.dtype is dtype and start.device == device))
            and (end is None or (end.shape == (states,) and end.dtype is dtype and end.device == device))
            and (lengths is None or (lengths.shape == (batch,) and lengths.dtype is torch.int64))
            and (mask is None or (mask.shape == (batch, steps) and mask.dtype is torch.bool))
        )
    except (AttributeError, ValueError):
        return False


def detached(fields: Iterable[Any]) -> Chain:
    return Chain._make([field.detach() if isinstance(field, Tensor) else field for field in fields])


def widened(chain: Chain) -> Chain:
    """The same chain in float64, where the device has it, and without gradients."""
    wide = widest_float(chain.emissions)
    return Chain._make([*(scores if scores is None else scores.detach().to(wide) for scores in chain[:4]), *chain[4:]])


def emission_sizes(emissions: Tensor) -> tuple[int, int, int]:
    if not isinstance(emissions, Tensor):
        raise TypeError(f"emissions must be a tensor, got {type(emissions).__name__}")
    shape = emissions.shape
    if len(shape) != 3 or shape[2] == 0:
        raise ValueError(f"emissions must have shape [B, T, K] with K at least 1, got {list(shape)}")
    return shape[0], shape[1], shape[2]


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...], axes: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {axes} = {list(shape)}, got {list(tensor.shape)}")


def common_type(*, emissions: Tensor, **others: Tensor | None) -> list:
    """The scores in float64 if any of them is, else in float32."""
    for name, tensor in others.items():
        if tensor is not None and tensor.device != emissions.device:
            raise ValueError(f"{name} is on {tensor.device}, but emissions are on {emissions.device}")
    tensors = [emissions, *others.values()]
    wide = any(tensor is not None and tensor.dtype is torch.float64 for tensor in tensors)
    return [None if tensor is None else tensor.to(torch.float64 if wide else torch.float32) for tensor in tensors]


def check_extent(
    lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int
) -> tuple[Tensor | None, Tensor | None]:
    if lengths is not None:
        if not isinstance(lengths, Tensor):
            lengths = torch.as_tensor(lengths, dtype=None if batch else torch.int64)
        check_shape("lengths", lengths, (batch,), "[B]")
        if lengths.dtype is not torch.int64:
            if lengths.is_floating_point() or lengths.dtype is torch.bool:
                raise TypeError(f"lengths must hold integers, got {lengths.dtype}")
            lengths = lengths.long()
    if mask is not None:
        check_shape("mask", mask, (batch, steps), "[B, T]")
        if mask.dtype is not torch.bool:
            mask = mask != 0
    return lengths, mask


def bad_lengths(lengths: np.ndarray, steps: int) -> ValueError:
    row = int(np.argmax((lengths < 0) | (lengths > steps)))
    return ValueError(f"lengths must lie between 0 and T = {steps}, but lengths[{row}] is {lengths[row]}")


def check_lengths(lengths: np.ndarray, steps: int) -> None:
    if ((lengths < 0) | (lengths > steps)).any():
        raise bad_lengths(lengths, steps)


def live_on_host(lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int) -> np.ndarray:
    """[B, T] bool: the positions that count. A meta tensor has no values, so it hides nothing."""
    live = np.ones((batch, steps), np.bool_)
    if lengths is not None and not lengths.is_meta:
        known = lengths.cpu().numpy()
        check_lengths(known, steps)
        live = np.arange(steps) < known[:, None]
    if mask is not None and not mask.is_meta:
        live &= mask.cpu().numpy()
    return live


def live_positions(chain: Chain) -> Tensor:
    """[B, T] bool: the same on the emissions' device."""
    return live_on(chain.emissions.device, chain.lengths, chain.mask, *chain.emissions.shape[:2])


def live_on(device: torch.device, lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int) -> Tensor:
    live = torch.ones(batch, steps, dtype=torch.bool, device=device) if mask is None else mask.to(device)
    if lengths is None:
        return live
    if not torch.compiler.is_compiling() and not lengths.is_meta and ((lengths < 0) | (lengths > steps)).any():
        raise bad_lengths(lengths.cpu().numpy(), steps)
    return live & (torch.arange(steps, device=device) < send(lengths, device).unsqueeze(1))


def bad_tag(tags: np.ndarray, live: np.ndarray, states: int) -> ValueError:
    row, position = np.argwhere(((tags < 0) | (tags >= states)) & live)[0]
    return ValueError(f"tags must lie between 0 and {states - 1}, but tags[{row}, {position}] is {tags[row, position]}")
