"""A log-linear model of P(tag | spelling), learnt from rare words because unknown words resemble them."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.learning.row_gradients import group_uses
from torchhmm.learning.rows import sum_rows
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.tagging.hmm.counts import Counts
from torchhmm.tagging.hmm.lbfgs import minimise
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
# L-BFGS keeps two copies of the weights for each step that it remembers, so the largest guessers remember fewer.
_HISTORY_SIZE = 5
_MAX_HISTORY_WEIGHTS = 3 * _MAX_WEIGHTS
# Sums are taken in blocks of this many cells, so that no second copy of a large table is made.
_CELLS_AT_ONCE = 1 << 18

_NO_FEATURES: dict[str, int] = {}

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
        self.table = weights.new_zeros(len(weights) + 1, weights.shape[1], dtype=torch.float32)
        self.table[1:] = weights

    @classmethod
    def fit(cls, counts: Counts, spelling: Spelling) -> "Guesser":
        """Every rare word is one example, whatever its count."""
        rare = _rare_words(counts)
        words = [counts.words[number] for number in rare.tolist()]
        names = _common_features(spelling, words, len(counts.tags))
        rows = _rows_of_words(spelling, _rows_by_template(names), words)
        is_feature = rows > 0
        targets = counts.word_tags.select(rare)
        weights = _fit_weights(rows[is_feature] - 1, is_feature.sum(1), len(names), targets)
        return cls(spelling, names, weights.half())

    def __call__(self, words: list[str]) -> Tensor:
        """[len(words), K] float64: the probability of each tag."""
        return sum_rows(self.table, self.rows(words)).double().softmax(1)

    def rows(self, words: list[str], fused: bool = False) -> Tensor:
        """[len(words), templates]: the rows of `table` that each word adds up."""
        return _rows_of_words(self._spelling, self._feature_rows, words, fused)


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


def _rows_of_words(spelling: Spelling, feature_rows: _FeatureRows, words: list[str], fused: bool = False) -> Tensor:
    """[len(words), templates]: the row of each feature's weights, from 1; 0 where it has none."""
    clues = spelling.to_look_up(words, fused)
    columns = [values.look_up(feature_rows.get(template, _NO_FEATURES), 0) for template, values in clues]
    return torch.from_numpy(np.stack(columns, 1))


def _fit_weights(features: Tensor, sizes: Tensor, feature_count: int, targets: SparseCounts) -> Tensor:
    """[feature_count, K]: the weights that minimise the penalised cross-entropy to `targets` [examples, K].

    `features` lists the examples' features, from 0, one example after another, and `sizes` how many each example has.
    Every feature must occur. An example's targets count in proportion to their sum.
    """
    unscaled = torch.zeros(feature_count, targets.width, dtype=torch.float32)
    if feature_count == 0:
        return unscaled
    starts = sizes.cumsum(0) - sizes
    # Row 0 stands for no feature, so `group_uses` needs them counted from 1.
    bags = group_uses(features.numpy() + 1, torch.repeat_interleave(sizes).numpy())
    uses = torch.bincount(features, minlength=feature_count)
    # Frequent features curve the loss more sharply. Scaling them down halves the iterations needed.
    scale = (_L2_PENALTY + _CURVATURE_PER_USE * uses.float()).rsqrt()[:, None]
    shares = (targets.values / targets.row_totals(len(sizes))[targets.rows]).float()
    scores = unscaled.new_empty(len(sizes), targets.width)

    def loss_with_gradient(flat_weights: Tensor, flat_gradient: Tensor) -> float:
        # The gradient's memory holds the scaled weights until the gradient is known.
        weights = torch.mul(flat_weights.view_as(unscaled), scale, out=flat_gradient.view_as(unscaled))
        penalty = _L2_PENALTY / 2 * torch.linalg.vector_norm(weights, dim=1).square().sum()
        _add_bags(scores.zero_(), weights, features, starts)
        log_probs = torch.log_softmax(scores, 1, out=scores)
        cross_entropy = -(log_probs.take(targets.cells) * shares).sum()
        errors = log_probs.exp_().put_(targets.cells, -shares, accumulate=True)
        gradient = weights.mul_(_L2_PENALTY)
        _add_bags(gradient, errors, bags.users, bags.starts)
        gradient.mul_(scale)
        return float(penalty + cross_entropy)

    history_size = min(_HISTORY_SIZE, _MAX_HISTORY_WEIGHTS // unscaled.numel())
    minimise(loss_with_gradient, unscaled.view(-1), _ITERATIONS, history_size)
    return unscaled.mul_(scale)


def _add_bags(totals: Tensor, table: Tensor, members: Tensor, starts: Tensor) -> None:
    """Adds to each row of `totals` the sum of a bag of `table`'s rows. The bags start at `starts` in `members`."""
    height = max(1, _CELLS_AT_ONCE // table.shape[1])
    block_members = members.tensor_split(starts[height::height])
    for block, rows, block_starts in zip(totals.split(height), block_members, starts.split(height), strict=True):
        block += embedding_bag(rows, table, block_starts - block_starts[0], mode="sum")
