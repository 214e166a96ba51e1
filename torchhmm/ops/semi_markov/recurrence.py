"""The definition: one semi-Markov recurrence for every semiring (Sarawagi and Cohen 2004)."""

import torch
from torch import Tensor

from torchhmm.ops.chain.recurrence import where_rows
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semi_markov.inputs import SemiChain
from torchhmm.ops.semirings import Semiring


def sum_over_segmentations(semiring: Semiring, chain: SemiChain) -> Tensor:
    """[B, ...], by plain tensor operations, so that autograd can take derivatives of any order."""
    batch, _, states = chain.emissions.shape
    one = semiring.lift(chain.emissions.new_full((batch, states), semiring.one))
    table = semiring.lift(chain.transitions[None])
    durations = semiring.lift(chain.durations[None])
    nothing = semiring.lift(chain.emissions.new_full((batch, *chain.durations.shape), LOG_ZERO))

    # [B, L, K]: the prefixes whose latest segment has state k, and so far has l + 1 positions.
    running = semiring.times(nothing, one.unsqueeze(1))
    at_last_position = running
    entering = semiring.times(semiring.lift(chain.start[None]), one)
    for step, emitted in enumerate(chain.emissions.unbind(1)):
        lengthened = torch.cat([entering.unsqueeze(1), running[:, :-1]], 1)
        running = semiring.times(lengthened, semiring.lift(emitted).unsqueeze(1))
        ending = running if chain.segments is None else semiring.times(running, semiring.lift(chain.segments[:, step]))
        at_last_position = where_rows(chain.lengths == step + 1, ending, at_last_position)
        ended = semiring.sum(semiring.times(ending, durations), 1)
        entering = semiring.sum(semiring.times(ended.unsqueeze(2), table), 1)
    ended = semiring.sum(semiring.times(at_last_position, semiring.lift(chain.last_durations[None])), 1)
    totals = semiring.sum(semiring.times(ended, semiring.lift(chain.end[None])), 1)
    empty_product = semiring.times(one, one)[:, 0]
    return semiring.lower(where_rows(chain.lengths > 0, totals, empty_product))
