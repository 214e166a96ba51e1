"""Checks what users pass to the HMM layer: observations, labels, and the batches that `fit` reads."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NotRequired, TypedDict, cast

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import check_extent, check_shape, live_on

Batch = Tensor | Sequence[Tensor | None] | Mapping[str, Tensor | None]
"""Observations; a tuple (observations, lengths, states), perhaps cut short; or a dictionary of arguments."""

_TUPLE_FIELDS = ("observations", "lengths", "states")


class BatchArguments(TypedDict):
    """A batch, as the keyword arguments of `HMM.statistics`."""

    observations: Tensor
    lengths: NotRequired[Tensor | None]
    mask: NotRequired[Tensor | None]
    states: NotRequired[Tensor | None]


def as_batches(
    source: Tensor | Iterable[Batch], lengths: Tensor | None, mask: Tensor | None, states: Tensor | None
) -> Iterable[Batch]:
    """The arguments of `HMM.fit`, as batches that can be read many times."""
    if isinstance(source, Tensor):
        return [{"observations": source, "lengths": lengths, "mask": mask, "states": states}]
    if isinstance(source, Iterator) or any(given is not None for given in (lengths, mask, states)):
        raise TypeError(
            "batches must hold their own lengths, masks and states, and be a list or a DataLoader, not an iterator"
        )
    return source


def arguments_of(batch: Batch, device: torch.device) -> BatchArguments:
    """A batch as keyword arguments, with its observations on `device`."""
    arguments: dict[str, Tensor | None] = {}
    if isinstance(batch, Tensor):
        arguments["observations"] = batch
    elif isinstance(batch, tuple | list) and len(batch) <= len(_TUPLE_FIELDS):
        arguments.update(zip(_TUPLE_FIELDS, batch, strict=False))
    elif isinstance(batch, Mapping):
        arguments.update(batch)
    observations = arguments.get("observations")
    if not isinstance(observations, Tensor):
        raise TypeError(
            "a batch must be a tensor, a tuple (observations, lengths, states) or a dictionary of arguments"
        )
    arguments["observations"] = observations.to(device)
    return cast(BatchArguments, arguments)


def live_mask(observations: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """[B, T] bool: the positions of `observations` [B, T, ...] that are neither padding nor masked."""
    if not isinstance(observations, Tensor) or observations.dim() < 2:
        given = list(observations.shape) if isinstance(observations, Tensor) else type(observations).__name__
        raise ValueError(f"observations must be a tensor of shape [B, T, ...], got {given}")
    batch, steps = observations.shape[:2]
    lengths, mask = check_extent(lengths, mask, batch, steps)
    return live_on(observations.device, lengths, mask, batch, steps)


def live_frames(batch: BatchArguments) -> Tensor:
    """[n, ...]: the batch's observations at its live positions."""
    observations = batch["observations"]
    return observations[live_mask(observations, batch.get("lengths"), batch.get("mask"))]


def allowed_states(states: Tensor, live: Tensor, num_states: int) -> Tensor:
    """[B, T, K] bool: the states that the labels allow at each position.

    `states` are either that already, or [B, T] integers, of which a negative one allows every state.
    """
    if isinstance(states, Tensor) and states.dtype is torch.bool:
        check_shape("states", states, (*live.shape, num_states), "[B, T, K]")
        return states.to(live.device)
    check_shape("states", states, tuple(live.shape), "[B, T]")
    states = states.to(live.device)
    can_read_values = not states.is_meta and not torch.compiler.is_compiling()
    if can_read_values and (live & (states >= num_states)).any():
        raise ValueError(f"states must be below {num_states}, got {int(states[live].max())}")
    labels = states.unsqueeze(2)
    return (labels == torch.arange(num_states, device=live.device)) | (labels < 0)
