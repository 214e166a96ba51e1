"""Case 2's beam search over states and mixture components, on the time-recursive form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.mlpg.recursive import Belief, completed
from torchhmm.ops.mlpg.windows import Windows
from torchhmm.ops.numerics import LOG_ZERO, float_for_products


def search_sequence(scores: Tensor, means: Tensor, variances: Tensor, beam: int, backend: Backend = "auto") -> Tensor:
    """[T] states times M plus components: a left-to-right sequence that is likely together with its best trajectory.

    Each hypothesis carries its own filter, so its trajectory is always optimal. With a beam as large as the number of
    sequences, the search is exact. The windows are the usual ones, with dropped edges.

    Args:
        scores: [T, N, M]: all but the squared errors of each frame under each component; -inf where it cannot be.
        means: [N M, W, D]; likewise `variances`.
    """
    if use_fused(backend, scores):
        from torchhmm.ops.mlpg.cpu import search

        return search.search_sequence(scores, means, variances, beam)
    (steps, states, components), windows, device = scores.shape, Windows.of(None), scores.device
    dtype = float_for_products(means)
    means, variances = means.to(dtype), variances.to(dtype)
    belief = Belief.of_zeros(means.new_empty(1, means.shape[2]), len(windows.taps[0]))
    totals, latest = scores.new_zeros(1), torch.zeros(1, dtype=torch.int64, device=device)
    options, trail = torch.arange(2 * components, device=device), []
    padded = pad(scores.flatten(1), (0, 2 * components), value=LOG_ZERO)
    for frame in range(steps):
        choices = (latest // components * components)[:, None] + options
        gains = totals[:, None] + padded[frame][choices]
        parents = torch.arange(gains.numel(), device=device) // len(options)
        choices = choices.flatten().clamp(max=states * components - 1)
        belief, totals = Belief(*(own[parents] for own in belief)), gains.flatten()
        belief = belief.advanced(means[choices, 0], variances[choices, 0])
        for window, _, taps in completed(windows, frame, "drop", means):
            belief, cost = belief.observed(taps, means[latest[parents], window], variances[latest[parents], window])
            totals = totals - cost / 2
        totals, best = totals.topk(min(beam, len(totals)))
        belief, latest = Belief(*(own[best] for own in belief)), choices[best]
        trail.append((latest, parents[best]))
    place, sequence = torch.zeros(1, dtype=torch.int64, device=device), []
    for chosen, parents in reversed(trail):
        sequence.append(chosen[place])
        place = parents[place]
    return torch.cat(sequence[::-1])
