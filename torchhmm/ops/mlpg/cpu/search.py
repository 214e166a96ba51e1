"""Twin of `ops.mlpg.search`. Its windows span three frames, so a hypothesis needs a belief about only the last two."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.kernels.cpu import as_array, inline, kernel
from torchhmm.ops.mlpg.windows import Windows
from torchhmm.ops.numerics import LOG_ZERO


def search_sequence(scores: Tensor, means: Tensor, variances: Tensor, beam: int) -> Tensor:
    taps = tuple(tuple(map(float, taps)) for taps in Windows.of(None).taps[1:])
    return from_numpy(
        _search(as_array(scores.double()), as_array(means.double()), as_array(variances.double()), taps, beam)
    )


@inline
def _observed(belief: Any, taps: Any, mean: float, variance: float) -> Any:
    """`belief` is three frames' means, their covariances by rows of the upper triangle, and the cost so far."""
    first, second, third, c11, c12, c13, c22, c23, c33, cost = belief
    gain1 = c11 * taps[0] + c12 * taps[1] + c13 * taps[2]
    gain2 = c12 * taps[0] + c22 * taps[1] + c23 * taps[2]
    gain3 = c13 * taps[0] + c23 * taps[1] + c33 * taps[2]
    precision = 1 / (gain1 * taps[0] + gain2 * taps[1] + gain3 * taps[2] + variance)
    surprise = mean - (first * taps[0] + second * taps[1] + third * taps[2])
    share1, share2, share3 = gain1 * precision, gain2 * precision, gain3 * precision
    return (
        first + share1 * surprise, second + share2 * surprise, third + share3 * surprise,
        c11 - share1 * gain1, c12 - share1 * gain2, c13 - share1 * gain3,
        c22 - share2 * gain2, c23 - share2 * gain3, c33 - share3 * gain3,
        cost + surprise * surprise * precision,
    )  # fmt: skip


@inline
def _advanced(
    beliefs: ndarray, parent: int, latest: int, choice: int, dimension: int, means: ndarray, variances: ndarray,
    taps: Any, has_windows: bool,
) -> Any:  # fmt: skip
    """The belief once `choice` follows a hypothesis whose last component is `latest`."""
    belief = (
        beliefs[parent, 0, dimension], beliefs[parent, 1, dimension], means[choice, 0, dimension],
        beliefs[parent, 2, dimension], beliefs[parent, 3, dimension], 0.0,
        beliefs[parent, 4, dimension], 0.0, variances[choice, 0, dimension],
        0.0,
    )  # fmt: skip
    if has_windows:
        belief = _observed(belief, taps[0], means[latest, 1, dimension], variances[latest, 1, dimension])
        belief = _observed(belief, taps[1], means[latest, 2, dimension], variances[latest, 2, dimension])
    return belief


@kernel
def _search(scores: ndarray, means: ndarray, variances: ndarray, taps: Any, beam: int) -> ndarray:
    (steps, states, components), size = scores.shape, means.shape[2]
    beliefs, following, costs = np.zeros((beam, 5, size)), np.zeros((beam, 5, size)), np.empty(size)
    chosen, parents = np.zeros((steps + 1, beam), np.int64), np.zeros((steps + 1, beam), np.int64)
    totals, best, alive = np.zeros(beam), np.empty(beam), 1
    for frame in range(steps):
        # The best extensions so far stay sorted, so one that cannot beat the last is not even filtered.
        kept, choices, origins = 0, chosen[frame + 1], parents[frame + 1]
        for parent in range(alive):
            latest = chosen[frame, parent]
            first = latest // components * components
            for choice in range(first, min(first + 2 * components, states * components)):
                total = totals[parent] + scores[frame, choice // components, choice % components]
                floor = best[beam - 1] if kept == beam else LOG_ZERO
                if not total > floor:
                    continue
                if frame >= 2:
                    for dimension in range(size):
                        costs[dimension] = _advanced(
                            beliefs, parent, latest, choice, dimension, means, variances, taps, True
                        )[9]
                    total -= costs.sum() / 2
                if total > floor:
                    kept = min(kept + 1, beam)
                    place = kept - 1
                    while place and total > best[place - 1]:
                        best[place], choices[place], origins[place] = (
                            best[place - 1],
                            choices[place - 1],
                            origins[place - 1],
                        )
                        place -= 1
                    best[place], choices[place], origins[place] = total, choice, parent
        for place in range(kept):
            parent, totals[place] = origins[place], best[place]
            for dimension in range(size):
                belief = _advanced(
                    beliefs,
                    parent,
                    chosen[frame, parent],
                    choices[place],
                    dimension,
                    means,
                    variances,
                    taps,
                    frame >= 2,
                )
                following[place, 0, dimension], following[place, 1, dimension] = belief[1], belief[2]
                for cell in range(3):
                    following[place, 2 + cell, dimension] = belief[6 + cell]
        beliefs, following, alive = following, beliefs, kept
    sequence, place = np.empty(steps, np.int64), 0
    for frame in range(steps, 0, -1):
        sequence[frame - 1], place = chosen[frame, place], parents[frame, place]
    return sequence
