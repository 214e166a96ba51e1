"""The k best paths, and samples from the posterior: both walk back over a forward pass."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.chain.inputs import Chain, widened
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import BestPaths, Samples
from torchhmm.ops.chain.torch_path.best_path import MaxPass
from torchhmm.ops.chain.torch_path.log_form import LogPass
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero


@torch.no_grad()
def best_paths(chain: Chain, k: int) -> BestPaths:
    """Keeps each row's k best endings, from the last position back (Soong and Huang 1991).

    Viterbi's maxima give the best completion of any ending, so nothing is lost: O(T·(K² + k·K·log)).
    It works in float64, since later paths may lag far behind the best prefix.
    """
    packing = Packing.of(chain)
    # An empty row has one path, which scores 0.
    scores = chain.emissions.new_full((len(chain.emissions), k), LOG_ZERO)
    scores[:, 0] = 0
    states = packing.sources.new_empty(len(packing.sources), k)
    if not packing.sizes:
        return BestPaths(paths=_padded(packing, states), scores=scores)
    forward = MaxPass(widened(chain), packing)
    totals, last_states = _top(forward.final, k)
    states.index_copy_(0, packing.last, last_states)
    steps = packing.steps(states)
    parents = _extend_endings(forward, packing, steps, totals)
    _sort_into_paths(steps, parents)
    is_possible = (totals > LOG_ZERO).index_select(0, packing.ranks)
    paths = _padded(packing, states.where(is_possible, -1))
    totals = totals + forward.shifts.unsqueeze(1)
    scores.index_copy_(0, packing.rows, totals.to(scores.dtype))
    return BestPaths(paths, scores)


def _top(candidates: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """[n, k] each: the best of each row's candidates, and their indices. Missing ones score -inf."""
    count = candidates.shape[1]
    padded = pad(candidates, (0, max(k - count, 0)), value=LOG_ZERO)
    # The sort is stable, so that the first path is Viterbi's.
    ranked = padded.sort(dim=1, descending=True, stable=True)
    return ranked.values[:, :k], ranked.indices[:, :k].clamp(max=count - 1)


def _extend_endings(forward: MaxPass, packing: Packing, steps: tuple[Tensor, ...], totals: Tensor) -> list[Tensor]:
    """Extends the k best endings back to the first position, one step at a time.

    It writes the state with which each ending starts to `steps` [n, k], and keeps in `totals` [R, k] the score of each
    one's best completion. For each step but the last, it returns [n, k]: the ending of the next step that each extends.
    """
    k = totals.shape[1]
    targets = packing.continuing(steps)
    parents_latest_first = []
    for step in reversed(range(len(targets))):
        following = steps[step + 1]
        running_totals = totals[: len(following)]
        ways = forward.moves.into(following.flatten(), forward.earlier[step], step, k).unflatten(0, (-1, k))
        way_count = ways.shape[2]
        # The best completion takes the best way. Any other way loses the difference.
        regrets = ways - finite_or_zero(ways.amax(2, keepdim=True))
        best_totals, winners = _top((running_totals.unsqueeze(2) + regrets).flatten(1), k)
        running_totals[:] = best_totals
        parents = winners // way_count
        targets[step].copy_(forward.moves.source(winners % way_count, following.gather(1, parents)))
        parents_latest_first.append(parents)
    return parents_latest_first[::-1]


def _sort_into_paths(steps: tuple[Tensor, ...], parents: list[Tensor]) -> None:
    """Reorders the states of each step [n, k], so that one column holds one path throughout."""
    row_count, k = steps[0].shape
    endings = torch.arange(k, device=steps[0].device).expand(row_count, k)
    for states, step_parents in zip(steps[1:], parents, strict=True):
        endings = step_parents.gather(1, endings[: len(step_parents)])
        states.copy_(states.gather(1, endings))


@torch.no_grad()
def sample_paths(chain: Chain, count: int, generator: torch.Generator | None) -> Samples:
    """Forward filtering, backward sampling."""
    packing = Packing.of(chain)
    states = packing.sources.new_empty(len(packing.sources), count)
    if not packing.sizes:
        log_probs = chain.emissions.new_zeros(len(chain.emissions), count)
        return Samples(paths=_padded(packing, states), log_probs=log_probs)
    forward = LogPass(chain, packing)
    last_states, log_probs = draw(forward.final.repeat_interleave(count, 0), generator)
    states.index_copy_(0, packing.last, last_states.view(-1, count))
    steps = packing.steps(states)
    targets = packing.continuing(steps)
    for step in reversed(range(len(targets))):
        following = steps[step + 1].flatten()
        ways, way_log_probs = draw(forward.moves.into(following, forward.earlier[step], step, count), generator)
        targets[step].copy_(forward.moves.source(ways, following).view(-1, count))
        log_probs[: len(way_log_probs)] += way_log_probs
    has_no_path = (forward.final == LOG_ZERO).all(1, keepdim=True)
    log_probs = log_probs.view(-1, count).masked_fill_(has_no_path, LOG_ZERO)
    is_possible = (log_probs > LOG_ZERO).index_select(0, packing.ranks)
    return Samples(
        paths=_padded(packing, states.where(is_possible, -1)),
        log_probs=packing.unsort(log_probs.to(chain.emissions.dtype)),
    )


def draw(scores: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """An index drawn from the softmax of the last axis, and its log-probability; by the Gumbel trick."""
    noise = torch.empty_like(scores).exponential_(generator=generator)
    noise.clamp_(min=torch.finfo(scores.dtype).tiny)
    drawn = (scores - noise.log_()).argmax(-1, keepdim=True)
    log_probs = scores.log_softmax(-1).gather(-1, drawn)
    return drawn.squeeze(-1), log_probs.squeeze(-1)


def _padded(packing: Packing, states: Tensor) -> Tensor:
    """[N, k] → [B, k, T]"""
    return packing.unpack(states, -1).mT.contiguous()
