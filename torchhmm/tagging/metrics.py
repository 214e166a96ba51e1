"""Scoring predicted tags against gold ones."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from torchhmm.learning.f_scores import TagScore, score_counts
from torchhmm.learning.scores import Scores
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.text.spans import read_chunks, respell


@dataclass(frozen=True)
class Confusion:
    gold: str
    predicted: str
    count: int


@dataclass(frozen=True, repr=False)
class Evaluation(Scores):
    """All rates are in percent. A rate over no words is None for accuracy, and 0 for a tag."""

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
    """One sentence, with an entry for each word."""

    gold: Sequence[str]
    predicted: Sequence[str]
    known: Sequence[bool]


def score_sentences(outcomes: Iterable[Outcome], scheme: str | None) -> Evaluation:
    """With a `scheme`, chunks are scored too, and both sides' tags are compared as that scheme spells them."""
    if scheme is None:
        return score_tags(triple for outcome in outcomes for triple in zip(*outcome, strict=True))
    gold, predicted, right = (Counter[tuple[str, bool]]() for _ in range(3))

    def count_chunks(outcome: Outcome) -> Outcome:
        wanted, found = set(read_chunks(outcome.gold)), set(read_chunks(outcome.predicted))
        for tally, chunks in ((gold, wanted), (predicted, found), (right, wanted & found)):
            tally.update((name, all(outcome.known[start:end])) for name, start, end in chunks)
        return Outcome(respell(outcome.gold, scheme), respell(outcome.predicted, scheme), outcome.known)

    by_word = score_sentences(map(count_chunks, outcomes), None)

    def score_of(name: str | None = None, known: bool | None = None) -> TagScore:
        keys = [key for key in gold | predicted if name in (None, key[0]) and known in (None, key[1])]
        return score_counts(*(sum(tally[key] for key in keys) for tally in (right, gold, predicted)))

    def f1_of(known: bool) -> float | None:
        return score_of(known=known).f1 if any(key[1] == known for key in gold | predicted) else None

    whole, per_type = score_of(), {name: score_of(name) for name in {name for name, _ in gold | predicted}}
    return ChunkEvaluation(
        **vars(by_word),
        precision=whole.precision,
        recall=whole.recall,
        f1=whole.f1,
        known_f1=f1_of(True),
        unknown_f1=f1_of(False),
        chunks=gold.total(),
        predicted_chunks=predicted.total(),
        right_chunks=right.total(),
        type_macro_f1=fmean([score.f1 for score in per_type.values()] or [0]),
        per_type=dict(sorted(per_type.items(), key=lambda item: (-item[1].support, item[0]))),
    )


def score_tags(outcomes: Iterable[tuple[str, str, bool]]) -> Evaluation:
    """Score (gold tag, predicted tag, whether the model knows the word) triples."""
    gold, predicted, right = Counter[str](), Counter[str](), Counter[str]()
    words, right_words, mistakes = Counter[bool](), Counter[bool](), Counter[tuple[str, str]]()
    for (tag, guess, known), count in Counter(outcomes).items():
        gold[tag] += count
        predicted[guess] += count
        words[known] += count
        if tag == guess:
            right[tag] += count
            right_words[known] += count
        else:
            mistakes[tag, guess] += count
    if not words:
        raise InputError("there are no tagged words to score")
    per_tag = {
        tag: score_counts(right[tag], gold[tag], predicted[tag])
        for tag in sorted(gold | predicted, key=lambda tag: (-gold[tag], tag))
    }
    return Evaluation(
        accuracy=100 * right.total() / words.total(),
        known_accuracy=100 * right_words[True] / words[True] if words[True] else None,
        unknown_accuracy=100 * right_words[False] / words[False] if words[False] else None,
        tokens=words.total(),
        unknown_tokens=words[False],
        macro_precision=fmean(score.precision for score in per_tag.values()),
        macro_recall=fmean(score.recall for score in per_tag.values()),
        macro_f1=fmean(score.f1 for score in per_tag.values()),
        per_tag=per_tag,
        confusions=[
            Confusion(*pair, count) for pair, count in sorted(mistakes.items(), key=lambda item: (-item[1], item[0]))
        ],
    )
