"""An LSTM that reads a line's words in both directions, and tells the letter CRF's network about each.

A word's ending depends on its part in the sentence, which the words next to it often do not show.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from torchhmm.diacritics.letters.layout import WordLayout, upload
from torchhmm.diacritics.writing.ranges import ranges
from torchhmm.learning.batching import group_by_length
from torchhmm.learning.epochs import Weights
from torchhmm.learning.rows import sum_rows

_LAYERS = 2
_DIRECTIONS = ("forward", "backward")
_PARTS = ("input", "state", "input_bias", "state_bias")
_GATES = 4
_WORDS_AT_ONCE = 8000
# A longer line is read in runs of this many tokens, which can share a batch.
_MAX_RUN_TOKENS = 1000


def reader_size(hidden_size: int) -> int:
    """The width of a word's embedding, and of each direction's state."""
    return max(hidden_size // 2, 1)


def reader_shapes(hidden_size: int) -> dict[str, tuple[int, ...]]:
    """The shapes of all the reader's weights but its table of pieces."""
    size = reader_size(hidden_size)
    shapes: dict[str, tuple[int, ...]] = {"reader.output": (hidden_size, 3 * size)}
    for layer in range(_LAYERS):
        input_size = size if layer == 0 else 3 * size
        part_shapes = [(_GATES * size, input_size), (_GATES * size, size), (_GATES * size,), (_GATES * size,)]
        for direction in _DIRECTIONS:
            shapes |= zip(_names(layer, direction), part_shapes, strict=True)
    return shapes


def read_runs(weights: Weights, words: Tensor, lengths: np.ndarray) -> Tensor:
    """[n, H], from the embeddings [n, D] of runs of words that lie one after another and have those `lengths`."""
    layout = WordLayout(lengths, words.device)
    # Read from its end, a run has its padding last too, where it cannot affect any word.
    reversed_layout = WordLayout(lengths[::-1].copy(), words.device)
    states = words
    for layer in range(_LAYERS):
        forward = _run_lstm(weights, _names(layer, "forward"), states, layout)
        backward = _run_lstm(weights, _names(layer, "backward"), states.flip(0), reversed_layout).flip(0)
        states = torch.cat([words, forward, backward], 1)
    return linear(states, weights["reader.output"])


def read_lines(weights: Weights, rows: np.ndarray, line_lengths: np.ndarray) -> Tensor:
    """[W, H], from each token's `rows` [W, F] of pieces. A word that is alone on its line gets zeros."""
    output = weights["reader.output"]
    readings = output.new_zeros(len(rows), len(output))
    places_in_line = ranges(np.zeros_like(line_lengths), line_lengths)
    run_starts = np.flatnonzero(places_in_line % _MAX_RUN_TOKENS == 0)
    run_lengths = np.diff(run_starts, append=len(rows))
    runs = np.flatnonzero(run_lengths > 1)
    for group in group_by_length(torch.from_numpy(run_lengths[runs]), _WORDS_AT_ONCE):
        batch = runs[group.numpy()]
        tokens = ranges(run_starts[batch], run_lengths[batch])
        words = sum_rows(weights["piece_embeddings"], upload(rows[tokens], output.device))
        readings.index_copy_(0, upload(tokens, output.device), read_runs(weights, words, run_lengths[batch]))
    return readings


def _names(layer: int, direction: str) -> list[str]:
    return [f"reader.{layer}.{direction}.{part}" for part in _PARTS]


def _in_one_block(tensors: list[Tensor]) -> list[Tensor]:
    """Copies that lie one after another in memory. cuDNN warns about an LSTM whose weights do not."""
    block = torch.cat([tensor.flatten() for tensor in tensors])
    parts = block.split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def _run_lstm(weights: Weights, names: list[str], inputs: Tensor, layout: WordLayout) -> Tensor:
    parameters = _in_one_block([weights[name] for name in names])
    padded = layout.pad(inputs)
    zeros = padded.new_zeros(1, len(padded), parameters[1].shape[1])
    states, _, _ = torch.lstm(
        padded,
        (zeros, zeros),
        parameters,
        has_biases=True,
        num_layers=1,
        dropout=0.0,
        train=torch.is_grad_enabled(),
        bidirectional=False,
        batch_first=True,
    )
    return layout.unpad(states)
