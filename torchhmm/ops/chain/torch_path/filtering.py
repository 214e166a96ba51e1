"""Online filtering: the forward pass alone, resumable from one chunk to the next."""

import torch

from torchhmm.ops.chain.inputs import Chain, check_shape, live_positions
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.results import Filtered
from torchhmm.ops.numerics import finite_or_zero, widest_float


def filter_forward(chain: Chain, previous: Filtered | None) -> Filtered:
    """For a chain with start scores, and transitions that do not change with the position."""
    batch, _, states = chain.emissions.shape
    moves = Moves(chain)
    live = live_positions(chain)
    if previous is None:
        assert chain.start is not None
        wide = widest_float(chain.emissions)
        log_prediction = chain.start.to(wide).expand(batch, states)
        log_likelihood = chain.start.new_zeros(batch, dtype=wide)
    else:
        check_shape("previous.log_prediction", previous.log_prediction, (batch, states), "[B, K]")
        log_prediction = previous.log_prediction
        log_likelihood = previous.log_likelihood
    marginals = torch.empty_like(chain.emissions)
    for step, (emitted, is_live) in enumerate(zip(chain.emissions.unbind(1), live.unbind(1), strict=True)):
        log_joint = log_prediction + emitted
        log_evidence = log_joint.logsumexp(1)
        log_belief = log_joint - finite_or_zero(log_evidence).unsqueeze(1)
        marginals[:, step] = log_belief.exp()
        next_prediction = (moves.spread(log_belief) + moves.table).logsumexp(1)
        log_prediction = next_prediction.where(is_live.unsqueeze(1), log_prediction)
        log_likelihood = log_likelihood + log_evidence.where(is_live, 0.0)
    marginals = marginals.where(live.unsqueeze(2), 0.0)
    return Filtered(marginals, log_likelihood, log_prediction)
