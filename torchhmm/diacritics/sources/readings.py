"""The readings of words that a sparsely marked text tells apart, and a classifier that chooses among them.

Such a text may leave a word bare to save trouble, or because bare is how one of its readings is written. The second
shows in that the words around foretell the marks.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.stacks import number
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.text import Text, mix, ranges, starts_of
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.epochs import train
from torchhmm.learning.row_gradients import gradient_of_sums
from torchhmm.learning.rows import hashed_rows, sum_rows
from torchhmm.ops.numerics import LOG_ZERO

_MAX_READINGS = 8
_LEAST_GAIN_IN_NATS, _PRIOR_WEIGHT = 2.0, 4.0
# Marks that are written more rarely than this are there to flag an unusual reading.
_LEAST_SHARE_TO_TRUST = 0.04
_BAG_REACH = 8
_EPOCHS, _BATCH_WORDS, _RATE, _DROPOUT = 8, 256, 0.25, 0.3
_MIN_BATCHES = 8
_ROWS_PER_WORD, _MIN_ROWS, _MAX_ROWS = 16, 1 << 10, 1 << 21


def find_readings(text: Text, tokens: np.ndarray) -> tuple[Spellings, np.ndarray]:
    """The readings of the words of `tokens` that are ever marked, and [n] each token's reading or -1."""
    forms, entries = Spellings.of(text.take(tokens), _MAX_READINGS)
    order = entries.argsort(kind="stable")
    users = np.split(tokens[order], entries[order].searchsorted(np.arange(len(forms))))[1:]
    firsts = np.unique(forms.words.keys, return_index=True)[1].tolist()
    kept = []
    for first, stop in pairwise([*firsts, len(forms)]):
        marks = forms.marks(np.arange(first, stop)).reshape(stop - first, -1)
        distinct = _distinct_readings(text, marks, users[first:stop])
        kept += [first + index for index in distinct] if marks[distinct].any() else []
    chosen = np.array(kept, np.int64)
    return forms.take(chosen), number(chosen, entries) - 1


def _distinct_readings(text: Text, marks: np.ndarray, users: list[np.ndarray]) -> list[int]:
    """Which of one word's written forms, `marks` [forms, letters], are not just another with marks left out."""
    kept = set(range(len(marks)))
    for form in np.count_nonzero(marks, axis=1).argsort(kind="stable").tolist():
        richer = [other for other in sorted(kept - {form}) if not (marks[form] & ~marks[other]).any()]
        if not richer:
            continue
        marked = np.concatenate([users[other] for other in richer])
        # The mark on a last letter belongs to the phrase more than to the word.
        inside = sum(len(users[other]) for other in richer if (marks[other] != marks[form])[:-1].any())
        is_usual = inside >= _LEAST_SHARE_TO_TRUST * len(users[form]) or len(marked) > len(users[form])
        if is_usual and not _is_foretold(text, users[form], marked):
            kept.remove(form)
    return sorted(kept)


def _is_foretold(text: Text, bare: np.ndarray, marked: np.ndarray) -> bool:
    """Whether knowing the word before, or the word after, helps to tell the two groups apart, leaving one out."""
    tokens, is_marked = np.append(bare, marked), np.arange(len(bare) + len(marked)) >= len(bare)
    prior = (np.where(is_marked, len(marked), len(bare)) - 0.5) / len(tokens)
    for offset in (-1, 1):
        _, groups = np.unique(text.neighbours(text.keys, offset, tokens), return_inverse=True)
        alike, others = (np.bincount(own)[own] - 1 for own in (2 * groups + is_marked, groups))
        if np.log((alike / prior + _PRIOR_WEIGHT) / (others + _PRIOR_WEIGHT)).sum() > _LEAST_GAIN_IN_NATS:
            return True
    return False


def rival_marks(readings: Spellings) -> np.ndarray:
    """For each letter of each reading, the marks which would make it a more fully marked reading of the word."""
    words = readings.words
    owners, rivals = readings.find(words.keys, words.lengths)
    own, other = readings.marks(owners), readings.marks(rivals)
    is_richer = np.bincount(np.arange(len(owners)).repeat(words.lengths[owners]), own & ~other, len(owners)) == 0
    banned = np.zeros_like(words.marks)
    np.bitwise_or.at(banned, words.places(owners), (other & ~own) * is_richer.repeat(words.lengths[owners]))
    return banned


def _context(text: Text, tokens: np.ndarray) -> np.ndarray:
    """[n, F] keys; 0 for no feature. Saved models depend on them."""
    last, first = text.letters[text.starts + text.lengths - 1], text.letters[text.starts]
    endings = mix(last, text.letters[text.starts + text.lengths - 1 - (text.lengths > 1)])
    word = {offset: text.neighbours(text.keys, offset, tokens) for offset in range(-_BAG_REACH, _BAG_REACH + 1)}
    spans = [(-1,), (1,), (-2,), (2,), (3,), (-1, 1), (1, 2), (-2, -1), (1, 2, 3), (-1, 1, 2), (2, 3), (1, 3)]
    parts = [[word[0]], *([word[offset] for offset in span] for span in spans)]
    parts += [[text.neighbours(own, offset, tokens)] for own in (last, endings, first) for offset in (-1, 1, 2)]
    parts += [[word[1], text.neighbours(last, 2, tokens)], [word[-1], text.neighbours(last, 1, tokens)]]
    keys = [mix(index, *own) for index, own in enumerate(parts)]
    keys += [mix(-1 if offset < 0 else -2, word[offset]) * (word[offset] != 0) for offset in word if abs(offset) > 1]
    return np.stack(keys, 1)


def _rows(text: Text, found: Candidates, size: int) -> np.ndarray:
    """[c, F]"""
    tokens, inverse = np.unique(found.owners, return_inverse=True)
    keys = _context(text, tokens)[inverse]
    return hashed_rows(keys + mix(found.entries)[:, None], size) * (keys != 0)


def context_scores(weights: Tensor, text: Text, found: Candidates) -> np.ndarray:
    """[c], from `weights` [R, 1]."""
    return sum_rows(weights, torch.from_numpy(_rows(text, found, len(weights)))).squeeze(1).numpy()


def train_classifier(readings: Spellings, text: Text, tokens: np.ndarray, right: np.ndarray, seed: int) -> Tensor:
    """[R, 1]: a softmax over each word's readings. `right` [n] is the reading of each of `tokens`."""
    found = readings.find(text.keys[tokens], text.lengths[tokens])
    found = found.take(np.bincount(found.owners)[found.owners] > 1)
    sizes = np.unique(found.owners, return_counts=True)[1]
    weights = torch.zeros(min(max(_ROWS_PER_WORD * len(sizes), _MIN_ROWS), _MAX_ROWS), 1, dtype=torch.float32)
    if not len(sizes):
        return weights
    rows = _rows(text, Candidates(tokens[found.owners], found.entries), len(weights))
    is_right = torch.from_numpy(found.entries == right[found.owners]).float()
    generator = np.random.default_rng(seed)
    train(_ClassifierLearner(weights, rows, is_right, sizes, generator), _EPOCHS, generator=generator)
    return weights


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
        kept_rows = torch.from_numpy(self._rows[candidates] * is_kept.repeat(sizes, 0))
        scores = sum_rows(self._weights, kept_rows) / (1 - _DROPOUT)
        mask = torch.from_numpy(np.arange(_MAX_READINGS) < sizes[:, None])
        padded_scores = scores.new_full(mask.shape, LOG_ZERO).masked_scatter_(mask, scores)
        errors = padded_scores.softmax(1)[mask] - self._is_right[candidates]
        self._optimiser.step_rows(gradient_of_sums(self._weights, kept_rows, errors[:, None]))
