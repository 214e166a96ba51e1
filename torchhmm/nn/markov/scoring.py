"""Turns a group of rows and a model's tables into the scores that a recurrence takes."""

import torch
from torch import Tensor, nn

from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.emissions.windows import windows_of
from torchhmm.nn.markov.durations import log_survivals
from torchhmm.nn.markov.groups import Group
from torchhmm.nn.topology import LogProbabilities, Topology
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semi_markov.inputs import Layout, SemiChain, make_semi_chain
from torchhmm.ops.semirings import Log
from torchhmm.ops.tracing import can_read


def emission_scores(emissions: nn.Module | None, group: Group, num_states: int) -> Tensor:
    """[B, T, K]. With no emission model, the observations are the scores."""
    observations = group.observations
    live = group.live
    if emissions is None:
        return observations
    if isinstance(emissions, Emissions) and emissions.order:
        windows, _ = windows_of(observations, live, emissions.order)
        return at_positions(emissions.score_frames(windows), live)
    # The padding is zeroed, since a NaN there would reach the emission model's gradients.
    feature_axes = [1] * (observations.dim() - 2)
    scores = emissions(observations.masked_fill(~live.view(*live.shape, *feature_axes), 0))
    check_shape("the emission scores", scores, (*live.shape, num_states), "[B, T, K]")
    return scores


def at_positions(by_frame: Tensor, live: Tensor) -> Tensor:
    """[B, T, ...] from the values [N, ...] of the live positions, with zeros elsewhere."""
    padded = by_frame.new_zeros(*live.shape, *by_frame.shape[1:])
    padded[live] = by_frame
    return padded


def allowed_states(states: Tensor, live: Tensor, num_states: int) -> Tensor:
    """[B, T, K] bool: the states that the labels allow at each position.

    `states` are either that already, or [B, T] integers, of which a negative one allows every state. So does NaN.
    """
    if states.dtype is torch.bool:
        check_shape("states", states, (*live.shape, num_states), "[B, T, K]")
        return states
    if can_read(states) and (live & (states >= num_states)).any():
        raise ValueError(f"states must be below {num_states}, got {int(states[live & (states >= 0)].max())}")
    labels = states.unsqueeze(2)
    return (labels == torch.arange(num_states, device=live.device)) | ~(labels >= 0)


def given_moves(topology: Topology, tables: LogProbabilities, group: Group) -> Tensor:
    """[B, T-1, K, K]: the group's own transitions, kept to the allowed moves and normalised."""
    assert group.transitions is not None
    states = tables.start.shape[-1]
    check_shape("transitions", group.transitions, (*group.transitions.shape[:2], states, states), "[B, T-1, K, K]")
    allowed = topology.dense(topology.next.allowed, filler=False).view(-1, states, states)[0]
    scores = group.transitions.to(tables.start.dtype).where(group.live[:, 1:, None, None], 0.0).where(allowed, LOG_ZERO)
    log_totals = Log().sum(scores, 3)
    log_probs = scores - log_totals.masked_fill(log_totals == LOG_ZERO, 0.0).unsqueeze(3)
    return log_probs if tables.end is None else log_probs + (-tables.end.expm1()).log().unsqueeze(1)


def semi_chain_of(
    scores: Tensor, group: Group, topology: Topology, tables: LogProbabilities, durations: Tensor
) -> tuple[SemiChain, Layout]:
    """Unless the model stops by itself, a row's last state may go on after the row has ended."""
    if group.transitions is not None:
        raise ValueError("a model with durations cannot take transitions for each position")
    return make_semi_chain(
        scores,
        topology.dense(tables.table, filler=LOG_ZERO),
        durations,
        lengths=None,
        start=tables.start,
        end=tables.end,
        mask=group.live,
        last_durations=log_survivals(durations) if tables.end is None else None,
    )
