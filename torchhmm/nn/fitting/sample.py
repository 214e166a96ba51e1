"""A seeded sample of the training frames, in short runs, from which EM's start is chosen."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.baum_welch import NO_DATA, Prepared
from torchhmm.nn.distributed import Ranks
from torchhmm.nn.distribution import seeded_generator

_RUN = 32


class Sample(NamedTuple):
    """n frames, in the order of the data, on the CPU."""

    frames: Tensor
    labels: Tensor
    """[n]: the one state that a frame's label allows, or -1."""
    progress: Tensor
    """[n]: how far along its row a frame is, from 0 to 1."""
    keys: Tensor
    """[n]: random numbers that are equal along a run. The frames with the highest are kept."""
    numbers: Tensor
    """[n]: a frame's place in all the data."""

    def follows(self) -> Tensor:
        """[n - 1] bool: whether each frame after the first comes straight after the one before it here."""
        return (self.numbers.diff() == 1) & (self.progress.diff() > 0)

    def select(self, chosen: Tensor) -> "Sample":
        return Sample(*(field[chosen] for field in self))


def sample_of(batches: Iterable[Prepared], size: int, ranks: Ranks) -> tuple[Sample, float]:
    """About `size` frames from each rank, labelled ones first; and the total weight of all the frames."""
    generator = seeded_generator(0)
    pieces: list[Sample] = []
    seen = 0
    total_weight = 0.0
    for batch in batches:
        piece, weight = _piece_of(batch, size, seen, generator)
        seen += len(batch.frames)
        total_weight += weight
        pieces.append(piece)
        if sum(len(piece.keys) for piece in pieces) > 2 * size:
            joined = _joined(pieces)
            pieces = [joined.select(_highest(joined.keys, size))]
    if ranks.size > 1:
        # A rank with no batches does not know a frame's shape, so each rank broadcasts in turn.
        to_send = _joined(pieces)._asdict() if pieces else {}
        received = (ranks.broadcast(to_send, source, torch.device("cpu")) for source in range(ranks.size))
        pieces = [Sample(**fields) for fields in received if fields]
    total_weight = sum(ranks.gather(total_weight))
    if total_weight == 0:
        raise ValueError(NO_DATA)
    return _joined(pieces), total_weight


def _piece_of(batch: Prepared, size: int, first_number: int, generator: torch.Generator) -> tuple[Sample, float]:
    count = len(batch.frames)
    sizes = batch.group.live.sum(1).cpu()
    weights = batch.weights.cpu()
    keys = torch.rand(math.ceil(count / _RUN), generator=generator, device="cpu").repeat_interleave(_RUN)[:count]
    labels = torch.full((count,), -1, device="cpu")
    if batch.allowed is not None:
        allowed = batch.at_frames(batch.allowed).cpu()
        labels = allowed.byte().argmax(1).where(allowed.sum(1) == 1, -1)
        keys = keys + (labels >= 0)
    if (weights == 0).any():
        keys = keys.masked_fill((weights == 0).repeat_interleave(sizes), -1.0)
    chosen = _highest(keys, size)
    stops = sizes.cumsum(0)
    rows = torch.searchsorted(stops, chosen, right=True)
    piece = Sample(
        frames=batch.frames[chosen.to(batch.frames.device)].detach().cpu(),
        labels=labels[chosen],
        progress=1 - (stops[rows] - chosen - 0.5) / sizes[rows],
        keys=keys[chosen],
        numbers=chosen + first_number,
    )
    return piece, float((weights * sizes).sum())


def _highest(keys: Tensor, size: int) -> Tensor:
    """The places of about `size` of the highest keys, in order. A negative key is never chosen."""
    least = keys.topk(size, sorted=False).values.min().clamp(min=0) if len(keys) > size else 0
    return (keys >= least).nonzero()[:, 0]


def _joined(pieces: list[Sample]) -> Sample:
    return Sample(*(torch.cat(fields) for fields in zip(*pieces, strict=True)))
