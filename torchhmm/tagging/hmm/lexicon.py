"""Emission scores for any word, seen or not."""

from functools import cached_property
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
from torchhmm.text.numbering import look_up
from torchhmm.text.spans import lone_tag
from torchhmm.text.spelling import MIN_WORDS_TO_FUSE, are_spelt_out, is_symbol
from torchhmm.text.words import UNKNOWN_CLASSES, normal_form, normal_forms, number_words, unknown_class

# The guess counts as this much of one sighting, so a rare word can take a tag that it was never seen with.
_GUESS_WEIGHT = 0.5
# Pruning keeps the tags at least this likely beside the word's likeliest, and about this many at most.
_MIN_RELATIVE_PROBABILITY = 2e-3
_MAX_CANDIDATES = 8
# With rule-based classes, the words seen less often than this are what the classes are learnt from.
_MIN_COUNT_OUTSIDE_CLASSES = 2
# A tag is one for symbols if more than this share of its distinct words have no letter or digit.
_SYMBOL_SHARE = 2 / 3


class Candidates(NamedTuple):
    """The states that each of n words may take, word after word."""

    sizes: Tensor
    """[n]"""
    states: Tensor
    """[sum of sizes] int32"""
    scores: Tensor
    """[sum of sizes] float32: log P(word | state), up to a constant per word when the guesser is used."""


class Lexicon:
    """Says which states a word may take, and how likely each is to emit it."""

    def __init__(
        self, counts: Counts, states: States, options: HmmOptions, guesser: Guesser | None, scheme: str | None
    ) -> None:
        self._counts = counts
        self._states = states
        self._options = options
        self._guesser = guesser
        self._state_totals = state_totals(counts)
        self._ids = number_words(counts.words)
        # Only transitions can make a poor guess win, so a model of order 0 needs no guard against one.
        self._symbol_tags = _symbol_tags(counts) if guesser is not None and options.order > 0 else None
        self._lone_tags: Tensor | None = None
        if scheme is not None and options.order > 0:
            self._lone_tags = torch.tensor([counts.tags.index(lone_tag(counts.tags, scheme))])
        self._default_tag = counts.tags.index("NN") if "NN" in counts.tags else 0
        if options.unknown == "classes":
            self._class_counts = self._count_classes()

    def __contains__(self, word: str) -> bool:
        return normal_form(word) in self._ids

    def candidates(self, words: list[str], prune: bool, fused: bool = False) -> Candidates:
        """With `fused`, the CPU's kernels do the work where they can. The result is the same."""
        forms = self._forms(words)
        ids = torch.from_numpy(look_up(self._ids, forms, -1))
        is_default = prune and self._symbol_tags is not None and self._lone_tags is None
        if fused and is_default and len(words) >= MIN_WORDS_TO_FUSE:
            return self._fused_candidates(forms, ids)
        # These tables are all [n, K], with a cell for each word and tag.
        states = self._states.table[self._states.families(forms, ids)]
        seen = self._counts.word_tags.dense(ids)
        is_misfit = self._misfits(forms, seen)
        weights = self._weights(forms, ids, seen)
        probabilities = self._probabilities(weights, self._state_totals[states])
        is_kept = (states >= 0) & (probabilities > 0)
        if prune:
            is_kept &= weights >= _pruning_threshold(weights.where(is_kept, 0))
        if is_misfit is not None:
            # This comes after pruning, so that no other tag takes a misfit's place. A word always keeps some tag.
            is_fitting = is_kept & ~is_misfit
            is_kept = is_fitting.where(is_fitting.any(1, keepdim=True), is_kept)

        lone_tags = self._lone_tags_for(forms)
        if lone_tags is not None:
            # As a last resort every word may take the tag that can stand alone, so some path is always legal.
            rows = (~is_kept[torch.arange(len(forms)), lone_tags]).nonzero().squeeze(1)
            tags = lone_tags[rows]
            highest = probabilities.where(is_kept, 0)[rows].amax(1)
            probabilities[rows, tags] = FLOOR * highest.clamp(min=FLOOR)
            # A tag's first shared state has the tag's own number.
            states[rows, tags] = tags
            is_kept[rows, tags] = True
        scores = probabilities[is_kept].log_().float()
        return Candidates(sizes=is_kept.sum(1), states=states[is_kept].int(), scores=scores)

    def _fused_candidates(self, words: list[str], ids: Tensor) -> Candidates:
        from torchhmm.tagging.hmm import fused_candidates

        assert self._guesser is not None
        assert self._symbol_tags is not None
        word_tags = self._counts.word_tags
        arrays = fused_candidates.LexiconArrays(
            guesser_weights=self._guesser.table.numpy(),
            first_seen=self._first_seen,
            seen_tags=word_tags.columns.numpy(),
            seen_counts=word_tags.values.numpy(),
            states=self._states.table.numpy(),
            state_totals=self._state_totals.numpy(),
            is_symbol_tag=self._symbol_tags.numpy(),
            guess_weight=_GUESS_WEIGHT,
            min_relative_probability=_MIN_RELATIVE_PROBABILITY,
            max_candidates=_MAX_CANDIDATES,
        )
        rows = self._guesser.rows(words, fused=True).numpy()
        families = self._states.families(words, ids).numpy()
        fields = fused_candidates.candidates(arrays, rows, ids.numpy(), families, are_spelt_out(words))
        return Candidates(*map(torch.from_numpy, fields))

    @cached_property
    def _first_seen(self) -> np.ndarray:
        """[words + 1]: where each word's cells start in the sparse counts."""
        return self._counts.word_tags.rows.bincount(minlength=len(self._counts.words) + 1).roll(1).cumsum(0).numpy()

    def _forms(self, words: list[str]) -> list[str]:
        """The spellings under which words are looked up."""
        return normal_forms(words)

    def _misfits(self, words: list[str], seen: Tensor) -> Tensor | None:
        """[n, K]: where the word is of letters or digits, and the tag is one for symbols that it was never seen with.

        The guesser leaves such a tag a few percent. That would be enough to win at the end of a sentence with no
        final stop, since in training nearly every sentence ends with a symbol.
        """
        if self._symbol_tags is None:
            return None
        is_word = torch.from_numpy(are_spelt_out(words))
        return is_word[:, None] & self._symbol_tags & (seen == 0)

    def _lone_tags_for(self, words: list[str]) -> Tensor | None:
        """[n]: in a model of chunks, a tag for each word that is legal however often it repeats."""
        return None if self._lone_tags is None else self._lone_tags.expand(len(words))

    def _weights(self, words: list[str], ids: Tensor, seen: Tensor) -> Tensor:
        """[n, K]: the words' counts with each tag, `seen`, filled in for rare and unknown words. May change `seen`."""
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
        """[n, K]: P(word | state), given how often each cell's state occurs, `totals`. May change `weights`."""
        options = self._options
        if options.order == 0:
            # With no transitions to supply the tag's prior, the score is P(tag | word).
            weights[weights.sum(1) == 0, self._default_tag] = 1
            return relative_frequencies(weights)
        if options.unknown == "add-alpha":
            return weights / (totals + options.alpha * len(self._counts.words))
        if_unseen = FLOOR if options.unknown == "classes" else 0.0
        return (weights / totals).where(weights > 0, if_unseen)

    def _count_classes(self) -> Tensor:
        """[classes, K]: how often the rare words of each class have each tag."""
        word_tags = self._counts.word_tags
        is_rare = self._counts.word_totals()[word_tags.rows] < _MIN_COUNT_OUTSIDE_CLASSES
        classes = _classes([self._counts.words[row] for row in word_tags.rows[is_rare].tolist()])
        tags = word_tags.columns[is_rare]
        return add_up(classes, tags, word_tags.values[is_rare], len(UNKNOWN_CLASSES), word_tags.width)


def _symbol_tags(counts: Counts) -> Tensor:
    """[K] bool: the tags that go mostly to symbols. Each word has one vote, which is shared out among its tags."""
    word_tags = counts.word_tags
    rows = word_tags.rows
    votes = word_tags.values / counts.word_totals()[rows]
    symbols = torch.from_numpy(np.fromiter(map(is_symbol, counts.words), np.int64, len(counts.words)))
    by_others, by_symbols = add_up(symbols[rows], word_tags.columns, votes, 2, word_tags.width)
    return by_symbols > _SYMBOL_SHARE * (by_symbols + by_others)


def _pruning_threshold(weights: Tensor) -> Tensor:
    """[n, 1]: the least of each word's `weights` [n, K] that pruning keeps."""
    heaviest = weights.topk(min(_MAX_CANDIDATES, weights.shape[1])).values
    return heaviest[:, -1:].maximum(heaviest[:, :1] * _MIN_RELATIVE_PROBABILITY)


def _classes(words: list[str]) -> Tensor:
    """[n]: each word's place in `UNKNOWN_CLASSES`."""
    return torch.tensor([UNKNOWN_CLASSES.index(unknown_class(word)) for word in words], dtype=torch.int64)
