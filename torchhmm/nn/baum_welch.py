"""Gathering EM's statistics over mini-batches."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.nn.distribution import seeded
from torchhmm.ops.chain.dispatch import sums_of
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.numerics import widest_float

_FRAMES_TO_START_FROM = 50_000
_NO_DATA = "there are no observations to fit"


class Statistics(dict[str, Tensor]):
    """Expected counts by name. Those of different batches add with `+`, or by all-reducing each tensor."""

    def __add__(self, other: "Statistics | int") -> "Statistics":
        if isinstance(other, int) and other == 0:  # as `sum` begins
            return self
        if not isinstance(other, Statistics):
            return NotImplemented
        # Counted batches have no log-likelihood.
        return Statistics({name: counts + other[name] for name, counts in self.items() if name in other})

    __radd__ = __add__


@torch.no_grad()
def expected_counts(chain: Chain, backend: str) -> tuple[Statistics, Tensor]:
    """The start, transition and end counts and the log-likelihood of a whole batch; and [B, T, K] marginals."""
    found = sums_of(chain, backend).expectations(chain.emissions.new_ones(len(chain.emissions)))
    if not found.values.isfinite().all():
        row = int((~found.values.isfinite()).nonzero()[0])
        cause = "holds a NaN" if found.values[row].isnan() else "is impossible under the model and its labels"
        raise ValueError(f"row {row} of the observations {cause}")
    wide = widest_float(chain.emissions)
    totals = {name: getattr(found, name).to(wide) for name in ("start", "transitions", "end")}
    return Statistics(totals, log_likelihood=found.values.sum(dtype=wide)), found.emissions


def add_up(batches: Iterable[Statistics], ranks: Ranks, device: torch.device) -> Statistics:
    total = Statistics(ranks.add_up(sum(batches) or {}, device))
    if not total or total["start"].sum() == 0:
        raise ValueError(_NO_DATA)
    return total


def arguments_of(batch: Any, device: torch.device) -> dict[str, Any]:
    """A batch as keyword arguments, with its observations on `device`."""
    if isinstance(batch, Tensor):
        batch = (batch,)
    if isinstance(batch, tuple | list) and len(batch) <= 3:
        batch = dict(zip(("observations", "lengths", "states"), batch, strict=False))
    if not isinstance(batch, Mapping) or not isinstance(batch.get("observations"), Tensor):
        raise TypeError(
            "a batch must be a tensor, a tuple (observations, lengths, states) or a dictionary of arguments"
        )
    return {**batch, "observations": batch["observations"].to(device)}


def some_frames(batches: Iterable[Tensor], ranks: Ranks) -> Tensor:
    """A seeded, even sample of all the batches' frames [n, ...], in bounded memory."""
    generator, kept, keys = seeded(0), [], torch.empty(0)
    for frames in batches:
        keys = torch.cat([keys, torch.rand(len(frames), generator=generator)])
        kept.append(frames)
        if len(keys) > 2 * _FRAMES_TO_START_FROM:
            keys, order = keys.topk(_FRAMES_TO_START_FROM)
            kept = [torch.cat(kept)[order.to(frames.device)]]
    if ranks.size > 1:
        own = {"frames": torch.cat(kept)} if kept else {}
        shares = (ranks.broadcast(own, rank, keys.device) for rank in range(ranks.size))
        kept = [frames for share in shares for frames in share.values()]
    if not any(map(len, kept)):
        raise ValueError(_NO_DATA)
    frames = torch.cat(kept)
    if not frames.isfinite().all():
        raise ValueError("the observations hold a NaN or an infinity")
    return frames
