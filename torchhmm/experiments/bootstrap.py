"""The paired bootstrap over test examples (Koehn 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

RESAMPLES = 2000
# Resamples are drawn in batches of about this many examples in all, to bound the memory.
_DRAWS_AT_ONCE = 1 << 22

Tallies = Sequence[Sequence[Sequence[float]]]
"""[seeds, examples, 2]: what each example adds to a rate's numerator and denominator."""


class Difference(NamedTuple):
    """A difference of two rates in percentage points, with its 95% percentile interval."""

    value: float
    low: float
    high: float


def paired_difference(system: Tallies, baseline: Tallies, resamples: int = RESAMPLES) -> Difference:
    """The system's rate less the baseline's. Each is the mean over its seeds, and both get the same resamples."""
    system_tallies = np.asarray(system, np.float64)
    baseline_tallies = np.asarray(baseline, np.float64)
    examples = system_tallies.shape[1]

    def differences(times_drawn: np.ndarray) -> np.ndarray:
        return _rates(times_drawn, system_tallies) - _rates(times_drawn, baseline_tallies)

    generator = np.random.default_rng(0)
    batch_size = max(_DRAWS_AT_ONCE // examples, 1)
    resampled = []
    for first in range(0, resamples, batch_size):
        times_drawn = _resample(generator, min(batch_size, resamples - first), examples)
        resampled.append(differences(times_drawn))
    low, high = np.percentile(np.concatenate(resampled), [2.5, 97.5]).tolist()
    (observed,) = differences(np.ones((1, examples))).tolist()
    return Difference(value=observed, low=low, high=high)


def _resample(generator: np.random.Generator, resamples: int, examples: int) -> np.ndarray:
    """[resamples, examples]: how often each resample draws each example."""
    draws = generator.integers(examples, size=(resamples, examples))
    # Each row gets a range of numbers to itself, so that one `bincount` counts all the rows.
    row_starts = examples * np.arange(resamples)[:, None]
    return np.bincount((draws + row_starts).ravel(), minlength=draws.size).reshape(draws.shape)


def _rates(times_drawn: np.ndarray, tallies: np.ndarray) -> np.ndarray:
    """[resamples], in percent. A rate with nothing to count is 0."""
    totals = times_drawn.astype(np.float64) @ tallies
    numerators = totals[..., 0]
    denominators = np.maximum(totals[..., 1], 1e-300)
    return 100 * (numerators / denominators).mean(0)
