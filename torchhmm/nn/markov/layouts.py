"""Recognises the layouts in which people hold their observations: padded, stacked, listed, or one sequence alone."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import check_extent, check_shape, live_on


class _ArrayLike(Protocol):
    def __array__(self) -> np.ndarray: ...


Data: TypeAlias = Tensor | _ArrayLike | Sequence[object]
"""A tensor, a NumPy array, a data frame, or a list of numbers or of any of these."""

FrameShape = tuple[int, ...] | None

# More rows of one symbol than this are likelier to be one sequence in a column.
_MAX_QUIET_ROWS = 8


class Rows(NamedTuple):
    """A batch. Its tensors begin with the axes [B, T], or with one axis of all N frames if `sizes` is set."""

    observations: Tensor
    live: Tensor
    states: Tensor | None
    transitions: Tensor | None
    """The scores of the move into each position. A padded batch has none for its first."""
    sizes: np.ndarray | None


def as_tensor(name: str, values: Data) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return torch.stack(list(values))
    try:
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "isna"):  # pandas' own mark for a missing value
            array = np.where(np.asarray(values.isna()), np.nan, array)
        if array.dtype == object:
            array = array.astype(np.float64)
        # A copy, since torch takes neither a read-only array nor a reversed one.
        return torch.from_numpy(array.astype(np.int64 if array.dtype.kind == "u" else array.dtype, order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only numbers, in rows of one size; drop or encode any column of text or dates ({error})"
        ) from None


def is_list_of_batches(data: object, frame_shape: FrameShape) -> bool:
    """Whether `fit` got batches, each of which holds several rows."""
    if isinstance(data, Tensor) or hasattr(data, "__array__"):
        return False
    if not isinstance(data, list | tuple) or not data:
        return True
    first = data[0]
    if isinstance(first, Mapping) or (isinstance(first, list | tuple) and first and getattr(first[0], "ndim", 0) >= 2):
        return True
    if frame_shape is None:
        return isinstance(first, Tensor)
    is_column = isinstance(first, np.ndarray) and first.shape[1:] == (1,)
    return getattr(first, "ndim", 0) >= len(frame_shape) + 2 and not is_column and not hasattr(first, "columns")


def read_rows(
    observations: Data, lengths: Data | None, mask: Data | None, states: Data | None, transitions: Data | None,
    frame_shape: FrameShape, *, is_chunk: bool = False,
) -> Rows:  # fmt: skip
    """The other arguments are in the layout of the observations. A chunk of a stream may well have one position."""
    if _is_list_of_sequences(observations, frame_shape):
        if lengths is not None:
            raise ValueError("a list of sequences has its own lengths; leave lengths out")
        assert isinstance(observations, Sequence)
        return _from_list(observations, mask, states, transitions, frame_shape)
    values = as_tensor("observations", observations)
    row_lengths = None if lengths is None else as_tensor("lengths", lengths)
    if frame_shape == () and values.dim() == 2 and values.shape[1] == 1:
        is_stacked = _is_column_of_symbols(isinstance(observations, Tensor), len(values), row_lengths, is_chunk)
    else:
        is_stacked = _has_frames(values, frame_shape)
    mask, states, transitions = (
        None if given is None else as_tensor(name, given)
        for name, given in (("mask", mask), ("states", states), ("transitions", transitions))
    )
    if is_stacked:
        return _stacked(_as_frames(values, frame_shape), row_lengths, mask, states, transitions)
    return _padded(values, row_lengths, mask, states, transitions, frame_shape)


def _is_list_of_sequences(observations: Data, frame_shape: FrameShape) -> bool:
    if not isinstance(observations, list | tuple) or not observations:
        return False
    axes = max(np.ndim(item) if not isinstance(item, Tensor) else item.dim() for item in observations[:2])
    if frame_shape == (1,) and axes == 1:
        return any(len(item) != 1 for item in observations)
    return axes > len(frame_shape or ())


def _has_frames(values: Tensor, frame_shape: FrameShape) -> bool:
    """Whether the first axis counts frames. Frames of one number may come without an axis for it."""
    if frame_shape is None:
        return values.dim() == 1
    return values.dim() > 0 and (values.shape[1:] == frame_shape or (values.dim() == 1 and frame_shape == (1,)))


def _as_frames(values: Tensor, frame_shape: FrameShape) -> Tensor:
    return values if frame_shape is None else values.reshape(len(values), *frame_shape)


def _is_column_of_symbols(is_tensor: bool, size: int, lengths: Tensor | None, is_chunk: bool) -> bool:
    """[N, 1] symbols are hmmlearn's layout for a sequence, and torch's for N rows of one symbol."""
    if lengths is not None:
        return lengths.shape != (size,)
    if is_tensor and not is_chunk and size > _MAX_QUIET_ROWS:
        message = (
            f"symbols of shape [{size}, 1] are read as {size} rows of one symbol each; "
            "for one sequence, pass observations.flatten()"
        )
        warnings.warn(message, stacklevel=5)
    return not is_tensor


def _padded(
    values: Tensor, lengths: Tensor | None, mask: Tensor | None, states: Tensor | None, transitions: Tensor | None,
    frame_shape: FrameShape,
) -> Rows:  # fmt: skip
    if frame_shape == (1,) and values.dim() == 2:
        values = values.unsqueeze(2)
    if frame_shape == () and values.dim() == 3 and values.shape[2] == 1:
        values = values.squeeze(2)
    if values.dim() < 2 or (frame_shape is not None and values.shape[2:] != frame_shape):
        raise _wrong_shape(values, frame_shape)
    batch, steps = values.shape[:2]
    lengths, mask = check_extent(lengths, mask, batch, steps)
    live = live_on(values.device, lengths, mask, batch, steps)
    if states is not None:
        _check_states(states, live, "B, T")
    if transitions is not None:
        check_shape("transitions", transitions, (batch, max(steps - 1, 0), *transitions.shape[-2:]), "[B, T-1, K, K]")
    return Rows(values, live, states, transitions, sizes=None)


def _wrong_shape(values: Tensor, frame_shape: FrameShape) -> ValueError:
    if frame_shape:
        expected = f"[B, T, D] with D = {frame_shape[0]}, or [T, D] for one sequence"
    else:
        expected = "[B, T, ...]" if frame_shape is None else "[B, T], or [T] for one sequence"
    return ValueError(f"observations must have shape {expected}, got {list(values.shape)}")


def _check_states(states: Tensor, live: Tensor, axes: str) -> None:
    if states.dtype is torch.bool:
        check_shape("states", states, (*live.shape, *states.shape[-1:]), f"[{axes}, K]")
    else:
        check_shape("states", states, live.shape, f"[{axes}]")


def _stacked(
    frames: Tensor, lengths: Tensor | None, mask: Tensor | None, states: Tensor | None, transitions: Tensor | None
) -> Rows:
    total = len(frames)
    sizes = np.array([total]) if lengths is None else lengths.cpu().numpy()
    if sizes.ndim != 1 or sizes.dtype.kind != "i" or (sizes < 0).any() or sizes.sum() != total:
        raise ValueError(
            f"observations of shape {list(frames.shape)} are read as stacked frames, so lengths must be a list of "
            f"integers that add up to {total}, got {sizes.size} that add up to {sizes.sum()}"
        )
    live = torch.ones(total, dtype=torch.bool, device=frames.device)
    if mask is not None:
        check_shape("mask", mask, (total,), "[T]")
        live = mask.to(frames.device, torch.bool)
    if states is not None:
        _check_states(states, live, "T")
    if transitions is not None:
        check_shape("transitions", transitions, (max(total - 1, 0), *transitions.shape[-2:]), "[T-1, K, K]")
        transitions = _with_first(transitions, total)
    return Rows(frames, live, states, transitions, sizes)


def _with_first(transitions: Tensor, size: int) -> Tensor:
    """Gives a sequence's first position a table too, which is never read."""
    return torch.cat([transitions.new_zeros(min(size, 1), *transitions.shape[1:]), transitions])


def _from_list(
    sequences: Sequence[object],
    mask: Data | None,
    states: Data | None,
    transitions: Data | None,
    frame_shape: FrameShape,
) -> Rows:
    frames = []
    for number, sequence in enumerate(_tensors_of("observations", sequences)):
        is_column = frame_shape == () and sequence.shape[1:] == (1,)
        if frame_shape is not None and len(sequence) and not is_column and not _has_frames(sequence, frame_shape):
            expected = ", ".join(["T", *map(str, frame_shape)])
            raise ValueError(f"sequence {number} must have shape [{expected}], got {list(sequence.shape)}")
        frames.append(_as_frames(sequence, frame_shape))
    sizes = [len(sequence) for sequence in frames]

    def joined(name: str, values: Data | None) -> Tensor | None:
        if values is None:
            return None
        pieces = _tensors_of(name, values)
        if name == "transitions":
            pieces = [_with_first(piece, size) for piece, size in zip(pieces, sizes, strict=False)]
        if [len(piece) for piece in pieces] != sizes:
            raise ValueError(f"{name} must be a list with an entry for each sequence, and of that sequence's length")
        return torch.cat(pieces)[1:] if name == "transitions" else torch.cat(pieces)

    lengths = torch.tensor(sizes, device="cpu")
    extras = (joined("mask", mask), joined("states", states), joined("transitions", transitions))
    return _stacked(torch.cat(frames), lengths, *extras)


def _tensors_of(name: str, sequences: Data) -> list[Tensor]:
    return [as_tensor(name, sequence) for sequence in sequences]  # type: ignore[union-attr, arg-type]
