"""The E-step of Baum-Welch: expected counts, their sum over batches and ranks, and the frames that EM starts from."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.nn.distribution import seeded_generator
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
        # Only the names on both sides are kept, since `HMM.count` gives no log-likelihood.
        return Statistics({name: counts + other[name] for name, counts in self.items() if name in other})

    __radd__ = __add__


@torch.no_grad()
def expected_counts(chain: Chain, backend: str) -> tuple[Statistics, Tensor]:
    """The start, transition and end counts and the log-likelihood of a whole batch; and its [B, T, K] marginals."""
    row_weights = chain.emissions.new_ones(len(chain.emissions))
    expected = sums_of(chain, backend).expectations(row_weights)
    _check_possible(expected.values)
    wide = widest_float(chain.emissions)
    totals = {name: getattr(expected, name).to(wide) for name in ("start", "transitions", "end")}
    return Statistics(totals, log_likelihood=expected.values.sum(dtype=wide)), expected.emissions


def _check_possible(log_likelihoods: Tensor) -> None:
    is_finite = log_likelihoods.isfinite()
    if not is_finite.all():
        row = int((~is_finite).nonzero()[0])
        cause = "holds a NaN" if log_likelihoods[row].isnan() else "is impossible under the model and its labels"
        raise ValueError(f"row {row} of the observations {cause}")


def add_up(batches: Iterable[Statistics], ranks: Ranks, device: torch.device) -> Statistics:
    """The sum of the statistics of every batch of every rank."""
    # A rank with no batches sums to 0.
    on_this_rank = sum(batches) or Statistics()
    total = Statistics(ranks.add_up(on_this_rank, device))
    if not total or total["start"].sum() == 0:
        raise ValueError(_NO_DATA)
    return total


def frames_to_start_from(batches: Iterable[Tensor], ranks: Ranks) -> Tensor:
    """A seeded, even sample [n, ...] of the frames in `batches`, joined with the other ranks' samples."""
    pieces = _sample_frames(batches)
    if ranks.size > 1:
        pieces = _samples_of_all_ranks(pieces, ranks)
    if not any(map(len, pieces)):
        raise ValueError(_NO_DATA)
    frames = torch.cat(pieces)
    if not frames.isfinite().all():
        raise ValueError("the observations hold a NaN or an infinity")
    return frames


def _sample_frames(batches: Iterable[Tensor]) -> list[Tensor]:
    """Gives every frame a random key. Whenever too many have piled up, only those with the highest keys stay."""
    generator = seeded_generator(0)
    pieces = []
    keys = torch.empty(0)
    for frames in batches:
        keys = torch.cat([keys, torch.rand(len(frames), generator=generator)])
        pieces.append(frames)
        if len(keys) > 2 * _FRAMES_TO_START_FROM:
            keys, kept = keys.topk(_FRAMES_TO_START_FROM)
            pieces = [torch.cat(pieces)[kept.to(frames.device)]]
    return pieces


def _samples_of_all_ranks(pieces: list[Tensor], ranks: Ranks) -> list[Tensor]:
    # A rank with no batches does not know a frame's shape, so each rank broadcasts in turn.
    to_send = {"frames": torch.cat(pieces)} if pieces else {}
    samples: list[Tensor] = []
    for source in range(ranks.size):
        samples.extend(ranks.broadcast(to_send, source, torch.get_default_device()).values())
    return samples
