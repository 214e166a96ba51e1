"""Turning tag n-gram counts into probabilities that leave room for what was not seen."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

FLOOR = 1e-8

# Witten-Bell trusts a history too soon for tagging; the scaled form counts each distinct follower this often.
_WITTEN_BELL_SCALE = 6.0
_KATZ_LIMIT = 5


class Level(NamedTuple):
    """The counts for histories of one length. Levels come in a list that starts with the empty history."""

    counts: Tensor
    """[histories, outcomes]; a history never seen is all zeros."""
    shorter: Tensor
    """[histories]: the history's row one level down, where its oldest tag is dropped."""


def smooth(levels: list[Level], method: str, alpha: float) -> Tensor:
    """[histories, outcomes]: P(outcome | history) for the last level."""
    top = levels[-1].counts
    if method == "floor":
        return relative_frequencies(top).where(top > 0, FLOOR)
    if method == "add-alpha":
        return relative_frequencies(top + alpha)
    if method == "deleted-interpolation":
        return _deleted_interpolation(levels)
    if method == "kneser-ney":
        levels = _continuation_counts(levels)
    probabilities = relative_frequencies(levels[0].counts)
    for counts, shorter in levels[1:]:
        probabilities = _BACK_OFFS[method](counts, probabilities[shorter])
    return probabilities


def relative_frequencies(counts: Tensor) -> Tensor:
    totals = counts.sum(-1, keepdim=True)
    return counts / totals.where(totals > 0, 1.0)


def witten_bell(counts: Tensor, lower: Tensor, scale: float = 1.0) -> Tensor:
    """Each distinct outcome seen after a history buys the lower-order estimate `scale` pseudo-counts."""
    reserve = scale * (counts > 0).sum(-1, keepdim=True).clamp(min=1)
    return (counts + reserve * lower) / (counts.sum(-1, keepdim=True) + reserve)


def _kneser_ney(counts: Tensor, lower: Tensor) -> Tensor:
    once, twice = (int((counts == frequency).sum()) for frequency in (1, 2))
    discount = once / (once + 2 * twice) if once and twice else 0.5
    kept = (counts - discount).clamp(min=0)
    totals = counts.sum(1, keepdim=True)
    return ((kept + (totals - kept.sum(1, keepdim=True)) * lower) / totals).where(totals > 0, lower)


def _continuation_counts(levels: list[Level]) -> list[Level]:
    """Below the top, an n-gram counts once for each different tag seen before it."""
    converted = levels[-1:]
    for level in reversed(levels[:-1]):
        seen = (converted[0].counts > 0).double()
        converted.insert(
            0, Level(torch.zeros_like(level.counts).index_add_(0, converted[0].shorter, seen), level.shorter)
        )
    return converted


def _good_turing(counts: Tensor, lower: Tensor) -> Tensor:
    """Katz's back-off: small counts get Good-Turing discounts, and the mass saved goes to unseen outcomes."""
    n = [int((counts == frequency).sum()) for frequency in range(_KATZ_LIMIT + 2)]
    tail = (_KATZ_LIMIT + 1) * n[_KATZ_LIMIT + 1] / max(n[1], 1)
    kept = counts.clone()
    for r in range(1, _KATZ_LIMIT + 1):
        # Where counts of counts are too irregular to give a discount between 0 and 1, there is none.
        if n[r] and tail < 1 and 0 < (discount := ((r + 1) * n[r + 1] / (r * n[r]) - tail) / (1 - tail)) < 1:
            kept[counts == r] = r * discount
    unseen = lower * (counts == 0)
    # A history that saved nothing still sets one count aside, or its unseen outcomes would be impossible.
    saved = (counts - kept).sum(1, keepdim=True)
    return relative_frequencies(kept + saved.where(saved > 0, 1.0) * relative_frequencies(unseen))


def _deleted_interpolation(levels: list[Level]) -> Tensor:
    """Brants's weights: each n-gram's count goes to the order that best predicts it when one is held out."""
    top = levels[-1].counts
    histories, outcomes = top.nonzero().unbind(1)
    frequencies = top[histories, outcomes]
    held_out: list[Tensor] = []
    for counts, shorter in reversed(levels):
        others = counts.sum(1)[histories] - 1
        held_out.insert(0, ((counts[histories, outcomes] - 1) / others).where(others > 0, 0.0))
        histories = shorter[histories]
    estimates = torch.stack(held_out, 1)
    votes = frequencies @ relative_frequencies((estimates == estimates.amax(1, keepdim=True)).double())
    votes[0] = votes[0].clamp(min=1)  # keeps every outcome possible
    mixed = estimate = torch.zeros_like(levels[0].counts)
    for weight, (counts, shorter) in zip(votes / votes.sum(), levels, strict=True):
        estimate = relative_frequencies(counts).where(counts.sum(1, keepdim=True) > 0, estimate[shorter])
        mixed = mixed[shorter] + weight * estimate
    return mixed


_BACK_OFFS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "scaled-witten-bell": lambda counts, lower: witten_bell(counts, lower, _WITTEN_BELL_SCALE),
    "witten-bell": witten_bell,
    "kneser-ney": _kneser_ney,
    "good-turing": _good_turing,
}
