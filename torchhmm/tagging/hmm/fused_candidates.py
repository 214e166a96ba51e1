"""Fused twin of `Lexicon.candidates` for the default model, which has a guesser and prunes."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, run_rows, stage

_NANOSECONDS_PER_WORD_AND_TAG = 25


class LexiconArrays(NamedTuple):
    guesser_weights: ndarray
    """[features + 1, K] float32"""
    first_seen: ndarray
    """[words + 1]: where each word's tags start in the next two."""
    seen_tags: ndarray
    seen_counts: ndarray
    states: ndarray
    """[families, K]"""
    state_totals: ndarray
    is_symbol_tag: ndarray
    """[K]"""
    guess_weight: float
    min_relative_probability: float
    max_candidates: int


def candidates(
    lexicon: LexiconArrays, feature_rows: ndarray, ids: ndarray, families: ndarray, is_spelt_out: ndarray
) -> list[ndarray]:
    """The fields of `Candidates`, for n words with their [n, templates] rows of the guesser's weights."""
    nanoseconds = _NANOSECONDS_PER_WORD_AND_TAG * len(ids) * len(lexicon.is_symbol_tag)
    arguments = (lexicon, feature_rows, ids, families, is_spelt_out)
    pieces = run_rows(_candidates_of_words, np.ones(len(ids)), nanoseconds, *arguments)
    return [np.concatenate(field) for field in zip(*pieces, strict=True)]


@kernel
def _candidates_of_words(
    first_word: int,
    stop_word: int,
    lexicon: LexiconArrays,
    feature_rows: ndarray,
    ids: ndarray,
    families: ndarray,
    is_spelt_out: ndarray,
) -> tuple[ndarray, ndarray, ndarray]:
    tag_count = len(lexicon.is_symbol_tag)
    sizes = np.zeros(stop_word - first_word, np.int64)
    states = np.empty(len(sizes) * tag_count, np.int32)
    scores = np.empty(len(sizes) * tag_count, np.float32)
    logits = np.empty(tag_count, np.float32)
    weights = np.empty(tag_count)
    fits = np.empty(tag_count, np.bool_)
    heaviest = np.empty(min(lexicon.max_candidates, tag_count))
    total = 0
    for word in range(first_word, stop_word):
        _guess(lexicon, feature_rows, word, logits, weights)
        for tag in range(tag_count):
            fits[tag] = not (is_spelt_out[word] and lexicon.is_symbol_tag[tag])
        if ids[word] >= 0:
            for entry in range(lexicon.first_seen[ids[word]], lexicon.first_seen[ids[word] + 1]):
                weights[lexicon.seen_tags[entry]] += lexicon.seen_counts[entry]
                fits[lexicon.seen_tags[entry]] |= lexicon.seen_counts[entry] != 0
        family = families[word]
        for tag in range(tag_count):
            weights[tag] = weights[tag] if lexicon.states[family, tag] >= 0 else 0.0

        threshold = _threshold(weights, lexicon.min_relative_probability, heaviest)
        any_fits = False
        for tag in range(tag_count):
            any_fits |= fits[tag] and weights[tag] >= threshold and weights[tag] > 0
        for tag in range(tag_count):
            if weights[tag] >= threshold and weights[tag] > 0 and (fits[tag] or not any_fits):
                state = lexicon.states[family, tag]
                states[total] = state
                scores[total] = math.log(weights[tag] / lexicon.state_totals[state])
                sizes[word - first_word] += 1
                total += 1
    return sizes, states[:total], scores[:total]


@stage
def _guess(lexicon: LexiconArrays, feature_rows: ndarray, word: int, logits: ndarray, weights: ndarray) -> None:
    """Fills `weights` with the guesser's share of a sighting for each tag."""
    for tag in range(len(logits)):
        logits[tag] = 0
    for template in range(feature_rows.shape[1]):
        row = np.uint64(feature_rows[word, template])
        if row:
            for tag in range(len(logits)):
                logits[tag] += lexicon.guesser_weights[row, tag]
    peak = logits[0]
    for tag in range(len(logits)):
        peak = max(peak, logits[tag])
    total = 0.0
    for tag in range(len(logits)):
        weights[tag] = math.exp(np.float64(logits[tag]) - np.float64(peak))
        total += weights[tag]
    for tag in range(len(logits)):
        weights[tag] *= lexicon.guess_weight / total


@stage
def _threshold(weights: ndarray, min_relative: float, heaviest: ndarray) -> float:
    """The least weight that pruning keeps. `heaviest` is room for as many as it may keep."""
    peak = 0.0
    for tag in range(len(weights)):
        peak = max(peak, weights[tag])
    for place in range(len(heaviest)):
        heaviest[place] = peak * min_relative
    for tag in range(len(weights)):
        place = len(heaviest) - 1
        if weights[tag] > heaviest[place]:
            while place > 0 and weights[tag] > heaviest[place - 1]:
                heaviest[place] = heaviest[place - 1]
                place -= 1
            heaviest[place] = weights[tag]
    return heaviest[len(heaviest) - 1]
