"""The beam search of `mlpg.search`. Its windows span three frames, so a hypothesis remembers only its last two."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.kernels.cpu import as_array, inline, kernel, stage
from torchhmm.ops.mlpg.windows import USUAL_WINDOWS
from torchhmm.ops.numerics import LOG_ZERO

_Taps: TypeAlias = tuple[float, float, float]

# What a hypothesis remembers in each dimension. Frame 1 is its last frame but one, and frame 2 its last.
_REMEMBERED = 5
_MEAN_1, _MEAN_2, _COVARIANCE_11, _COVARIANCE_12, _COVARIANCE_22 = range(_REMEMBERED)


class _Belief(NamedTuple):
    """A Gaussian over three frames of one dimension: their means, and the upper triangle of their covariances."""

    mean1: float
    mean2: float
    mean3: float
    c11: float
    c12: float
    c13: float
    c22: float
    c23: float
    c33: float
    cost: float
    """How far the newest frame's windows have raised the least sum of squares."""


def beam_search(scores: Tensor, means: Tensor, variances: Tensor, beam: int) -> Tensor:
    _, delta, delta_delta = USUAL_WINDOWS
    taps = (delta, delta_delta)
    sequence = _search(as_array(scores.double()), as_array(means.double()), as_array(variances.double()), taps, beam)
    return from_numpy(sequence)


@kernel
def _search(scores: ndarray, means: ndarray, variances: ndarray, taps: tuple[_Taps, _Taps], beam: int) -> ndarray:
    steps, states, components = scores.shape
    size = means.shape[2]
    # Row t + 1 lists the hypotheses after frame t, best first: the choice of each, and the hypothesis that it extends.
    choices = np.zeros((steps + 1, beam), np.int64)
    parents = np.zeros((steps + 1, beam), np.int64)
    totals = np.zeros(beam)
    next_totals = np.empty(beam)
    beliefs = np.zeros((beam, _REMEMBERED, size))
    next_beliefs = np.zeros((beam, _REMEMBERED, size))
    costs = np.empty(size)
    count = 1
    for frame in range(steps):
        has_windows = frame >= 2
        next_count = 0
        for parent in range(count):
            latest = choices[frame, parent]
            first = latest // components * components
            for choice in range(first, min(first + 2 * components, states * components)):
                total = totals[parent] + scores[frame, choice // components, choice % components]
                # The best extensions so far stay sorted, so one that cannot beat the last is not even filtered.
                floor = next_totals[beam - 1] if next_count == beam else LOG_ZERO
                if total > floor and has_windows:
                    for dimension in range(size):
                        belief = _extended(beliefs, parent, latest, choice, dimension, means, variances, taps, True)
                        costs[dimension] = belief.cost
                    total -= costs.sum() / 2
                if total > floor:
                    next_count = min(next_count + 1, beam)
                    _insert(next_totals, choices, parents, frame + 1, next_count, total, choice, parent)
        for place in range(next_count):
            totals[place] = next_totals[place]
            parent = parents[frame + 1, place]
            latest = choices[frame, parent]
            choice = choices[frame + 1, place]
            for dimension in range(size):
                belief = _extended(beliefs, parent, latest, choice, dimension, means, variances, taps, has_windows)
                _remember(next_beliefs, place, dimension, belief)
        beliefs, next_beliefs = next_beliefs, beliefs
        count = next_count
    return _trace_back(choices, parents)


@stage
def _extended(
    beliefs: ndarray,
    parent: int,
    latest: int,
    choice: int,
    dimension: int,
    means: ndarray,
    variances: ndarray,
    taps: tuple[_Taps, _Taps],
    has_windows: bool,
) -> _Belief:
    """The belief once `choice` follows the hypothesis `parent`, whose own last choice is `latest`."""
    belief = _Belief(
        mean1=beliefs[parent, _MEAN_1, dimension],
        mean2=beliefs[parent, _MEAN_2, dimension],
        mean3=means[choice, 0, dimension],
        c11=beliefs[parent, _COVARIANCE_11, dimension],
        c12=beliefs[parent, _COVARIANCE_12, dimension],
        c13=0.0,
        c22=beliefs[parent, _COVARIANCE_22, dimension],
        c23=0.0,
        c33=variances[choice, 0, dimension],
        cost=0.0,
    )
    if has_windows:
        belief = _observed(belief, taps[0], means[latest, 1, dimension], variances[latest, 1, dimension])
        belief = _observed(belief, taps[1], means[latest, 2, dimension], variances[latest, 2, dimension])
    return belief


@stage
def _observed(belief: _Belief, taps: _Taps, mean: float, variance: float) -> _Belief:
    """The Kalman update by one window over the three frames, as in `recursive.Belief.observed`."""
    gain1 = belief.c11 * taps[0] + belief.c12 * taps[1] + belief.c13 * taps[2]
    gain2 = belief.c12 * taps[0] + belief.c22 * taps[1] + belief.c23 * taps[2]
    gain3 = belief.c13 * taps[0] + belief.c23 * taps[1] + belief.c33 * taps[2]
    precision = 1 / (gain1 * taps[0] + gain2 * taps[1] + gain3 * taps[2] + variance)
    surprise = mean - (belief.mean1 * taps[0] + belief.mean2 * taps[1] + belief.mean3 * taps[2])
    share1 = gain1 * precision
    share2 = gain2 * precision
    share3 = gain3 * precision
    return _Belief(
        mean1=belief.mean1 + share1 * surprise,
        mean2=belief.mean2 + share2 * surprise,
        mean3=belief.mean3 + share3 * surprise,
        c11=belief.c11 - share1 * gain1,
        c12=belief.c12 - share1 * gain2,
        c13=belief.c13 - share1 * gain3,
        c22=belief.c22 - share2 * gain2,
        c23=belief.c23 - share2 * gain3,
        c33=belief.c33 - share3 * gain3,
        cost=belief.cost + surprise * surprise * precision,
    )


@stage
def _remember(beliefs: ndarray, place: int, dimension: int, belief: _Belief) -> None:
    """Stores what is believed of the two newest frames."""
    beliefs[place, _MEAN_1, dimension] = belief.mean2
    beliefs[place, _MEAN_2, dimension] = belief.mean3
    beliefs[place, _COVARIANCE_11, dimension] = belief.c22
    beliefs[place, _COVARIANCE_12, dimension] = belief.c23
    beliefs[place, _COVARIANCE_22, dimension] = belief.c33


@stage
def _insert(
    totals: ndarray, choices: ndarray, parents: ndarray, row: int, count: int, total: float, choice: int, parent: int
) -> None:
    """Sorts a hypothesis into the first `count` places of a row, whose last place is free to be overwritten."""
    place = count - 1
    while place > 0 and total > totals[place - 1]:
        totals[place] = totals[place - 1]
        choices[row, place] = choices[row, place - 1]
        parents[row, place] = parents[row, place - 1]
        place -= 1
    totals[place] = total
    choices[row, place] = choice
    parents[row, place] = parent


@inline
def _trace_back(choices: ndarray, parents: ndarray) -> ndarray:
    """The choices of the best hypothesis after the last frame."""
    sequence = np.empty(len(choices) - 1, np.int64)
    place = 0
    for row in range(len(sequence), 0, -1):
        sequence[row - 1] = choices[row, place]
        place = parents[row, place]
    return sequence
