"""Runs a model over sentences, a batch at a time, and gives each sentence its share of the answers.

Throughout, `columns` holds the sentences' words and then each further input.
"""

import gc
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice, pairwise
from numbers import Integral
from typing import NamedTuple, TypedDict, TypeVar, Unpack

import numpy as np

from torchhmm.ops.backend import Backend
from torchhmm.storage.errors import InputError
from torchhmm.tagging.metrics import Outcome
from torchhmm.tagging.model import Allowed, Batch, Decoded, Decoding, Model, Sentences, TagLattice
from torchhmm.tagging.search import alternatives
from torchhmm.tagging.search.alternatives import Tagging
from torchhmm.tagging.search.constraints import GivenTags, NoLegalTags, allowed_tags
from torchhmm.tagging.search.user_lexicon import LexiconSource, resolve_lexicon
from torchhmm.text import spans

# Enough words to hide the cost of a call, and few enough that look-up and decoding can overlap.
_WORDS_AT_ONCE = 1 << 18
_DEVICE_WORDS_AT_ONCE = 1 << 22
# A lattice of alternatives holds about this many scores of a word with a tag or a path.
_LATTICE_CELLS = 1 << 21
MAX_TAGGINGS = 10_000

WordAnswer = TypeVar("WordAnswer")


class SearchOptions(TypedDict, total=False):
    """How to search for the best tags. `Tagger.tag` explains each option."""

    prune: bool | None
    beam: int | None
    backend: Backend
    lexicon: LexiconSource | None


class Search(NamedTuple):
    """Sentences to tag, and how."""

    model: Model
    columns: list[Sentences]
    decoding: Decoding
    allowed: Allowed | None

    @classmethod
    def of(
        cls,
        model: Model,
        columns: list[Sentences],
        given: Iterable[GivenTags | None] | None = None,
        *,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
        lexicon: LexiconSource | None = None,
    ) -> "Search":
        tags = model.signature.tags
        allowed = allowed_tags(columns[0], tags, resolve_lexicon(lexicon, tags), given)
        decoding = Decoding(prune=prune, beam=beam, backend=backend)
        return cls(model=model, columns=columns, decoding=decoding, allowed=allowed)


def words_at_once(model: Model) -> int:
    """About how many words a batch should have on the model's device."""
    return _WORDS_AT_ONCE if model.device.type == "cpu" else _DEVICE_WORDS_AT_ONCE


def best_tags(search: Search) -> list[list[str]]:
    return _answer_sentences(search, search.decoding, Decoded.tags)


def tags_with_confidence(search: Search) -> list[list[tuple[str, float]]]:
    return _answer_sentences(search, search.decoding._replace(confidence=True), Decoded.tags_with_confidence)


def best_taggings(search: Search, k: int) -> list[list[Tagging]]:
    if not isinstance(k, Integral) or not 1 <= k <= MAX_TAGGINGS:
        raise InputError(f"k must be a whole number from 1 to {MAX_TAGGINGS:,}, got {k!r}")
    taggings = []
    for tagged in _lattices(search, cells_per_word=len(search.model.signature.tags) + k):
        taggings += alternatives.best_taggings(tagged, int(k), search.decoding.backend)
    _check_legal(search, list(map(bool, taggings)))
    return taggings


def tag_probabilities(search: Search) -> list[list[dict[str, float]]]:
    tags = search.model.signature.tags
    word_answers = chain.from_iterable(
        alternatives.tag_probabilities(tagged, tags, search.decoding.backend)
        for tagged in _lattices(search, cells_per_word=len(tags))
    )
    answers = [list(islice(word_answers, len(words))) for words in search.columns[0]]
    _check_legal(search, [not words or any(words[0].values()) for words in answers])
    return answers


def outcomes(
    model: Model, tag_map: Mapping[str, str], gold: list[Sentences], **search: Unpack[SearchOptions]
) -> list[Outcome]:
    """Each sentence's right tags beside the model's. `gold` has the usual columns, and then one of the right tags."""
    *columns, gold_tags = gold
    predicted_tags = best_tags(Search.of(model, columns, **search))
    compared = []
    for words, tags, predicted in zip(columns[0], gold_tags, predicted_tags, strict=True):
        mapped_tags = list(map(tag_map.get, tags, tags))
        compared.append(Outcome(gold=mapped_tags, predicted=predicted, known=list(map(model.knows, words))))
    if model.signature.scheme is not None:
        spans.check_chunk_tags({tag for outcome in compared for tag in outcome.gold})
    return compared


def _lattices(search: Search, cells_per_word: int) -> Iterator[TagLattice]:
    for batch in _cut_into_batches(search, max(_LATTICE_CELLS // cells_per_word, 1)):
        yield search.model.lattice(batch, search.decoding)


def _check_legal(search: Search, is_legal: list[bool]) -> None:
    """`is_legal` says, from the first sentence on, whether each has any legal tags."""
    if not all(is_legal):
        sentence = is_legal.index(False)
        raise NoLegalTags(sentence, search.columns[0][sentence])


def _answer_sentences(
    search: Search, decoding: Decoding, read: Callable[[Decoded], list[WordAnswer]]
) -> list[list[WordAnswer]]:
    """For each sentence, an answer for each word. `read` lists the answers of a decoded batch."""
    model = search.model
    batches = _cut_into_batches(search, words_at_once(model))
    is_legal: list[bool] = []
    answers: list[list[WordAnswer]] = _empty_lists(len(search.columns[0]))
    unfilled = iter(answers)
    for batch, decoded in zip(batches, model.decode(batches, decoding), strict=True):
        word_answers = read(decoded)
        ends = batch.lengths.cumsum()
        starts = ends - batch.lengths
        if batch.allowed is not None:
            has_tag = np.append(decoded.numbers.cpu().numpy() >= 0, True)
            is_legal += (has_tag[starts] | (batch.lengths == 0)).tolist()
        # `unfilled` comes last, so that zip takes no list from it that belongs to the next batch.
        for start, end, sentence_answers in zip(starts.tolist(), ends.tolist(), unfilled, strict=False):
            sentence_answers += word_answers[start:end]
    _check_legal(search, is_legal)
    return answers


def _cut_into_batches(search: Search, budget: int) -> list[Batch]:
    """Runs of whole sentences in their given order, each with about `budget` words."""
    columns = search.columns
    sentence_count = len(columns[0])
    lengths = np.fromiter(map(len, columns[0]), np.int64, sentence_count)
    words_before = np.concatenate([[0], lengths.cumsum()])
    first_sentences = words_before.searchsorted(np.arange(0, words_before[-1], budget))
    cuts = sorted({0, *first_sentences.tolist(), sentence_count})
    batches = []
    for first, stop in pairwise(cuts):
        allowed = search.allowed
        if allowed is not None:
            allowed = Allowed(rows=allowed.rows[words_before[first] : words_before[stop]], table=allowed.table)
        batch_columns = [column[first:stop] for column in columns]
        batches.append(Batch(columns=batch_columns, lengths=lengths[first:stop], allowed=allowed))
    return batches


def _empty_lists(count: int) -> list[list[WordAnswer]]:
    """Made one by one and full, these would set the garbage collector sweeping, at a cost above the tagging's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return [[] for _ in range(count)]
    finally:
        if was_enabled:
            gc.enable()
