"""Runs a decoder's custom operator under vmap, which adds an axis to some of its arguments."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, ChainFields, from_fields

Decoder = Callable[..., tuple[Tensor, Tensor]]
"""Takes an option and then a chain's fields, and gives paths and scores."""


class _VmapInfo(Protocol):
    batch_size: int


def map_decoder(
    decoder: Decoder, info: _VmapInfo, axes: Sequence[int | None], option: object, *fields: *ChainFields
) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
    """The results, and where their added axis is. `axes` tells where it is in each argument that has it."""
    size = info.batch_size
    chain = from_fields(fields)
    axis_of = dict(zip(Chain._fields, axes[1:], strict=True))

    def mapped(name: str) -> Tensor | None:
        """A field with the added axis first."""
        field = getattr(chain, name)
        axis = axis_of[name]
        if field is None:
            return None
        return field.expand(size, *field.shape) if axis is None else field.movedim(axis, 0)

    if chain.is_shared and all(axis_of[name] is None for name in ("transitions", "start", "end")):
        # The entries differ only in their rows, and so make one large batch.
        emissions, lengths, mask = (_merged(mapped(name)) for name in ("emissions", "lengths", "mask"))
        paths, scores = decoder(
            option, emissions, chain.transitions, chain.start, chain.end, lengths, mask, chain.offset
        )
        return (paths.unflatten(0, (size, -1)), scores.unflatten(0, (size, -1))), (0, 0)
    tensors = [mapped(name) for name in Chain._fields if name != "offset"]
    paths_by_entry = []
    scores_by_entry = []
    for entry in range(size):
        paths, scores = decoder(option, *(None if field is None else field[entry] for field in tensors), chain.offset)
        paths_by_entry.append(paths)
        scores_by_entry.append(scores)
    return (torch.stack(paths_by_entry), torch.stack(scores_by_entry)), (0, 0)


def _merged(field: Tensor | None) -> Tensor | None:
    return None if field is None else field.flatten(0, 1)
