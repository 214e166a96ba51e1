"""Scoring predicted tags against gold ones."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from torchhmm.learning.f_scores import TagScore, score_counts
from torchhmm.learning.scores import Scores
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.text.spans import Chunk, read_chunks, respell

_ChunkGroup = tuple[str, bool]
"""A chunk's type, and whether the model knows all its words."""


@dataclass(frozen=True)
class Confusion:
    """One kind of mistake: `count` words with the tag `gold` were given the tag `predicted`."""

    gold: str
    predicted: str
    count: int


@dataclass(frozen=True, repr=False)
class Evaluation(Scores):
    """What `Tagger.evaluate` returns. A word is known if it is in the model's vocabulary.

    All rates are in percent. A rate over no words is None for accuracy, and 0 for a tag.
    """

    accuracy: float
    known_accuracy: float | None
    unknown_accuracy: float | None
    tokens: int
    unknown_tokens: int
    macro_precision: float
    macro_recall: float
    macro_f1: float
    """Macro figures are plain means over the tags that occur in the gold data or in the predictions."""
    per_tag: dict[str, TagScore]
    """By falling support."""
    confusions: list[Confusion]
    """Every kind of mistake, commonest first."""

    @property
    def headline(self) -> float:
        """The one figure by which models are ranked."""
        return self.accuracy

    def plot(self, path: PathLike) -> None:
        """Draw the confusion matrix to a .png, .svg or .pdf file. Needs the `plot` extra."""
        from torchhmm.tagging.confusion_plot import draw_confusions

        mistakes = {(mistake.gold, mistake.predicted): mistake.count for mistake in self.confusions}
        supports = {tag: score.support for tag, score in self.per_tag.items()}
        draw_confusions(supports, mistakes, f"Accuracy {self.accuracy:.2f}% on {self.tokens:,} words", path)

    def __repr__(self) -> str:
        return f"<Evaluation: accuracy {self.accuracy:.2f}%, macro F1 {self.macro_f1:.2f}%, {self.tokens:,} words>"


@dataclass(frozen=True, repr=False)
class ChunkEvaluation(Evaluation):
    """Adds conlleval's figures: a chunk is right if its type and both its ends are."""

    precision: float
    recall: float
    f1: float
    known_f1: float | None
    unknown_f1: float | None
    """Over the chunks with at least one unknown word; None if there is none, gold or predicted."""
    chunks: int
    predicted_chunks: int
    right_chunks: int
    type_macro_f1: float
    per_type: dict[str, TagScore]
    """By falling support, which here counts gold chunks."""

    @property
    def headline(self) -> float:
        return self.f1

    def __repr__(self) -> str:
        return f"<Evaluation: F1 {self.f1:.2f}% on {self.chunks:,} chunks, accuracy {self.accuracy:.2f}%>"


class Outcome(NamedTuple):
    """One tagged sentence, with an entry for each word."""

    gold: Sequence[str]
    predicted: Sequence[str]
    known: Sequence[bool]
    """Whether the word is in the model's vocabulary."""


def score_sentences(outcomes: Iterable[Outcome], scheme: str | None) -> Evaluation:
    """With a `scheme`, chunks are scored too, and both sides' tags are compared as that scheme spells them."""
    if scheme is None:
        return score_tags(_word_by_word(outcomes))

    # The outcomes can be read only once, so chunks and words are counted in the same pass.
    chunks = _ChunkCounts()
    words = Counter[tuple[str, str, bool]]()
    for outcome in outcomes:
        chunks.add(outcome)
        gold_tags = respell(outcome.gold, scheme)
        predicted_tags = respell(outcome.predicted, scheme)
        words.update(zip(gold_tags, predicted_tags, outcome.known, strict=True))
    by_word = _score_words(words)

    groups = chunks.groups()
    overall = chunks.score(groups)
    per_type = chunks.score_types()
    known_groups = [(chunk_type, is_known) for chunk_type, is_known in groups if is_known]
    unknown_groups = [(chunk_type, is_known) for chunk_type, is_known in groups if not is_known]
    return ChunkEvaluation(
        **vars(by_word),
        precision=overall.precision,
        recall=overall.recall,
        f1=overall.f1,
        known_f1=chunks.score(known_groups).f1 if known_groups else None,
        unknown_f1=chunks.score(unknown_groups).f1 if unknown_groups else None,
        chunks=chunks.gold.total(),
        predicted_chunks=chunks.predicted.total(),
        right_chunks=chunks.right.total(),
        type_macro_f1=fmean(score.f1 for score in per_type.values()) if per_type else 0.0,
        per_type=per_type,
    )


def score_tags(words: Iterable[tuple[str, str, bool]]) -> Evaluation:
    """Score (gold tag, predicted tag, whether the model knows the word) triples."""
    return _score_words(Counter(words))


def _word_by_word(outcomes: Iterable[Outcome]) -> Iterator[tuple[str, str, bool]]:
    for outcome in outcomes:
        yield from zip(outcome.gold, outcome.predicted, outcome.known, strict=True)


def _score_words(words: Counter[tuple[str, str, bool]]) -> Evaluation:
    """From how often each of the triples of `score_tags` occurs."""
    if not words:
        raise InputError("there are no tagged words to score")
    gold = Counter[str]()
    predicted = Counter[str]()
    right = Counter[str]()
    mistakes = Counter[tuple[str, str]]()
    known_words = 0
    right_known_words = 0
    for (gold_tag, predicted_tag, is_known), count in words.items():
        gold[gold_tag] += count
        predicted[predicted_tag] += count
        if is_known:
            known_words += count
        if gold_tag != predicted_tag:
            mistakes[gold_tag, predicted_tag] += count
            continue
        right[gold_tag] += count
        if is_known:
            right_known_words += count
    unknown_words = words.total() - known_words
    right_unknown_words = right.total() - right_known_words

    tags = sorted(gold | predicted, key=lambda tag: (-gold[tag], tag))
    per_tag = {tag: score_counts(right[tag], gold[tag], predicted[tag]) for tag in tags}
    confusions = [Confusion(gold_tag, predicted_tag, count) for (gold_tag, predicted_tag), count in mistakes.items()]
    confusions.sort(key=lambda mistake: (-mistake.count, mistake.gold, mistake.predicted))
    return Evaluation(
        accuracy=100 * right.total() / words.total(),
        known_accuracy=100 * right_known_words / known_words if known_words else None,
        unknown_accuracy=100 * right_unknown_words / unknown_words if unknown_words else None,
        tokens=words.total(),
        unknown_tokens=unknown_words,
        macro_precision=fmean(score.precision for score in per_tag.values()),
        macro_recall=fmean(score.recall for score in per_tag.values()),
        macro_f1=fmean(score.f1 for score in per_tag.values()),
        per_tag=per_tag,
        confusions=confusions,
    )


class _ChunkCounts:
    """How many chunks are gold, predicted, and both, in each group."""

    def __init__(self) -> None:
        self.gold = Counter[_ChunkGroup]()
        self.predicted = Counter[_ChunkGroup]()
        self.right = Counter[_ChunkGroup]()

    def add(self, outcome: Outcome) -> None:
        def groups_of(chunks: set[Chunk]) -> Iterator[_ChunkGroup]:
            return ((chunk.type, all(outcome.known[chunk.start : chunk.end])) for chunk in chunks)

        gold_chunks = set(read_chunks(outcome.gold))
        predicted_chunks = set(read_chunks(outcome.predicted))
        self.gold.update(groups_of(gold_chunks))
        self.predicted.update(groups_of(predicted_chunks))
        self.right.update(groups_of(gold_chunks & predicted_chunks))

    def groups(self) -> list[_ChunkGroup]:
        """Those that have a chunk, gold or predicted."""
        return list(self.gold | self.predicted)

    def score(self, groups: Sequence[_ChunkGroup]) -> TagScore:
        """Over the chunks of those groups together."""
        return score_counts(
            right=sum(self.right[group] for group in groups),
            gold=sum(self.gold[group] for group in groups),
            predicted=sum(self.predicted[group] for group in groups),
        )

    def score_types(self) -> dict[str, TagScore]:
        """By falling support."""
        types = {chunk_type for chunk_type, _ in self.groups()}
        scores = {chunk_type: self.score([(chunk_type, True), (chunk_type, False)]) for chunk_type in types}
        ranked_types = sorted(types, key=lambda chunk_type: (-scores[chunk_type].support, chunk_type))
        return {chunk_type: scores[chunk_type] for chunk_type in ranked_types}
