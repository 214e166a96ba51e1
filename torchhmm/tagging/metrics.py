"""Scoring predicted tags against gold ones."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike


@dataclass(frozen=True)
class TagScore:
    precision: float
    recall: float
    f1: float
    support: int
    """How many words have this gold tag."""


@dataclass(frozen=True)
class Confusion:
    gold: str
    predicted: str
    count: int


@dataclass(frozen=True, repr=False)
class Evaluation:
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

    def to_dict(self) -> dict[str, Any]:
        """As `torchhmm eval --json` prints it."""
        return asdict(self)

    def plot(self, path: PathLike) -> None:
        """Draw the confusion matrix to a .png, .svg or .pdf file. Needs the `plot` extra."""
        from torchhmm.tagging.confusion_plot import draw_confusions

        mistakes = {(mistake.gold, mistake.predicted): mistake.count for mistake in self.confusions}
        supports = {tag: score.support for tag, score in self.per_tag.items()}
        draw_confusions(supports, mistakes, f"Accuracy {self.accuracy:.2f}% on {self.tokens:,} words", path)

    def __repr__(self) -> str:
        return f"<Evaluation: accuracy {self.accuracy:.2f}%, macro F1 {self.macro_f1:.2f}%, {self.tokens:,} words>"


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
        tag: TagScore(
            precision=100 * right[tag] / max(predicted[tag], 1),
            recall=100 * right[tag] / max(gold[tag], 1),
            f1=200 * right[tag] / (gold[tag] + predicted[tag]),
            support=gold[tag],
        )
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
