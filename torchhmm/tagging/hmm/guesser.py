"""A log-linear model of P(tag | spelling), learnt from rare words because unknown words resemble them."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchhmm.learning.row_gradients import gradient_of_bags, group_uses
from torchhmm.learning.rows import sum_rows
from torchhmm.learning.smoothing import relative_frequencies
from torchhmm.tagging.hmm.counts import Counts
from torchhmm.text.spelling import Spelling

_RARE_COUNT = 20
_MIN_WORDS_PER_FEATURE = 2
_L2_PENALTY = 1.0
# About how much each use of a feature adds to the loss's curvature in its weights.
_CURVATURE_PER_USE = 0.1
_ITERATIONS = 30
# Bounds on words × tags, on words, and on features × tags, which hold training to seconds on any corpus.
_MAX_TARGETS = 1 << 24
_MAX_WORDS = 100_000
_MAX_WEIGHTS = 1 << 23

_FeatureRows = dict[str, dict[str, int]]
"""By template and then by value, a feature's row of weights, from 1."""


class Guesser:
    """Guesses the tags of unknown words. A feature is a template of `Spelling`, such as "suffix2", with a value."""

    def __init__(self, spelling: Spelling, names: list[str], weights: Tensor) -> None:
        """Each feature's name is its template, a space and its value. `weights` is [len(names), K] float16."""
        self.names = names
        self.weights = weights
        self._spelling = spelling
        self._feature_rows = _rows_by_template(names)
        # A first row of zeros stands for no feature.
        self._table = pad(weights.float(), (0, 0, 1, 0))

    @classmethod
    def fit(cls, counts: Counts, spelling: Spelling) -> "Guesser":
        """Every rare word is one example, whatever its count."""
        rare = _rare_words(counts)
        words = [counts.words[number] for number in rare.tolist()]
        names = _common_features(spelling, words, len(counts.tags))
        rows = _rows_of_words(spelling, _rows_by_template(names), words)
        is_feature = rows > 0
        targets = relative_frequencies(counts.word_tags.dense(rare)).float()
        weights = _fit_weights(rows[is_feature] - 1, is_feature.sum(1), len(names), targets)
        return cls(spelling, names, weights.half())

    def __call__(self, words: list[str]) -> Tensor:
        """[len(words), K] float64: the probability of each tag."""
        rows = _rows_of_words(self._spelling, self._feature_rows, words)
        return sum_rows(self._table, rows).double().softmax(1)


def _rare_words(counts: Counts) -> Tensor:
    """The numbers of the words to learn from: at least the rarer half, thinned out evenly if they are too many."""
    totals = counts.word_totals()
    is_rare = totals <= totals.median().clamp(min=_RARE_COUNT)
    rare = is_rare.nonzero().squeeze(1)
    most_words = min(_MAX_WORDS, _MAX_TARGETS // len(counts.tags))
    return rare[:: math.ceil(len(rare) / most_words)]


def _common_features(spelling: Spelling, words: list[str], tag_count: int) -> list[str]:
    """The names of the features that enough of the words have, commonest first."""
    uses = Counter(f"{template} {value}" for template, values in spelling(words) for value in values if value)
    least_uses = min(_MIN_WORDS_PER_FEATURE, len(words))
    return [name for name, count in uses.most_common(_MAX_WEIGHTS // tag_count) if count >= least_uses]


def _rows_by_template(names: list[str]) -> _FeatureRows:
    feature_rows: _FeatureRows = {}
    for row, name in enumerate(names, start=1):
        template, _, value = name.partition(" ")
        feature_rows.setdefault(template, {})[value] = row
    return feature_rows


def _rows_of_words(spelling: Spelling, feature_rows: _FeatureRows, words: list[str]) -> Tensor:
    """[len(words), templates]: the row of each feature's weights, from 1; 0 where it has none."""
    columns = [values.look_up(feature_rows.get(template, {}), 0) for template, values in spelling(words)]
    return torch.from_numpy(np.stack(columns, 1))


def _fit_weights(features: Tensor, sizes: Tensor, feature_count: int, targets: Tensor) -> Tensor:
    """[feature_count, K]: the weights that minimise the penalised cross-entropy to `targets` [examples, K].

    `features` lists the examples' features, from 0, one example after another, and `sizes` how many each example has.
    Every feature must occur.
    """
    if feature_count == 0:
        return targets[:0]
    starts = sizes.cumsum(0) - sizes
    # Row 0 stands for no feature, so `group_uses` needs them counted from 1.
    bags = group_uses(features.numpy() + 1, torch.repeat_interleave(sizes).numpy())
    uses = torch.bincount(features, minlength=feature_count)
    # Frequent features curve the loss more sharply. Scaling them down halves the iterations needed.
    scale = (_L2_PENALTY + _CURVATURE_PER_USE * uses.float()).rsqrt()[:, None]
    unscaled = targets.new_zeros(feature_count, targets.shape[1])

    def loss_with_gradient() -> float:
        weights = unscaled * scale
        log_probs = embedding_bag(features, weights, starts, mode="sum").log_softmax(1)
        gradient = gradient_of_bags(bags, errors=log_probs.exp().sub_(targets)).values
        unscaled.grad = gradient.add_(weights, alpha=_L2_PENALTY).mul_(scale)
        return float(_L2_PENALTY / 2 * weights.square().sum() - log_probs.mul_(targets).sum())

    optimiser = torch.optim.LBFGS([unscaled], max_iter=_ITERATIONS, history_size=5, line_search_fn="strong_wolfe")
    optimiser.step(loss_with_gradient)
    return unscaled * scale
