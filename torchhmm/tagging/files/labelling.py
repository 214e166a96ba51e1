"""Gives a block's records their tags, and whatever else the user asked for."""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TypeVar

from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.tagging import predicting
from torchhmm.tagging.model import Decoding, Model
from torchhmm.tagging.predicting import Search
from torchhmm.tagging.search.alternatives import Tagging
from torchhmm.tagging.search.constraints import GivenTags, NoLegalTags
from torchhmm.tagging.search.user_lexicon import UserLexicon
from torchhmm.tagging.tokens import token_columns
from torchhmm.text.formats.record import UNTAGGED, Labels, Record

SentenceAnswer = TypeVar("SentenceAnswer")

# Decimal places. A tag whose probability rounds to 0 is not listed.
_PLACES = 4


@dataclass(frozen=True)
class Requests:
    """What a user may ask for beyond each word's best tag."""

    lexicon: UserLexicon = field(default_factory=UserLexicon)
    keeps_tags: bool = False
    """Whether the records' own tags are given in advance."""
    tag_map: Mapping[str, str] = field(default_factory=dict)
    """Turns those into the model's."""
    kbest: int | None = None
    probabilities: bool = False


def label_records(
    model: Model, records: list[Record], source: str, decoding: Decoding, requests: Requests, conllu_column: str
) -> list[Labels]:
    """All the records' sentences are tagged at once. Messages call their file `source`."""
    record_sentences = [record.sentences() for record in records]
    sizes = list(map(len, record_sentences))
    given = None
    if requests.keeps_tags:
        given = [tags for record in records for tags in _given_tags(record, model, source, requests.tag_map)]
    columns = token_columns(chain.from_iterable(record_sentences), model.signature.inputs)
    search = Search.of(model, columns, given, lexicon=requests.lexicon)._replace(decoding=decoding)
    try:
        labels = _best_labels(search, sizes, conllu_column)
    except NoLegalTags as error:
        sentence_lines = [record.line for record, size in zip(records, sizes, strict=True) for _ in range(size)]
        raise error_at(source, sentence_lines[error.sentence], error.cause) from None

    if requests.kbest is not None:
        by_record = _by_record(predicting.best_taggings(search, requests.kbest), sizes)
        for index, sentences in enumerate(by_record):
            taggings = _joined_taggings(sentences, requests.kbest)
            listed = [{"tags": tags, "log_prob": round(log_prob, _PLACES) or 0.0} for tags, log_prob in taggings]
            labels[index] = labels[index]._replace(taggings=listed)
    if requests.probabilities:
        for index, words in enumerate(_words_by_record(predicting.tag_probabilities(search), sizes)):
            labels[index] = labels[index]._replace(probabilities=list(map(_rounded, words)))
    return labels


def _best_labels(search: Search, sizes: list[int], conllu_column: str) -> list[Labels]:
    if not search.decoding.confidence:
        tag_lists = _words_by_record(predicting.best_tags(search), sizes)
        return [Labels(tags, conllu_column=conllu_column) for tags in tag_lists]
    return [
        Labels(
            tags=[tag for tag, _ in pairs],
            confidences=[confidence for _, confidence in pairs],
            conllu_column=conllu_column,
        )
        for pairs in _words_by_record(predicting.tags_with_confidence(search), sizes)
    ]


def _given_tags(record: Record, model: Model, source: str, tag_map: Mapping[str, str]) -> Iterator[GivenTags]:
    """For each of the record's sentences."""
    known_tags = model.signature.tags
    tags = [None if tag == UNTAGGED else tag if tag in known_tags else tag_map.get(tag, tag) for tag in record.tags]
    for index, tag in enumerate(tags):
        try:
            if tag is not None:
                check_choice("tag", tag, known_tags)
        except InputError as error:
            raise error_at(source, record.line_of(index), str(error)) from None
    remaining = iter(tags)
    return (list(islice(remaining, len(sentence))) for sentence in record.sentences())


def _by_record(answers: list[SentenceAnswer], sizes: list[int]) -> Iterator[list[SentenceAnswer]]:
    remaining = iter(answers)
    return (list(islice(remaining, size)) for size in sizes)


def _words_by_record(answers: list[list[SentenceAnswer]], sizes: list[int]) -> Iterator[list[SentenceAnswer]]:
    return (list(chain.from_iterable(sentences)) for sentences in _by_record(answers, sizes))


def _joined_taggings(sentences: list[list[Tagging]], k: int) -> list[Tagging]:
    """The k best ways to tag several sentences in a row, from the k best for each."""
    if len(sentences) <= 1:
        return sentences[0] if sentences else [Tagging(tags=[], log_prob=0.0)]
    middle = len(sentences) // 2
    firsts = _joined_taggings(sentences[:middle], k)
    seconds = _joined_taggings(sentences[middle:], k)
    # The i-th with the j-th has i × j pairs that are at least as good.
    pairs = ((first, second) for rank, first in enumerate(firsts, start=1) for second in seconds[: k // rank])
    best = heapq.nlargest(k, pairs, key=lambda pair: pair[0].log_prob + pair[1].log_prob)
    return [Tagging(tags=first.tags + second.tags, log_prob=first.log_prob + second.log_prob) for first, second in best]


def _rounded(probabilities: dict[str, float]) -> dict[str, float]:
    rounded = {tag: round(probability, _PLACES) for tag, probability in probabilities.items()}
    return {tag: probability for tag, probability in rounded.items() if probability}
