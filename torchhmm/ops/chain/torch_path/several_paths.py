"""The k best paths, and samples from the posterior: both walk back over a forward pass."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.chain.inputs import Chain, widened
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.torch_path.best_path import MaxPass
from torchhmm.ops.chain.torch_path.log_form import LogPass
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero


@torch.no_grad()
def best_paths(chain: Chain, k: int) -> tuple[Tensor, Tensor]:
    """Keeps each row's k best endings, from the last position back (Soong and Huang 1991).

    Viterbi's maxima give the best completion of any ending, so nothing is lost: O(T·(K² + k·K·log)).
    It works in float64, since later paths may lag far behind the best prefix.
    """
    packing = Packing.of(chain)
    scores = chain.emissions.new_full((len(chain.emissions), k), LOG_ZERO)
    scores[:, 0] = 0
    states = packing.sources.new_empty(len(packing.sources), k)
    if not packing.sizes:
        return _padded(packing, states), scores
    forward = MaxPass(widened(chain), packing)

    def top(candidates: Tensor) -> tuple[Tensor, Tensor]:
        # The sort is stable, so that the first path is Viterbi's.
        ranked = pad(candidates, (0, max(k - candidates.shape[1], 0)), value=LOG_ZERO).sort(
            dim=1, descending=True, stable=True
        )
        return ranked.values[:, :k], ranked.indices[:, :k].clamp(max=candidates.shape[1] - 1)

    totals, last = top(forward.final)
    steps, parents = packing.steps(states.index_copy_(0, packing.last, last)), []
    for index, target in reversed(list(enumerate(packing.continuing(steps)))):
        following, running = steps[index + 1], totals[: len(target)]
        ways = forward.moves.into(following.flatten(), forward.earlier[index], index, k).unflatten(0, (-1, k))
        regrets = ways - finite_or_zero(ways.amax(2, keepdim=True))
        running[:], winners = top((running.unsqueeze(2) + regrets).flatten(1))
        parents.append(winners // ways.shape[2])
        target.copy_(forward.moves.source(winners % ways.shape[2], following.gather(1, parents[-1])))

    endings = torch.arange(k, device=states.device).expand(packing.sizes[0], k)
    for step, parent in zip(steps[1:], reversed(parents), strict=True):
        endings = parent.gather(1, endings[: len(parent)])
        step.copy_(step.gather(1, endings))
    states = states.where((totals > LOG_ZERO).index_select(0, packing.ranks), -1)
    return _padded(packing, states), scores.index_copy_(
        0, packing.rows, (totals + forward.shifts.unsqueeze(1)).to(scores.dtype)
    )


@torch.no_grad()
def sample_paths(chain: Chain, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Forward filtering, backward sampling. Returns the paths and their log-probabilities."""
    packing = Packing.of(chain)
    states = packing.sources.new_empty(len(packing.sources), count)
    if not packing.sizes:
        return _padded(packing, states), chain.emissions.new_zeros(len(chain.emissions), count)
    forward = LogPass(chain, packing)
    last, log_probs = draw(forward.final.repeat_interleave(count, 0), generator)
    steps = packing.steps(states.index_copy_(0, packing.last, last.view(-1, count)))
    for index, target in reversed(list(enumerate(packing.continuing(steps)))):
        following = steps[index + 1].flatten()
        ways, chances = draw(forward.moves.into(following, forward.earlier[index], index, count), generator)
        target.copy_(forward.moves.source(ways, following).view(-1, count))
        log_probs[: len(chances)] += chances
    log_probs = log_probs.view(-1, count).masked_fill_((forward.final == LOG_ZERO).all(1, keepdim=True), LOG_ZERO)
    states = states.where((log_probs > LOG_ZERO).index_select(0, packing.ranks), -1)
    return _padded(packing, states), packing.unsort(log_probs.to(chain.emissions.dtype))


def draw(scores: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """An index drawn from the softmax of the last axis, and its log-probability; by the Gumbel trick."""
    waits = torch.empty_like(scores).exponential_(generator=generator).clamp_(min=torch.finfo(scores.dtype).tiny)
    drawn = (scores - waits.log_()).argmax(-1, keepdim=True)
    return drawn.squeeze(-1), scores.log_softmax(-1).gather(-1, drawn).squeeze(-1)


def _padded(packing: Packing, states: Tensor) -> Tensor:
    """[N, k] → [B, k, T]"""
    return packing.unpack(states, -1).mT.contiguous()
