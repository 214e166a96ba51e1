"""A log-linear classifier that chooses among a word's readings by the words around it.

Its weights are a hashed table [R, 1]. A feature is something about the context, paired with one reading.
"""

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.sources.readings import MAX_READINGS
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.ranges import mix, ranges, starts_of
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.epochs import train
from torchhmm.learning.row_gradients import gradient_of_sums
from torchhmm.learning.rows import hashed_rows, sum_rows
from torchhmm.ops.numerics import LOG_ZERO

_PHRASES = [(0,), (-1,), (1,), (-2,), (2,), (3,), (-1, 1), (1, 2), (-2, -1), (1, 2, 3), (-1, 1, 2), (2, 3), (1, 3)]
"""The offsets of the words that make a feature together."""
# Words up to this far away count too, by their side alone.
_BAG_REACH = 8

_EPOCHS = 8
_BATCH_WORDS = 256
_MIN_BATCHES = 8
_RATE = 0.25
_DROPOUT = 0.3

# The table grows with the data, within these bounds.
_ROWS_PER_WORD = 16
_MIN_ROWS = 1 << 10
_MAX_ROWS = 1 << 21


def context_scores(weights: Tensor, text: Text, candidates: Candidates) -> np.ndarray:
    """[c]: the score of each candidate reading. Their owners are tokens of the text."""
    rows = _feature_rows(text, candidates, len(weights))
    return sum_rows(weights, torch.from_numpy(rows)).squeeze(1).numpy()


def train_classifier(readings: Spellings, text: Text, tokens: np.ndarray, right: np.ndarray, seed: int) -> Tensor:
    """[R, 1]: the weights of a softmax over each word's readings. `right` [n] is the reading of each of `tokens`."""
    candidates = readings.find(text.keys[tokens], text.lengths[tokens])
    has_rival = np.bincount(candidates.owners)[candidates.owners] > 1
    candidates = candidates.take(has_rival)
    _, sizes = np.unique(candidates.owners, return_counts=True)
    height = min(max(_ROWS_PER_WORD * len(sizes), _MIN_ROWS), _MAX_ROWS)
    weights = torch.zeros(height, 1, dtype=torch.float32)
    if not len(sizes):
        return weights
    rows = _feature_rows(text, Candidates(owners=tokens[candidates.owners], entries=candidates.entries), height)
    is_right = torch.from_numpy(candidates.entries == right[candidates.owners]).float()
    generator = np.random.default_rng(seed)
    train(_ClassifierLearner(weights, rows, is_right, sizes, generator), _EPOCHS, generator=generator)
    return weights


def _feature_rows(text: Text, candidates: Candidates, height: int) -> np.ndarray:
    """[c, F] int32; 0 for no feature."""
    tokens, inverse = np.unique(candidates.owners, return_inverse=True)
    keys = _context_keys(text, tokens)[inverse]
    rows = hashed_rows(keys + mix(candidates.entries)[:, None], height)
    return np.where(keys != 0, rows, 0)


def _context_keys(text: Text, tokens: np.ndarray) -> np.ndarray:
    """[n, F] keys; 0 for no feature. Saved models depend on them, and on their order."""
    last_places = text.starts + text.lengths - 1
    first_letters = text.letters[text.starts]
    last_letters = text.letters[last_places]
    # A word of one letter has it twice in its ending.
    endings = mix(last_letters, text.letters[np.maximum(last_places - 1, text.starts)])
    word_at = {offset: text.neighbours(text.keys, offset, tokens) for offset in range(-_BAG_REACH, _BAG_REACH + 1)}

    features = []
    for offsets in _PHRASES:
        features.append([word_at[offset] for offset in offsets])
    for values in (last_letters, endings, first_letters):
        features += [[text.neighbours(values, offset, tokens)] for offset in (-1, 1, 2)]
    features.append([word_at[1], text.neighbours(last_letters, 2, tokens)])
    features.append([word_at[-1], text.neighbours(last_letters, 1, tokens)])
    keys = [mix(index, *parts) for index, parts in enumerate(features)]

    for offset, words in word_at.items():
        if abs(offset) > 1:
            side = -1 if offset < 0 else -2
            keys.append(np.where(words != 0, mix(side, words), 0))
    return np.stack(keys, 1)


class _ClassifierLearner:
    """Trains `weights` [R, 1] in place, by AdaGrad with feature dropout.

    Each of n words has `sizes` [n] candidate readings, c in all. They lie word after word in `rows` [c, F], which are
    their features' rows of the weights, and in `is_right` [c], which is 1 for the reading that the text has.
    """

    device = torch.device("cpu")

    def __init__(
        self, weights: Tensor, rows: np.ndarray, is_right: Tensor, sizes: np.ndarray, generator: np.random.Generator
    ) -> None:
        self._weights = weights
        self._rows = rows
        self._is_right = is_right
        self._sizes = sizes
        self._starts = starts_of(sizes)
        self._generator = generator
        self._optimiser = AdaGrad(weights, _RATE, rate_per_row=True)
        self.state = self._optimiser.state("weights")

    def run_epoch(self, number: int) -> None:
        word_count = len(self._sizes)
        batch_count = max(word_count // _BATCH_WORDS, min(word_count, _MIN_BATCHES))
        for words in np.array_split(self._generator.permutation(word_count), batch_count):
            self._step(words)

    def _step(self, words: np.ndarray) -> None:
        sizes = self._sizes[words]
        candidates = ranges(self._starts[words], sizes)
        # All the candidates of a word lose the same features.
        is_kept = self._generator.random((len(words), self._rows.shape[1])) >= _DROPOUT
        # The mask is random, so multiplying by it is quicker than `np.where`, which branches.
        kept_rows = torch.from_numpy(self._rows[candidates] * is_kept.repeat(sizes, 0))
        scores = sum_rows(self._weights, kept_rows) / (1 - _DROPOUT)
        mask = torch.from_numpy(np.arange(MAX_READINGS) < sizes[:, None])
        padded_scores = scores.new_full(mask.shape, LOG_ZERO).masked_scatter_(mask, scores)
        errors = padded_scores.softmax(1)[mask] - self._is_right[candidates]
        self._optimiser.step_rows(gradient_of_sums(self._weights, kept_rows, errors[:, None]))
