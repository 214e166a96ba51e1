"""Checks a semi-Markov chain's arguments, and closes up the positions that a mask leaves."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import check_extent, check_shape, common_dtype, emission_sizes, live_on


class SemiChain(NamedTuple):
    """Checked scores of one type. Each row's live positions come first, and the rest hold zeros."""

    emissions: Tensor
    """[B, T, K]"""
    transitions: Tensor
    start: Tensor
    end: Tensor
    durations: Tensor
    """[L, K]: row l scores a segment of l + 1 positions."""
    last_durations: Tensor
    """[L, K]: the same for the last segment of a row."""
    segments: Tensor | None
    """[B, T, L, K], by the position at which a segment *ends*."""
    lengths: Tensor


class Expectations(NamedTuple):
    """Each row's expected counts, times its weight. They are in float64, where the device has it."""

    log_partition: Tensor
    """[B], without the weights."""
    marginals: Tensor
    """[B, T, K]"""
    transitions: Tensor
    """[B, K, K]"""
    durations: Tensor
    """[B, L, K], without each row's last segment."""
    last_durations: Tensor
    """[B, L, K]"""
    segments: Tensor | None


class Layout(NamedTuple):
    """Where the caller had each position."""

    live: Tensor
    """[B, T] bool"""
    has_holes: bool

    def closed_up(self, values: Tensor) -> Tensor:
        """[B, T, ...] with each row's live positions first, and zeros after them."""
        values = values.masked_fill(~self._spread(self.live, values), 0)
        if not self.has_holes:
            return values
        order = (~self.live).to(torch.uint8).argsort(dim=1, stable=True)
        return values.gather(1, self._spread(order, values))

    def restored(self, values: Tensor, padding: int) -> Tensor:
        """Undoes `closed_up`."""
        if self.has_holes:
            places = (self.live.cumsum(1) - 1).clamp(min=0)
            values = values.gather(1, self._spread(places, values))
        return values.masked_fill(~self._spread(self.live, values), padding)

    @staticmethod
    def _spread(by_position: Tensor, like: Tensor) -> Tensor:
        return by_position.view(*by_position.shape, *[1] * (like.dim() - 2)).expand_as(like)


def make_semi_chain(
    emissions: Tensor, transitions: Tensor, durations: Tensor, lengths: Tensor | None, *, start: Tensor | None,
    end: Tensor | None, mask: Tensor | None, segments: Tensor | None = None, last_durations: Tensor | None = None,
    one: float = 0.0,
) -> tuple[SemiChain, Layout]:  # fmt: skip
    """Takes the public functions' arguments. Absent start and end scores become `one`."""
    batch, steps, states = emission_sizes(emissions)
    check_shape("transitions", transitions, (states, states), "[K, K]")
    has_axes = isinstance(durations, Tensor) and durations.dim() > 0
    longest = max(durations.shape[-1], 1) if has_axes else 1
    check_shape("durations", durations, (states, longest), "[K, L]")
    for name, scores in (("start", start), ("end", end)):
        if scores is not None:
            check_shape(name, scores, (states,), "[K]")
    if segments is not None:
        check_shape("segments", segments, (batch, steps, longest, states), "[B, T, L, K]")
    dtype = common_dtype(
        emissions, transitions=transitions, durations=durations, start=start, end=end, segments=segments
    )
    lengths, mask = check_extent(lengths, mask, batch, steps)
    layout = Layout(live=live_on(emissions.device, lengths, mask, batch, steps), has_holes=mask is not None)
    sizes = layout.live.sum(1)
    ones = emissions.new_full((states,), one, dtype=dtype)
    chain = SemiChain(
        emissions=layout.closed_up(emissions.to(dtype)),
        transitions=transitions.to(dtype),
        start=ones if start is None else start.to(dtype),
        end=ones if end is None else end.to(dtype),
        durations=durations.T.to(dtype),
        last_durations=(durations if last_durations is None else last_durations).T.to(dtype),
        segments=None if segments is None else _by_last_position(layout.closed_up(segments.to(dtype)), sizes),
        lengths=sizes,
    )
    return chain, layout


def _by_last_position(segments: Tensor, lengths: Tensor) -> Tensor:
    """From [B, T, L, K] by first position. A segment that would leave its row is never read."""
    _, steps, longest, _ = segments.shape
    lasts = torch.arange(steps, device=segments.device).unsqueeze(1)
    extents = torch.arange(longest, device=segments.device)
    firsts = lasts - extents
    exists = (firsts >= 0) & (lasts < lengths.view(-1, 1, 1))
    return segments[:, firsts.clamp(min=0), extents].where(exists.unsqueeze(3), 0.0)
