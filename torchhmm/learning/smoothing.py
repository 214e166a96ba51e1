"""Turns n-gram counts into probabilities that leave room for what was not seen.

An n-gram is a history of n - 1 symbols and the outcome that follows it. Most methods back off: they mix a history's
counts with `lower`, the probabilities that were estimated for the same history less its oldest symbol.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

FLOOR = 1e-8
"""The probability that the method "floor" gives to what was not seen."""

# Witten-Bell trusts a history too soon for tagging; the scaled form counts each distinct follower this often.
_WITTEN_BELL_SCALES = {"witten-bell": 1.0, "scaled-witten-bell": 6.0}
# Kneser-Ney's discount, where the counts are too few to estimate one.
_DEFAULT_DISCOUNT = 0.5
# Katz's back-off discounts the counts up to this one.
_KATZ_LIMIT = 5
# A table of trigrams may be large, so it is backed off in blocks of this many cells.
_CELLS_AT_ONCE = 1 << 18


class Level(NamedTuple):
    """The counts for histories of one length. Levels come in a list that starts with the empty history."""

    counts: Tensor
    """[histories, outcomes]; a history never seen is all zeros."""
    shorter: Tensor
    """[histories]: the history's row one level down, where its oldest symbol is dropped."""


def smooth(levels: list[Level], method: str, alpha: float) -> Tensor:
    """[histories, outcomes]: P(outcome | history) for the last level. Only the method "add-alpha" uses `alpha`."""
    top_counts = levels[-1].counts
    if method == "floor":
        return relative_frequencies(top_counts).where(top_counts > 0, FLOOR)
    if method == "add-alpha":
        return relative_frequencies(top_counts + alpha)
    if method == "deleted-interpolation":
        return _interpolate(levels, _deleted_interpolation_weights(levels))
    if method == "kneser-ney":
        levels = _continuation_counts(levels)
    probabilities = relative_frequencies(levels[0].counts)
    for level in levels[1:]:
        back_off = _back_off(method, level.counts)
        probabilities = probabilities[level.shorter]
        height = max(1, _CELLS_AT_ONCE // probabilities.shape[1])
        for counts, lower in zip(level.counts.split(height), probabilities.split(height), strict=True):
            lower.copy_(back_off(counts, lower))
    return probabilities


def _back_off(method: str, counts: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The method as a function of some rows of `counts` and of `lower`. Its discounts come from all the rows."""
    if method == "kneser-ney":
        return partial(_kneser_ney, discount=_kneser_ney_discount(counts))
    if method == "good-turing":
        return partial(_good_turing, discounts=_katz_discounts(counts))
    return partial(witten_bell, scale=_WITTEN_BELL_SCALES[method])


def relative_frequencies(counts: Tensor) -> Tensor:
    """The counts divided by their sums over the last axis. A row of zeros stays zeros."""
    totals = counts.sum(-1, keepdim=True)
    return counts / totals.where(totals > 0, 1.0)


def witten_bell(counts: Tensor, lower: Tensor, scale: float = 1.0) -> Tensor:
    """Adds `scale` pseudo-counts for each distinct outcome seen after a history, shared out as `lower` says."""
    reserve = scale * (counts > 0).sum(-1, keepdim=True).clamp(min=1)
    return (counts + reserve * lower) / (counts.sum(-1, keepdim=True) + reserve)


def _kneser_ney_discount(counts: Tensor) -> float:
    seen_once = int((counts == 1).count_nonzero())
    seen_twice = int((counts == 2).count_nonzero())
    return seen_once / (seen_once + 2 * seen_twice) if seen_once and seen_twice else _DEFAULT_DISCOUNT


def _kneser_ney(counts: Tensor, lower: Tensor, discount: float) -> Tensor:
    """Takes one discount off every count, and shares out what that saves as `lower` says."""
    kept = (counts - discount).clamp(min=0)
    totals = counts.sum(1, keepdim=True)
    saved = totals - kept.sum(1, keepdim=True)
    return ((kept + saved * lower) / totals).where(totals > 0, lower)


def _continuation_counts(levels: list[Level]) -> list[Level]:
    """The levels as Kneser-Ney counts them: below the top, an n-gram counts once for each symbol seen before it."""
    converted = levels[-1:]
    for level in reversed(levels[:-1]):
        longer = converted[0]
        is_seen = (longer.counts > 0).double()
        counts = torch.zeros_like(level.counts).index_add_(0, longer.shorter, is_seen)
        converted.insert(0, Level(counts=counts, shorter=level.shorter))
    return converted


def _good_turing(counts: Tensor, lower: Tensor, discounts: dict[int, float]) -> Tensor:
    """Katz's back-off: small counts get Good-Turing discounts, and the mass saved goes to unseen outcomes."""
    kept = counts.clone()
    for count, discount in discounts.items():
        kept[counts == count] = count * discount
    unseen = lower.where(counts == 0, 0.0)
    saved = (counts - kept).sum(1, keepdim=True)
    # A history that saved nothing still sets one count aside, or its unseen outcomes would be impossible.
    saved = saved.where(saved > 0, 1.0)
    return relative_frequencies(kept + saved * relative_frequencies(unseen))


def _katz_discounts(counts: Tensor) -> dict[int, float]:
    """The share of each small count to keep. A count is left out if the data is too irregular to give it a share."""
    ngrams_with = [int((counts == count).count_nonzero()) for count in range(_KATZ_LIMIT + 2)]
    tail = (_KATZ_LIMIT + 1) * ngrams_with[_KATZ_LIMIT + 1] / max(ngrams_with[1], 1)
    if tail >= 1:
        return {}
    discounts = {}
    for count in range(1, _KATZ_LIMIT + 1):
        if ngrams_with[count]:
            good_turing_share = (count + 1) * ngrams_with[count + 1] / (count * ngrams_with[count])
            discounts[count] = (good_turing_share - tail) / (1 - tail)
    return {count: discount for count, discount in discounts.items() if 0 < discount < 1}


def _deleted_interpolation_weights(levels: list[Level]) -> Tensor:
    """[levels]: Brants's weights. Each n-gram's count goes to the level that best predicts it when one is held out."""
    top_counts = levels[-1].counts
    histories, outcomes = top_counts.nonzero().unbind(1)
    frequencies = top_counts[histories, outcomes]
    held_out: list[Tensor] = []
    for level in reversed(levels):
        others = level.counts.sum(1)[histories] - 1
        estimate = (level.counts[histories, outcomes] - 1) / others
        held_out.insert(0, estimate.where(others > 0, 0.0))
        histories = level.shorter[histories]
    estimates = torch.stack(held_out, 1)
    is_best = estimates == estimates.amax(1, keepdim=True)
    votes = frequencies @ relative_frequencies(is_best.double())
    # Some weight on the empty history keeps every outcome possible.
    votes[0] = votes[0].clamp(min=1)
    return votes / votes.sum()


def _interpolate(levels: list[Level], weights: Tensor) -> Tensor:
    """The weighted sum of the levels' relative frequencies. A history never seen takes those of its shorter one."""
    mixed = estimate = torch.zeros_like(levels[0].counts)
    for weight, level in zip(weights, levels, strict=True):
        is_seen = level.counts.sum(1, keepdim=True) > 0
        estimate = relative_frequencies(level.counts).where(is_seen, estimate[level.shorter])
        mixed = mixed[level.shorter] + weight * estimate
    return mixed
