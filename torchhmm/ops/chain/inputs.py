"""Checks a chain's arguments and brings them to one floating-point type."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float
from torchhmm.ops.tracing import can_read
from torchhmm.ops.transfer import send


class Banded(NamedTuple):
    """Transitions that move only a few states at a time, at a cost of O(K·D) a position.

    Pass it as the `transitions` of any first-order chain function. Moves that would leave the states are never read.

    Args:
        scores: [K, D], or [B, K, D] to give each row its own. `scores[i, d]` scores i → i + offset + d.
        offset: how far the first column moves. With the default and D = 2, a state stays or moves on to the next.

    Example:
        >>> import torch, torchhmm
        >>> stay_or_advance = torchhmm.Banded(torch.zeros(3, 2))
        >>> only_first = torch.tensor([1.0, 0.0, 0.0]).log()
        >>> only_last = torch.tensor([0.0, 0.0, 1.0]).log()
        >>> torchhmm.viterbi(torch.zeros(1, 5, 3), stay_or_advance, start=only_first, end=only_last).paths
        tensor([[0, 0, 0, 1, 2]])
    """

    scores: Tensor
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
        """Whether one table of transitions serves every row and position."""
        return self.transitions.dim() == 2

    def with_scores(self, emissions: Tensor, transitions: Tensor, start: Tensor | None, end: Tensor | None) -> "Chain":
        return Chain(emissions, transitions, start, end, lengths=self.lengths, mask=self.mask, offset=self.offset)

    def to(self, device: torch.device) -> "Chain":
        return Chain(
            emissions=self.emissions.to(device),
            transitions=self.transitions.to(device),
            start=None if self.start is None else self.start.to(device),
            end=None if self.end is None else self.end.to(device),
            lengths=None if self.lengths is None else self.lengths.to(device),
            mask=None if self.mask is None else self.mask.to(device),
            offset=self.offset,
        )


ChainFields = tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor | None, Tensor | None, int | None]
"""A chain as separate arguments. Autograd and custom operators would not see tensors inside a tuple."""


def from_fields(fields: ChainFields) -> Chain:
    emissions, transitions, start, end, lengths, mask, offset = fields
    return Chain(emissions, transitions, start, end, lengths, mask, offset)


def make_chain(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None,
    start: Tensor | None,
    end: Tensor | None,
    mask: Tensor | None,
) -> Chain:
    """Check the arguments that the public functions share. The lengths' values are checked when they are read.

    A [B, K] `start` or `end` is added to the emissions.
    """
    if isinstance(transitions, Tensor) and _is_usual(emissions, transitions, lengths, start, end, mask):
        return Chain(emissions, transitions, start, end, lengths, mask, offset=None)
    return _without_row_ends(chain_with_row_ends(emissions, transitions, lengths, start, end, mask))


def chain_with_row_ends(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None,
    start: Tensor | None,
    end: Tensor | None,
    mask: Tensor | None,
) -> Chain:
    """As `make_chain`, for a caller that can take a [B, K] `start` and `end` as they are."""
    batch, steps, states = emission_sizes(emissions)
    if isinstance(transitions, Banded):
        offset = int(transitions.offset)
        table = transitions.scores
        _check_band(table, batch, states)
    else:
        offset = None
        table = transitions
        _check_dense(table, batch, steps, states)
    _check_row_end("start", start, batch, states)
    _check_row_end("end", end, batch, states)
    dtype = common_dtype(emissions, transitions=table, start=start, end=end)
    lengths, mask = check_extent(lengths, mask, batch, steps)
    return Chain(
        emissions=emissions.to(dtype),
        transitions=table.to(dtype),
        start=None if start is None else start.to(dtype),
        end=None if end is None else end.to(dtype),
        lengths=lengths,
        mask=mask,
        offset=offset,
    )


def _check_row_end(name: str, scores: Tensor | None, batch: int, states: int) -> None:
    if scores is not None and (not isinstance(scores, Tensor) or scores.shape != (states,)):
        check_shape(name, scores, (batch, states), f"[K] = [{states}] or [B, K]")


def _without_row_ends(chain: Chain) -> Chain:
    """Adds start and end scores that differ by row to the emissions of each row's first and last live position."""
    emissions = chain.emissions
    start = chain.start
    end = chain.end
    if (start is None or start.dim() == 1) and (end is None or end.dim() == 1):
        return chain
    live = live_positions(chain).unsqueeze(2)
    live_so_far = live.cumsum(1)
    if start is not None and start.dim() == 2:
        emissions = emissions + start.unsqueeze(1).where(live & (live_so_far == 1), 0.0)
        start = None
    if end is not None and end.dim() == 2:
        emissions = emissions + end.unsqueeze(1).where(live & (live_so_far == live_so_far[:, -1:]), 0.0)
        end = None
    return chain.with_scores(emissions, chain.transitions, start, end)


def _is_usual(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None,
    start: Tensor | None,
    end: Tensor | None,
    mask: Tensor | None,
) -> bool:
    """Whether the arguments need no conversion. For one sentence the full checks would outlast the kernel."""
    try:
        batch, steps, states = emissions.shape
        dtype = emissions.dtype
        device = emissions.device
        return (
            (dtype is torch.float32 or dtype is torch.float64)
            and states > 0
            and transitions.shape == (states, states)
            and transitions.dtype is dtype
            and transitions.device == device
            and (start is None or (start.shape == (states,) and start.dtype is dtype and start.device == device))
            and (end is None or (end.shape == (states,) and end.dtype is dtype and end.device == device))
            and (lengths is None or (lengths.shape == (batch,) and lengths.dtype is torch.int64))
            and (mask is None or (mask.shape == (batch, steps) and mask.dtype is torch.bool))
        )
    except (AttributeError, ValueError):  # something is no tensor, or the emissions lack three axes
        return False


def _check_band(band: Tensor, batch: int, states: int) -> None:
    has_axes = isinstance(band, Tensor) and band.dim() > 0
    width = max(band.shape[-1], 1) if has_axes else 1
    if not has_axes or band.shape != (states, width):
        check_shape("banded transitions", band, (batch, states, width), f"[K, D] = [{states}, {width}] or [B, K, D]")


def _check_dense(table: Tensor, batch: int, steps: int, states: int) -> None:
    if not isinstance(table, Tensor) or table.shape != (states, states):
        per_position = (batch, max(steps - 1, 0), states, states)
        check_shape("transitions", table, per_position, f"[K, K] = [{states}, {states}] or [B, T-1, K, K]")


def detached(chain: Chain) -> Chain:
    """The same chain without gradients."""
    return chain.with_scores(
        emissions=chain.emissions.detach(),
        transitions=chain.transitions.detach(),
        start=None if chain.start is None else chain.start.detach(),
        end=None if chain.end is None else chain.end.detach(),
    )


def widened(chain: Chain) -> Chain:
    """The same chain in float64, where the device has it, and without gradients."""
    wide = widest_float(chain.emissions)
    return chain.with_scores(
        emissions=chain.emissions.detach().to(wide),
        transitions=chain.transitions.detach().to(wide),
        start=None if chain.start is None else chain.start.detach().to(wide),
        end=None if chain.end is None else chain.end.detach().to(wide),
    )


def emission_sizes(emissions: Tensor) -> tuple[int, int, int]:
    """B, T and K. Raises unless the emissions have those three axes."""
    if not isinstance(emissions, Tensor):
        raise TypeError(f"emissions must be a tensor, got {type(emissions).__name__}")
    shape = emissions.shape
    if len(shape) != 3 or shape[2] == 0:
        raise ValueError(f"emissions must have shape [B, T, K] with K at least 1, got {list(shape)}")
    return shape[0], shape[1], shape[2]


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...], axes: str) -> None:
    """`name` and `axes`, such as "[B, T]", are for the error's message."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {axes} = {list(shape)}, got {list(tensor.shape)}")


def common_dtype(emissions: Tensor, **others: Tensor | None) -> torch.dtype:
    """Float64 if any of the scores is, and otherwise float32. Raises unless they are all on one device."""
    is_wide = emissions.dtype is torch.float64
    for name, scores in others.items():
        if scores is None:
            continue
        if scores.device != emissions.device:
            raise ValueError(f"{name} is on {scores.device}, but emissions are on {emissions.device}")
        is_wide = is_wide or scores.dtype is torch.float64
    return torch.float64 if is_wide else torch.float32


def check_extent(
    lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int
) -> tuple[Tensor | None, Tensor | None]:
    """The lengths as int64 [B], and the mask as bool [B, T]."""
    if lengths is not None:
        if not isinstance(lengths, Tensor):
            # An empty list would become a tensor of floats.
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


def _bad_lengths(lengths: np.ndarray, steps: int) -> ValueError:
    row = int(np.argmax((lengths < 0) | (lengths > steps)))
    return ValueError(f"lengths must lie between 0 and T = {steps}, but lengths[{row}] is {lengths[row]}")


def check_lengths(lengths: np.ndarray, steps: int) -> None:
    if ((lengths < 0) | (lengths > steps)).any():
        raise _bad_lengths(lengths, steps)


def live_on_host(lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int) -> np.ndarray:
    """[B, T] bool: the live positions, which are those that count. A meta tensor has no values, so it hides none."""
    live = np.ones((batch, steps), np.bool_)
    if lengths is not None and not lengths.is_meta:
        host_lengths = lengths.cpu().numpy()
        check_lengths(host_lengths, steps)
        live = np.arange(steps) < host_lengths[:, None]
    if mask is not None and not mask.is_meta:
        live &= mask.cpu().numpy()
    return live


def live_positions(chain: Chain) -> Tensor:
    """[B, T] bool: the positions that count, on the emissions' device."""
    batch, steps, _ = chain.emissions.shape
    return live_on(chain.emissions.device, chain.lengths, chain.mask, batch, steps)


def live_on(device: torch.device, lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int) -> Tensor:
    """[B, T] bool: the positions that count, on `device`."""
    live = torch.ones(batch, steps, dtype=torch.bool, device=device) if mask is None else mask.to(device)
    if lengths is None:
        return live
    if can_read(lengths) and ((lengths < 0) | (lengths > steps)).any():
        raise _bad_lengths(lengths.cpu().numpy(), steps)
    positions = torch.arange(steps, device=device)
    return live & (positions < send(lengths, device).unsqueeze(1))


def bad_tag(tags: np.ndarray, live: np.ndarray, states: int) -> ValueError:
    """The error for the first live position whose tag is no state."""
    is_out_of_range = (tags < 0) | (tags >= states)
    row, position = np.argwhere(is_out_of_range & live)[0]
    return ValueError(f"tags must lie between 0 and {states - 1}, but tags[{row}, {position}] is {tags[row, position]}")
