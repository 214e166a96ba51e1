"""Emission scores for any word, seen or not."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.smoothing import FLOOR, relative_frequencies
from torchhmm.ops.scatter import add_up
from torchhmm.tagging.hmm.counts import Counts, States
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.transitions import state_totals
from torchhmm.tagging.options import HmmOptions
from torchhmm.text.spans import lone_tag
from torchhmm.text.words import UNKNOWN_CLASSES, normal_form, number_words, unknown_class

# The guess counts as this much of one sighting, so a rare word can take a tag that it was never seen with.
_GUESS_WEIGHT = 0.5
# Pruning keeps the tags at least this likely beside the word's likeliest, and about this many at most.
_MIN_RELATIVE_PROBABILITY = 2e-3
_MAX_CANDIDATES = 8
# With rule-based classes, the words seen less often than this are what the classes are learnt from.
_MIN_COUNT_OUTSIDE_CLASSES = 2


class Candidates(NamedTuple):
    """The states that each of n words may take, word after word."""

    sizes: Tensor
    """[n]"""
    states: Tensor
    """[sum of sizes] int32"""
    scores: Tensor
    """[sum of sizes] float32: log P(word | state), up to a constant per word when the guesser is used."""


class Lexicon:
    def __init__(
        self, counts: Counts, states: States, options: HmmOptions, guesser: Guesser | None, scheme: str | None
    ) -> None:
        self._counts, self._states, self._options, self._guesser = counts, states, options, guesser
        self._totals = state_totals(counts)
        self._ids = number_words(counts.words)
        self._lone_tags: Tensor | None = None
        if scheme is not None and options.order > 0:
            self._lone_tags = torch.tensor([counts.tags.index(lone_tag(counts.tags, scheme))])
        self._default_tag = counts.tags.index("NN") if "NN" in counts.tags else 0
        if options.unknown == "classes":
            self._class_counts = self._count_classes()

    def __contains__(self, word: str) -> bool:
        return normal_form(word) in self._ids

    def candidates(self, words: list[str], prune: bool) -> Candidates:
        words = list(map(self._form, words))
        ids = torch.from_numpy(np.array([self._ids.get(word, -1) for word in words], np.int64))
        states = self._states.table[self._states.families(words, ids)]
        weights = self._weights(words, ids, self._counts.word_tags.dense(ids))
        probabilities = self._probabilities(weights, self._totals[states])
        keep = (states >= 0) & (probabilities > 0)
        if prune:
            likeliest = (weights * keep).topk(min(_MAX_CANDIDATES, weights.shape[1])).values
            keep &= weights >= likeliest[:, -1:].maximum(likeliest[:, :1] * _MIN_RELATIVE_PROBABILITY)
        if (lone := self._lone_tag_of(words)) is not None:
            # As a last resort every word may take this tag, in its shared state, so some path is always legal.
            rows = (~keep[torch.arange(len(words)), lone]).nonzero().squeeze(1)
            cells = rows, lone[rows]
            probabilities[cells] = FLOOR * (probabilities * keep)[rows].amax(1).clamp(min=FLOOR)
            states[cells], keep[cells] = lone[rows], True
        return Candidates(keep.sum(1), states[keep].int(), probabilities[keep].log_().float())

    def _form(self, word: str) -> str:
        return normal_form(word)

    def _lone_tag_of(self, words: list[str]) -> Tensor | None:
        """[n], in a model of chunks."""
        return None if self._lone_tags is None else self._lone_tags.expand(len(words))

    def _weights(self, words: list[str], ids: Tensor, seen: Tensor) -> Tensor:
        """[n, K]: the words' counts with each tag, after filling in for rare and unknown words."""
        if self._guesser is not None:
            return seen.add_(self._guesser(words), alpha=_GUESS_WEIGHT)
        if self._options.unknown == "add-alpha":
            return seen + self._options.alpha
        if self._options.unknown == "classes":
            is_rare = seen.sum(1, keepdim=True) < _MIN_COUNT_OUTSIDE_CLASSES
            return self._class_counts[_classes(words)].where(is_rare, seen)
        seen[ids < 0, self._default_tag] = 1
        return seen

    def _probabilities(self, weights: Tensor, totals: Tensor) -> Tensor:
        options = self._options
        if options.order == 0:
            # With no transitions to supply the tag's prior, the score is P(tag | word).
            weights[weights.sum(1) == 0, self._default_tag] = 1
            return relative_frequencies(weights)
        if options.unknown == "add-alpha":
            return weights / (totals + options.alpha * len(self._counts.words))
        return (weights / totals).where(weights > 0, FLOOR if options.unknown == "classes" else 0.0)

    def _count_classes(self) -> Tensor:
        """[classes, K]"""
        word_tags, words = self._counts.word_tags, self._counts.words
        rows, values = word_tags.rows, word_tags.values
        rare = self._counts.word_totals()[rows] < _MIN_COUNT_OUTSIDE_CLASSES
        classes = _classes([words[row] for row in rows[rare].tolist()])
        return add_up(classes, word_tags.columns[rare], values[rare], len(UNKNOWN_CLASSES), word_tags.width)


def _classes(words: list[str]) -> Tensor:
    return torch.tensor([UNKNOWN_CLASSES.index(unknown_class(word)) for word in words], dtype=torch.int64)
