"""Online filtering: the forward pass alone, which can go on from one chunk to the next."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.chain.inputs import Chain, live_positions
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.results import Beliefs
from torchhmm.ops.numerics import LONG_ROW, MAX_SWEEPS, finite_or_zero

_PIECE_STEPS = 32
_AGREEMENT = 1e-9


def filter_forward(chain: Chain, log_prediction: Tensor, *, is_max: bool, as_logs: bool) -> Beliefs:
    """`log_prediction` [B, K] takes the place of the start scores. If `is_max`, only the best prefixes count."""
    moves = Moves(chain)
    live = live_positions(chain)
    beliefs = None
    if chain.is_shared and live.shape[1] >= LONG_ROW and not live.is_meta:
        beliefs = _in_pieces(chain.emissions, live, moves, log_prediction, is_max)
    if beliefs is None:
        beliefs = _step_by_step(chain.emissions, live, moves, log_prediction, is_max)
    by_position = beliefs.by_position if as_logs else beliefs.by_position.exp()
    return Beliefs(by_position.where(live.unsqueeze(2), 0.0), beliefs.last, beliefs.log_likelihood)


def predict(moves: Moves, table: Tensor, log_beliefs: Tensor, is_max: bool) -> Tensor:
    """[n, K]: the scores of the next state, from those of the present one."""
    ways = moves.spread(log_beliefs) + table
    return ways.amax(1) if is_max else ways.logsumexp(1)


def _step_by_step(emissions: Tensor, live: Tensor, moves: Moves, log_prediction: Tensor, is_max: bool) -> Beliefs:
    by_position = torch.empty_like(emissions)
    evidence = torch.empty_like(emissions[:, :, :1])
    has_started = (live.cumsum(1) > live).unsqueeze(2)
    belief = log_prediction
    for step in range(emissions.shape[1]):
        arriving = log_prediction
        if step > 0:
            table = moves.table[:, step - 1] if moves.table.dim() == 4 else moves.table
            arriving = predict(moves, table, belief, is_max).where(has_started[:, step], log_prediction)
        joint = arriving + emissions[:, step]
        evidence[:, step] = joint.amax(1, keepdim=True) if is_max else joint.logsumexp(1, keepdim=True)
        belief = (joint - finite_or_zero(evidence[:, step])).where(live[:, step, None], belief)
        by_position[:, step] = belief
    return Beliefs(by_position, belief, evidence.squeeze(2).where(live, 0.0).sum(1))


def _in_pieces(emissions: Tensor, live: Tensor, moves: Moves, log_prediction: Tensor, is_max: bool) -> Beliefs | None:
    """Pieces run side by side, each from where the one before it ended in the last sweep. None if they never agree."""
    batch, steps, states = emissions.shape
    pieces = math.ceil(steps / _PIECE_STEPS)
    extra_steps = pieces * _PIECE_STEPS - steps
    emissions = pad(emissions, (0, 0, 0, extra_steps)).view(-1, _PIECE_STEPS, states)
    live = pad(live, (0, extra_steps)).view(-1, _PIECE_STEPS)
    numbers_from_one = torch.arange(1, pieces + 1, device=live.device)
    # For each piece, and then for the row's end: the latest earlier piece that has a live position, or 0.
    latest = pad(numbers_from_one * live.any(1).view(batch, pieces), (1, 0)).cummax(1).values
    latest = latest.unsqueeze(2).expand(-1, -1, states)
    first = log_prediction.unsqueeze(1)
    openings = first.where(latest[:, :-1] == 0, 0.0)
    for _ in range(MAX_SWEEPS):
        beliefs = _step_by_step(emissions, live, moves, openings.flatten(0, 1), is_max)
        onward = predict(moves, moves.table, beliefs.last, is_max).view(batch, pieces, states)
        next_openings = torch.cat([first, onward], 1).gather(1, latest[:, :-1])
        if next_openings.allclose(openings, rtol=0, atol=_AGREEMENT, equal_nan=True):
            return Beliefs(
                by_position=beliefs.by_position.view(batch, -1, states)[:, :steps],
                last=torch.cat([first, beliefs.last.view(batch, pieces, states)], 1).gather(1, latest[:, -1:])[:, 0],
                log_likelihood=beliefs.log_likelihood.view(batch, pieces).sum(1),
            )
        openings = next_openings
    return None
