"""The beam search of `mlpg.search`, with all the hypotheses as one batch of the time-recursive form."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.recursive import Belief, completed_windows
from torchhmm.ops.mlpg.windows import Windows
from torchhmm.ops.numerics import LOG_ZERO, float_for_products


class _Survivors(NamedTuple):
    """The hypotheses that are kept after one frame, best first."""

    choices: Tensor
    parents: Tensor
    """The hypothesis of the frame before that each one extends."""


def beam_search(scores: Tensor, means: Tensor, variances: Tensor, beam: int) -> Tensor:
    steps, states, components = scores.shape
    device = scores.device
    windows = Windows.of(None)
    dtype = float_for_products(means)
    means = means.to(dtype)
    variances = variances.to(dtype)
    # A hypothesis goes on to any component of its own state or of the next. The last state has no next.
    moves = torch.arange(2 * components, device=device)
    padded_scores = pad(scores.flatten(1), (0, 2 * components), value=LOG_ZERO)

    belief = Belief.of_zeros(means.new_empty(1, means.shape[2]), len(windows.taps[0]))
    totals = scores.new_zeros(1)
    latest = torch.zeros(1, dtype=torch.int64, device=device)
    history = []
    for frame in range(steps):
        first_of_state = latest // components * components
        choices = first_of_state[:, None] + moves
        totals = (totals[:, None] + padded_scores[frame][choices]).flatten()
        parents = torch.arange(len(totals), device=device) // len(moves)
        choices = choices.flatten().clamp(max=states * components - 1)
        belief = belief.select(parents).advanced(means[choices, 0], variances[choices, 0])
        # The windows that this frame completes belong to the frame before.
        previous = latest[parents]
        for completed in completed_windows(windows, frame, "drop", means):
            window = completed.window
            belief, cost = belief.observed(completed.taps, means[previous, window], variances[previous, window])
            totals = totals - cost / 2
        totals, best = totals.topk(min(beam, len(totals)))
        belief = belief.select(best)
        latest = choices[best]
        history.append(_Survivors(choices=latest, parents=parents[best]))
    return _trace_back(history, device)


def _trace_back(history: list[_Survivors], device: torch.device) -> Tensor:
    place = torch.zeros(1, dtype=torch.int64, device=device)
    choices = []
    for survivors in reversed(history):
        choices.append(survivors.choices[place])
        place = survivors.parents[place]
    return torch.cat(choices[::-1])
