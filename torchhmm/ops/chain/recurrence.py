"""The definition: one recurrence for every semiring. The tuned paths are tested against it."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_positions
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.semirings import Semiring


def sum_over_paths(semiring: Semiring, chain: Chain) -> Tensor:
    """[B, ...], by plain tensor operations, so that autograd can take derivatives of any order."""
    batch, _, states = chain.emissions.shape
    live = live_positions(chain)
    moves = Moves(chain)
    ones = chain.emissions.new_full((batch, states), semiring.one)
    start = semiring.lift(ones if chain.start is None else chain.start.expand_as(ones))
    end = semiring.lift(ones if chain.end is None else chain.end.expand_as(ones))
    is_per_position = moves.table.dim() == 4
    if is_per_position:
        tables = moves.table.unbind(1)
    else:
        table = semiring.lift(moves.table[None] if chain.is_shared else moves.table)

    # A product may have more elements than a lifted score, as KBest's has. This one has a product's shape.
    empty_product = semiring.times(semiring.lift(ones), semiring.lift(ones))
    forward = empty_product
    has_started = live.new_zeros(batch)
    for step, scores in enumerate(where_rows(live, chain.emissions, 0.0).unbind(1)):
        emitted = semiring.lift(scores)
        current = semiring.times(start, emitted)
        if step > 0:
            if is_per_position:
                table = semiring.lift(where_rows(live[:, step] & has_started, tables[step - 1], 0.0))
            arriving = semiring.sum(semiring.times(moves.spread(forward), table), 1)
            current = where_rows(has_started, semiring.times(arriving, emitted), current)
        forward = where_rows(live[:, step], current, forward)
        has_started = has_started | live[:, step]
    totals = semiring.sum(semiring.times(forward, end), 1)
    return semiring.lower(where_rows(has_started, totals, empty_product[:, 0]))


def where_rows(condition: Tensor, values: Tensor, others: Tensor | float) -> Tensor:
    """`torch.where` for a condition that has only the leading axes of `values`."""
    missing_axes = [1] * (values.dim() - condition.dim())
    return torch.where(condition.view(*condition.shape, *missing_axes), values, others)
