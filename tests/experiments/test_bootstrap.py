from itertools import product

import numpy as np
import pytest

from torchhmm.experiments.bootstrap import paired_difference


def test_the_interval_is_that_of_all_resamples():
    system = np.array([[4, 5], [1, 2], [9, 9], [0, 3], [5, 7]])
    baseline = np.array([[2, 4], [2, 2], [6, 9], [1, 4], [3, 7]])

    def difference(draws):
        right, total = system[list(draws)].sum(0)
        other_right, other_total = baseline[list(draws)].sum(0)
        return 100 * (right / total - other_right / other_total)

    exact = np.percentile([difference(draws) for draws in product(range(5), repeat=5)], [2.5, 97.5])
    estimate = paired_difference([system], [baseline], resamples=200_000)
    assert estimate.value == pytest.approx(difference(range(5)))
    assert (estimate.low, estimate.high) == pytest.approx(exact, abs=1)


def test_pairing_cancels_what_the_systems_share():
    chance = np.random.default_rng(0)
    right = chance.integers(0, 19, 5000)
    gain = chance.integers(0, 2, 5000)
    totals = np.full(5000, 20)
    estimate = paired_difference([np.stack([right + gain, totals], 1)], [np.stack([right, totals], 1)])
    assert (estimate.high - estimate.low) / 2 == pytest.approx(1.96 * 5 * gain.std() / 5000**0.5, rel=0.1)


def test_seeds_are_averaged_and_nothing_to_find_is_no_error():
    assert paired_difference([[[1, 2]], [[2, 2]]], [[[1, 2]]]) == (25, 25, 25)
    assert paired_difference([[[0, 0]]], [[[0, 0]]]) == (0, 0, 0)
