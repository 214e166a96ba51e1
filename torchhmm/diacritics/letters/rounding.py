"""Rounds the letter CRF's tables as coarsely as they can bear. Most weights become zero, and so compress well."""

import numpy as np
from torch import Tensor

from torchhmm.storage.compression import deflate

_TOP_LEVEL = 127
# A weight of less than this many steps becomes zero, since a zero is much the cheapest to store.
_LEAST_STEPS = 0.7
_COARSENING = 1.1
_SAMPLE_ROWS = 1 << 16


def round_table(name: str, table: Tensor, finest_step: float, most_bytes: int) -> dict[str, np.ndarray]:
    """What `unpack_table` reads. The step grows from `finest_step` until the table compresses to about `most_bytes`."""
    weights = table.cpu().numpy()
    sample = weights[:: max(len(weights) // _SAMPLE_ROWS, 1)]
    step = max(finest_step, float(np.abs(weights).max()) / _TOP_LEVEL)
    while len(deflate(_levels(sample, step))) > most_bytes * len(sample) / len(weights):
        step *= _COARSENING
    return {name: _levels(weights, step), f"{name}.step": np.array([step], np.float32)}


def _levels(weights: np.ndarray, step: float) -> np.ndarray:
    steps = weights / step
    steps[np.abs(steps) < _LEAST_STEPS] = 0
    return steps.round().astype(np.int8)
