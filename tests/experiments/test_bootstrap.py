from itertools import product

import numpy as np
import pytest

from torchhmm.experiments.bootstrap import paired_difference


def test_the_interval_is_that_of_all_resamples():
    system, baseline = (
        np.array([[4, 5], [1, 2], [9, 9], [0, 3], [5, 7]]),
        np.array([[2, 4], [2, 2], [6, 9], [1, 4], [3, 7]]),
    )

    def difference(draws):
        (right, total), (other_right, other_total) = system[list(draws)].sum(0), baseline[list(draws)].sum(0)
        return 100 * (right / total - other_right / other_total)

    exact = np.percentile([difference(draws) for draws in product(range(5), repeat=5)], [2.5, 97.5])
    found = paired_difference([system], [baseline], resamples=200_000)
    assert found.value == pytest.approx(difference(range(5)))
    assert found[1:] == pytest.approx(exact, abs=1)


def test_pairing_cancels_what_the_systems_share():
    chance = np.random.default_rng(0)
    right, gain = chance.integers(0, 19, 5000), chance.integers(0, 2, 5000)
    found = paired_difference(*([np.stack([own, np.full(5000, 20)], 1)] for own in (right + gain, right)))
    assert (found.high - found.low) / 2 == pytest.approx(1.96 * 5 * gain.std() / 5000**0.5, rel=0.1)


def test_seeds_are_averaged_and_nothing_to_find_is_no_error():
    assert paired_difference([[[1, 2]], [[2, 2]]], [[[1, 2]]]) == (25, 25, 25)
    assert paired_difference([[[0, 0]]], [[[0, 0]]]) == (0, 0, 0)
