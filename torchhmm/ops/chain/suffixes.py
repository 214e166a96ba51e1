"""The loss of some tags, split by the chain rule into a term for each position, so that each term can have a weight.

The term of position t is -log P(tag t | the tags before it, all the emissions). It needs the log-total of all the ways
in which a row can go on from each state, which this file calls a *suffix total*. The transitions are [K, K].
"""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.library import custom_op
from torch.nn.functional import pad

from torchhmm.ops.chain.inputs import Chain, bad_tag, live_positions
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero
from torchhmm.ops.semirings import Log
from torchhmm.ops.tracing import can_read, is_tracing, is_transformed


def weighted_loss(chain: Chain, tags: Tensor, class_weights: Tensor) -> tuple[Tensor, Tensor]:
    """[B] losses of `tags` [B, T] under `class_weights` [K], and [B] the sum of each row's weights."""
    assert chain.start is not None
    assert chain.end is not None
    live = live_positions(chain)
    tags = _checked_tags(tags, live, states=chain.emissions.shape[2])
    emissions = chain.emissions.where(live.unsqueeze(2), 0.0)
    find_totals = suffix_totals if is_transformed() else _suffix_operator
    suffixes = find_totals(emissions, chain.transitions, chain.end, live)

    # The start scores become row 0 of the table, which is the row of a position that has no tag before it.
    table = torch.cat([chain.start.unsqueeze(0), chain.transitions])
    logits = table[_previous_tags(tags, live) + 1] + emissions + suffixes[:, 1:]
    chosen = logits.gather(2, tags.unsqueeze(2)).squeeze(2)
    is_impossible = (live & (chosen == LOG_ZERO)).any(1)
    counts = live & ~is_impossible.unsqueeze(1)
    log_probs = logits.where(counts.unsqueeze(2), 0.0).log_softmax(2).gather(2, tags.unsqueeze(2)).squeeze(2)
    weights = class_weights[tags].where(live, 0.0)
    losses = (weights * -log_probs).sum(1)
    return losses.masked_fill(is_impossible, math.inf), weights.sum(1)


def _checked_tags(tags: Tensor, live: Tensor, states: int) -> Tensor:
    """The tags, with 0 at the positions that do not count."""
    tags = tags.where(live, 0)
    if can_read(tags) and not is_transformed() and ((tags < 0) | (tags >= states)).any():
        raise bad_tag(tags.cpu().numpy(), live.cpu().numpy(), states)
    return tags


def _previous_tags(tags: Tensor, live: Tensor) -> Tensor:
    """[B, T]: the tag of the latest live position before each, or -1 if there is none."""
    places_from_one = torch.arange(1, tags.shape[1] + 1, device=tags.device).where(live, 0)
    latest_before = pad(places_from_one, (1, 0)).cummax(1).values[:, :-1]
    return pad(tags, (1, 0), value=-1).gather(1, latest_before)


def suffix_totals(emissions: Tensor, transitions: Tensor, end: Tensor, live: Tensor) -> Tensor:
    """[B, T + 1, K]: [b, t, i] is the total over positions t and later, after state i.

    A constant is taken off each [b, t], which keeps float32 accurate and changes no conditional probability.
    """
    batch, steps, states = emissions.shape
    totals = [end.expand(batch, states)]
    for step in reversed(range(steps)):
        later = totals[-1]
        current = Log().sum(_moves_onward(emissions[:, step], transitions, later), 2)
        current = current - finite_or_zero(current.detach().amax(1, keepdim=True))
        totals.append(current.where(live[:, step, None], later))
    return torch.stack(totals[::-1], 1)


def _moves_onward(emitted: Tensor, transitions: Tensor, later: Tensor) -> Tensor:
    """[B, K, K]: the total of the suffixes that begin with each move into one position."""
    return transitions + (emitted + later).unsqueeze(1)


def _suffix_gradients(
    weights: Tensor, totals: Tensor, emissions: Tensor, transitions: Tensor, live: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """By the emissions, the transitions and the end. Autograd would keep a [B, K, K] tensor for every position."""
    by_emissions = [emissions[:, :0]]
    by_transitions = torch.zeros_like(transitions)
    carried = weights[:, 0]
    for step in range(emissions.shape[1]):
        is_live = live[:, step, None]
        moves = _moves_onward(emissions[:, step], transitions, totals[:, step + 1])
        shares = (moves - finite_or_zero(Log().sum(moves, 2)).unsqueeze(2)).exp()
        flows = shares * carried.where(is_live, 0.0).unsqueeze(2)
        arriving = flows.sum(1)
        by_emissions.append(arriving.unsqueeze(1))
        by_transitions = by_transitions + flows.sum(0)
        carried = arriving.where(is_live, carried) + weights[:, step + 1]
    return torch.cat(by_emissions, 1), by_transitions, carried.sum(0)


_suffix_operator = custom_op("torchhmm::suffix_totals", suffix_totals, mutates_args=())
_gradients_operator = custom_op("torchhmm::suffix_totals_backward", _suffix_gradients, mutates_args=())


@_suffix_operator.register_fake
def _fake_totals(emissions: Tensor, *rest: Tensor) -> Tensor:
    batch, steps, states = emissions.shape
    return emissions.new_empty(batch, steps + 1, states)


@_gradients_operator.register_fake
def _fake_gradients(
    weights: Tensor, totals: Tensor, emissions: Tensor, transitions: Tensor, live: Tensor
) -> tuple[Tensor, ...]:
    return tuple(emissions.new_empty(shape) for shape in (emissions.shape, transitions.shape, transitions.shape[1:]))


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


def _save_inputs(ctx: _Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    emissions, transitions, _, live = inputs
    ctx.save_for_backward(output, emissions, transitions, live)


def _gradients(ctx: _Context, weights: Tensor) -> tuple[Tensor | None, ...]:
    # Autograd can differentiate the plain function in turn.
    find_gradients = _suffix_gradients if torch.is_grad_enabled() and not is_tracing() else _gradients_operator
    return *find_gradients(weights, *ctx.saved_tensors), None


_suffix_operator.register_autograd(_gradients, setup_context=_save_inputs)
