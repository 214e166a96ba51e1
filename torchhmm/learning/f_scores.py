"""Precision, recall and F1 from counts, for whatever is scored so: tags, chunks or brackets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TagScore:
    """How well the words, chunks or brackets with one label were predicted. The rates are in percent."""

    precision: float
    """The share of the predictions that are right."""
    recall: float
    """The share of the gold cases that were predicted."""
    f1: float
    """The harmonic mean of precision and recall."""
    support: int
    """How many gold cases there are."""


def score_counts(right: int, gold: int, predicted: int) -> TagScore:
    """The scores, given how many cases are right, gold and predicted. A rate over no cases is 0."""
    return TagScore(
        precision=100 * right / max(predicted, 1),
        recall=100 * right / max(gold, 1),
        f1=200 * right / max(gold + predicted, 1),
        support=gold,
    )
