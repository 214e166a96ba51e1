"""Runs a model over sentences, a batch at a time, and gives each sentence its share of the answers.

Throughout, `columns` holds the sentences' words and then each further input.
"""

import gc
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import TypedDict, TypeVar, Unpack

import numpy as np

from torchhmm.ops.backend import Backend
from torchhmm.tagging.metrics import Outcome
from torchhmm.tagging.model import Batch, Decoded, Decoding, Model, Sentences
from torchhmm.text import spans

# Enough words to hide the cost of a call, and few enough that look-up and decoding can overlap.
_WORDS_AT_ONCE = 1 << 18
_DEVICE_WORDS_AT_ONCE = 1 << 22

WordAnswer = TypeVar("WordAnswer")


class SearchOptions(TypedDict, total=False):
    """How to search for the best tags. `Tagger.tag` explains each option."""

    prune: bool | None
    beam: int | None
    backend: Backend


def words_at_once(model: Model) -> int:
    """About how many words a batch should have on the model's device."""
    return _WORDS_AT_ONCE if model.device.type == "cpu" else _DEVICE_WORDS_AT_ONCE


def best_tags(model: Model, columns: list[Sentences], **search: Unpack[SearchOptions]) -> list[list[str]]:
    return _answer_sentences(model, columns, Decoding(confidence=False, **search), Decoded.tags)


def tags_with_confidence(
    model: Model, columns: list[Sentences], **search: Unpack[SearchOptions]
) -> list[list[tuple[str, float]]]:
    return _answer_sentences(model, columns, Decoding(confidence=True, **search), Decoded.tags_with_confidence)


def outcomes(
    model: Model, tag_map: Mapping[str, str], gold: list[Sentences], **search: Unpack[SearchOptions]
) -> list[Outcome]:
    """Each sentence's right tags beside the model's. `gold` has the usual columns, and then one of the right tags."""
    *columns, gold_tags = gold
    predicted_tags = best_tags(model, columns, **search)
    compared = []
    for words, tags, predicted in zip(columns[0], gold_tags, predicted_tags, strict=True):
        mapped_tags = list(map(tag_map.get, tags, tags))
        compared.append(Outcome(gold=mapped_tags, predicted=predicted, known=list(map(model.knows, words))))
    if model.signature.scheme is not None:
        spans.check_chunk_tags({tag for outcome in compared for tag in outcome.gold})
    return compared


def _answer_sentences(
    model: Model, columns: list[Sentences], decoding: Decoding, read: Callable[[Decoded], list[WordAnswer]]
) -> list[list[WordAnswer]]:
    """For each sentence, an answer for each word. `read` lists the answers of a decoded batch."""
    batches = _cut_into_batches(columns, words_at_once(model))
    answers: list[list[WordAnswer]] = _empty_lists(len(columns[0]))
    unfilled = iter(answers)
    for batch, decoded in zip(batches, model.decode(batches, decoding), strict=True):
        word_answers = read(decoded)
        ends = batch.lengths.cumsum()
        starts = ends - batch.lengths
        # `unfilled` comes last, so that zip takes no list from it that belongs to the next batch.
        for start, end, sentence_answers in zip(starts.tolist(), ends.tolist(), unfilled, strict=False):
            sentence_answers += word_answers[start:end]
    return answers


def _cut_into_batches(columns: list[Sentences], budget: int) -> list[Batch]:
    """Runs of whole sentences in their given order, each with about `budget` words."""
    sentence_count = len(columns[0])
    lengths = np.fromiter(map(len, columns[0]), np.int64, sentence_count)
    words_before = np.concatenate([[0], lengths.cumsum()])
    first_sentences = words_before.searchsorted(np.arange(0, words_before[-1], budget))
    cuts = sorted({0, *first_sentences.tolist(), sentence_count})
    return [
        Batch(columns=[column[first:stop] for column in columns], lengths=lengths[first:stop])
        for first, stop in pairwise(cuts)
    ]


def _empty_lists(count: int) -> list[list[WordAnswer]]:
    """Made one by one and full, these would set the garbage collector sweeping, at a cost above the tagging's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return [[] for _ in range(count)]
    finally:
        if was_enabled:
            gc.enable()
