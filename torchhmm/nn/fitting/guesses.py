"""Guesses the state of each frame of a sample: from the labels, from the order of the states, or by clustering.

The first run of EM gets the likeliest guess. Restarts get guesses of several kinds, since a series' states may
differ in level or in spread, and may be brief or last for long.
"""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchhmm.nn.emissions.k_means import k_means, nearest, standardised
from torchhmm.nn.fitting.sample import Sample

# Matching clusters to states tries every swap of two, which is too slow for more states than this.
_MAX_MATCHED_STATES = 20
# What a forbidden move costs such a match.
_FORBIDDEN = -10.0


class Guess(NamedTuple):
    owners: Tensor
    """[n]: each frame's state, or -1."""
    is_informed: bool
    is_rough: bool

    def occupancies(self, states: int) -> Tensor:
        """[n, K]"""
        return one_hot(self.owners + 1, states + 1)[:, 1:].double()


class Moves(NamedTuple):
    """The log-probabilities that a guess should agree with."""

    start: Tensor
    transitions: Tensor

    @property
    def is_left_to_right(self) -> bool:
        return len(self.start) > 1 and not self.transitions.isfinite().tril(-1).any()


def guess(sample: Sample, points: Tensor, moves: Moves, run: int, generator: torch.Generator) -> Guess:
    """`points` [n, F] are the frames' coordinates."""
    states = len(moves.start)
    points = standardised(points)
    if (sample.labels >= 0).any():
        return Guess(_by_labels(sample.labels, points, states, run, generator), is_informed=True, is_rough=False)
    if moves.is_left_to_right:
        owners = _in_order(sample.progress, points, states, run, generator)
        return Guess(owners, is_informed=not moves.start.isfinite().all(), is_rough=run == 0)
    owners = _by_clusters(points, states, run, generator)
    if states <= _MAX_MATCHED_STATES:
        owners = _best_renaming(move_counts(sample, owners, states), moves.transitions)[owners]
    return Guess(owners, is_informed=False, is_rough=run == 0)


def move_counts(sample: Sample, owners: Tensor, states: int) -> Tensor:
    """[K, K]"""
    is_move = sample.follows() & (owners[:-1] >= 0) & (owners[1:] >= 0)
    cells = (owners[:-1] * states + owners[1:])[is_move]
    return torch.bincount(cells, minlength=states * states).view(states, states).double()


def _by_labels(labels: Tensor, points: Tensor, states: int, run: int, generator: torch.Generator) -> Tensor:
    """A state gets the frames that are labelled with it. The states that no label names share the far-off frames."""
    is_named = torch.bincount(labels + 1, minlength=states + 1)[1:] > 0
    if is_named.all() and run == 0:
        return labels
    named = is_named.nonzero()[:, 0]
    centres = torch.stack([points[labels == state].mean(0) for state in named])
    clusters = k_means(points, states, generator, fixed=centres)
    owners = torch.cat([named, (~is_named).nonzero()[:, 0]])[clusters]
    is_taken = ~is_named[owners]
    if run > 0:
        is_taken |= torch.rand(len(labels), generator=generator) < torch.rand((), generator=generator) ** 3
    return labels.where((labels >= 0) | ~is_taken, owners)


def _in_order(progress: Tensor, points: Tensor, states: int, run: int, generator: torch.Generator) -> Tensor:
    """Equal cuts of each row; then clusters in the order of their appearance; then random cuts."""
    if run == 1:
        clusters = k_means(points, states, generator)
        times = torch.bincount(clusters, progress, states) / torch.bincount(clusters, minlength=states)
        return times.argsort().argsort()[clusters]
    cuts = torch.arange(1, states) / states if run == 0 else torch.rand(states - 1, generator=generator).sort().values
    return torch.bucketize(progress, cuts)


def _by_clusters(points: Tensor, states: int, run: int, generator: torch.Generator) -> Tensor:
    if run == 0:
        return k_means(points, states, generator)
    count = len(points)
    reach = int(torch.randint(1, max(min(count // 20, 16), 2), (), generator=generator))
    level = _smoothed(points, reach)
    spread = _smoothed((points - level).square(), reach).sqrt()
    kind = run % 4
    if kind == 1:
        return k_means(standardised(torch.cat([level, spread], 1)), states, generator)
    if kind == 2:
        return k_means(standardised(level if run % 8 == 2 else spread), states, generator)
    coordinates = points if kind == 3 else torch.cat([level, standardised(spread)], 1)
    return nearest(coordinates, coordinates[torch.randint(count, (states,), generator=generator)])


def _smoothed(points: Tensor, reach: int) -> Tensor:
    """The mean of the points up to `reach` places away."""
    return torch.avg_pool1d(points.T[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0].T


def _best_renaming(counts: Tensor, transitions: Tensor) -> Tensor:
    """[K]: the state for each cluster. Two are swapped for as long as that makes the counted moves likelier."""
    scores = transitions.clamp(min=_FORBIDDEN).numpy()
    moves = counts.numpy()
    names = list(range(len(scores)))
    best = (scores * moves).sum()
    has_improved = True
    while has_improved:
        has_improved = False
        for first, second in combinations(range(len(names)), 2):
            swapped = names.copy()
            swapped[first], swapped[second] = names[second], names[first]
            score = (scores[swapped][:, swapped] * moves).sum()
            if score > best:
                names = swapped
                best = score
                has_improved = True
    return torch.tensor(names)
