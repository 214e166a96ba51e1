"""The definition: one recurrence for every semiring. The tuned paths are tested against it."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_positions
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.semirings import Semiring


def sum_over_paths(semiring: Semiring, chain: Chain) -> Tensor:
    """[B, ...], by plain tensor operations, so autograd can take derivatives of any order."""
    lift, times, total = semiring.lift, semiring.times, semiring.sum
    batch, _, states = chain.emissions.shape
    live, moves = live_positions(chain), Moves(chain)
    ones = chain.emissions.new_full((batch, states), semiring.one)
    start, end = (lift(ones if scores is None else scores.expand_as(ones)) for scores in (chain.start, chain.end))
    tables = moves.table.unbind(1) if moves.table.dim() == 4 else None
    shared = lift(moves.table if moves.table.dim() == 3 else moves.table[None]) if tables is None else None

    forward = nothing = times(lift(ones), lift(ones))
    started = live.new_zeros(batch)
    for step, scores in enumerate(_where(live, chain.emissions, 0.0).unbind(1)):
        emitted = lift(scores)
        current = times(start, emitted)
        if step > 0:
            table = shared if tables is None else lift(_where(live[:, step] & started, tables[step - 1], 0.0))
            arriving = total(times(moves.spread(forward), table), 1)  # type: ignore[arg-type]
            current = _where(started, times(arriving, emitted), current)
        forward = _where(live[:, step], current, forward)
        started = started | live[:, step]
    return semiring.lower(_where(started, total(times(forward, end), 1), nothing[:, 0]))


def _where(condition: Tensor, values: Tensor, others: Tensor | float) -> Tensor:
    """`condition` has the leading axes of `values`."""
    return torch.where(condition.view(*condition.shape, *[1] * (values.dim() - condition.dim())), values, others)
