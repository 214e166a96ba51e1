"""Arrays that hold many ranges one after another, such as the letters of many words."""

import numpy as np

_MIX_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MIX_SHIFT = np.uint64(29)
_FINAL_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of some consecutive ranges starts."""
    return lengths.cumsum() - lengths


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices from each start, one range after another."""
    return np.arange(lengths.sum()) + (starts - starts_of(lengths)).repeat(lengths)


def sum_each(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The int64 sums of consecutive ranges, which may be empty."""
    running_totals = np.concatenate([[0], values.cumsum(dtype=np.int64)])
    bounds = np.concatenate([[0], lengths.cumsum()])
    return np.diff(running_totals[bounds])


def all_each(flags: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each consecutive range, whether all its flags are set."""
    return sum_each(~flags, lengths) == 0


def mix(*parts: np.ndarray | int) -> np.ndarray:
    """A 64-bit hash of each tuple of integers. Saved models depend on its values."""
    mixed = np.zeros(1, np.uint64)
    for part in parts:
        mixed = (mixed + np.asarray(part, np.int64).view(np.uint64) + np.uint64(1)) * _MIX_MULTIPLIER
        mixed ^= mixed >> _MIX_SHIFT
    return (mixed * _FINAL_MULTIPLIER).view(np.int64)


def hash_each(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each consecutive range."""
    places_in_range = ranges(np.zeros_like(lengths), lengths)
    return sum_each(mix(values, places_in_range), lengths)
