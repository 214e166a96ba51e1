"""The paired bootstrap over test examples (Koehn 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

RESAMPLES = 2000
_CELLS_AT_ONCE = 1 << 22

Tallies = Sequence[Sequence[Sequence[float]]]
"""[seeds, examples, 2]: what each example adds to a rate's numerator and denominator."""


class Difference(NamedTuple):
    """In points, with its 95% percentile interval."""

    value: float
    low: float
    high: float


def paired_difference(system: Tallies, baseline: Tallies, resamples: int = RESAMPLES) -> Difference:
    """Each side's rate is the mean over its seeds, and both are scored on the same resamples."""
    first, second = np.asarray(system, np.float64), np.asarray(baseline, np.float64)
    examples, chance = first.shape[1], np.random.default_rng(0)

    def differences(weights: np.ndarray) -> np.ndarray:
        """[n], from how often each of n resamples draws each example."""
        return _rates(weights, first) - _rates(weights, second)

    step, found = max(_CELLS_AT_ONCE // examples, 1), []
    for done in range(0, resamples, step):
        size = min(step, resamples - done)
        draws = chance.integers(examples, size=(size, examples)) + examples * np.arange(size)[:, None]
        found.append(differences(np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)))
    low, high = np.percentile(np.concatenate(found), [2.5, 97.5]).tolist()
    return Difference(float(differences(np.ones((1, examples)))[0]), low, high)


def _rates(weights: np.ndarray, tallies: np.ndarray) -> np.ndarray:
    totals = weights.astype(np.float64) @ tallies
    return 100 * (totals[..., 0] / np.maximum(totals[..., 1], 1e-300)).mean(0)
