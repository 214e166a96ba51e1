"""Online filtering: the forward pass alone, resumable from one chunk to the next."""

import torch

from torchhmm.ops.chain.inputs import Chain, check_shape, live_positions
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.results import Filtered
from torchhmm.ops.numerics import finite_or_zero, widest_float


def filter_forward(chain: Chain, previous: Filtered | None) -> Filtered:
    """For a chain with start scores, and transitions that do not change with the position."""
    batch, _, states = chain.emissions.shape
    wide, moves, live = widest_float(chain.emissions), Moves(chain), live_positions(chain)
    if previous is None:
        assert chain.start is not None
        prediction, total = chain.start.to(wide).expand(batch, states), chain.start.new_zeros(batch, dtype=wide)
    else:
        check_shape("previous.log_prediction", previous.log_prediction, (batch, states), "[B, K]")
        prediction, total = previous.log_prediction, previous.log_likelihood
    marginals = torch.empty_like(chain.emissions)
    for step, (scores, counts) in enumerate(zip(chain.emissions.unbind(1), live.unbind(1), strict=True)):
        joint = prediction + scores
        gain = joint.logsumexp(1)
        belief = joint - finite_or_zero(gain).unsqueeze(1)
        marginals[:, step] = belief.exp()
        prediction = (moves.spread(belief) + moves.table).logsumexp(1).where(counts.unsqueeze(1), prediction)
        total = total + gain.where(counts, 0.0)
    return Filtered(marginals.where(live.unsqueeze(2), 0.0), total, prediction)
