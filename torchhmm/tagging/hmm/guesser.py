"""A log-linear model of P(tag | spelling), learnt from rare words because unknown words resemble them."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchhmm.learning.smoothing import relative_frequencies
from torchhmm.tagging.hmm.counts import Counts
from torchhmm.text.spelling import Spelling

_RARE_COUNT = 20
_MIN_WORDS_PER_FEATURE = 2
_L2_PENALTY = 1.0
_ITERATIONS = 30
# Bounds on words × tags and on features × tags, which hold training to seconds on any corpus.
_MAX_TARGETS = 1 << 24
_MAX_WORDS = 100_000
_MAX_WEIGHTS = 1 << 23


class Guesser:
    def __init__(self, features: Spelling, names: list[str], weights: Tensor) -> None:
        """Each name is a template, a space and a value. `weights` [len(names), K] float16."""
        self.names, self.weights = names, weights
        self._features, self._rows = features, _rows_by_template(names)
        self._table = pad(weights.float(), (0, 0, 1, 0))

    @classmethod
    def fit(cls, counts: Counts, features: Spelling) -> "Guesser":
        """Every rare word type is one example, whatever its count."""
        totals, tags = counts.word_totals(), len(counts.tags)
        rare = (totals <= totals.median().clamp(min=_RARE_COUNT)).nonzero().squeeze(1)
        rare = rare[:: math.ceil(len(rare) / min(_MAX_WORDS, _MAX_TARGETS // tags))]
        words = [counts.words[word] for word in rare.tolist()]
        seen = Counter(f"{template} {value}" for template, values in features(words) for value in values if value)
        common = seen.most_common(_MAX_WEIGHTS // tags)
        names = [name for name, uses in common if uses >= min(_MIN_WORDS_PER_FEATURE, len(words))]
        rows = _active_rows(features, _rows_by_template(names), words)
        targets = relative_frequencies(counts.word_tags.dense(rare)).float()
        return cls(features, names, _fit_weights(rows[rows > 0] - 1, (rows > 0).sum(1), len(names), targets).half())

    def __call__(self, words: list[str]) -> Tensor:
        """[len(words), K] float64 probabilities."""
        return (
            embedding_bag(_active_rows(self._features, self._rows, words), self._table, mode="sum").double().softmax(1)
        )


def _rows_by_template(names: list[str]) -> dict[str, dict[str, int]]:
    rows: dict[str, dict[str, int]] = {}
    for row, name in enumerate(names, start=1):
        template, _, value = name.partition(" ")
        rows.setdefault(template, {})[value] = row
    return rows


def _active_rows(features: Spelling, rows: dict[str, dict[str, int]], words: list[str]) -> Tensor:
    """[len(words), templates]: the row of each feature's weights, from 1; 0 where it has none."""
    found = [values.look_up(rows.get(template, {}), 0) for template, values in features(words)]
    return torch.from_numpy(np.stack(found, 1))


def _fit_weights(active: Tensor, sizes: Tensor, features: int, targets: Tensor) -> Tensor:
    """[features, K] that minimise the penalised cross-entropy to `targets` [examples, K].

    `active` lists the examples' features one example after another, and `sizes` how many each has.
    """
    if features == 0:
        return targets[:0]
    starts = sizes.cumsum(0) - sizes
    # The gradient is the same sparse product transposed, which is far quicker than embedding_bag's own.
    examples = torch.repeat_interleave(sizes)[active.argsort(stable=True)]
    uses = torch.bincount(active, minlength=features)
    first_uses = uses.cumsum(0) - uses
    # Frequent features curve the loss more sharply. Scaling them down halves the iterations needed.
    scale = (_L2_PENALTY + 0.1 * uses.float()).rsqrt()[:, None]
    scaled = targets.new_zeros(features, targets.shape[1])

    def loss() -> float:
        weights = scaled * scale
        predicted = embedding_bag(active, weights, starts, mode="sum").log_softmax(1)
        errors = embedding_bag(examples, predicted.exp().sub_(targets), first_uses, mode="sum")
        scaled.grad = errors.add_(weights, alpha=_L2_PENALTY).mul_(scale)
        return float(_L2_PENALTY / 2 * weights.square().sum() - predicted.mul_(targets).sum())

    torch.optim.LBFGS([scaled], max_iter=_ITERATIONS, history_size=5, line_search_fn="strong_wolfe").step(loss)
    return scaled * scale
