"""Scoring restored marks against gold ones, as Fadel and others (2019) do."""

from dataclasses import dataclass

import numpy as np

from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.scores import Scores


@dataclass(frozen=True)
class SourceScore:
    """How many words one source decided, and the error rates on those, in percent."""

    words: int
    der: float
    wer: float


@dataclass(frozen=True)
class DiacriticEvaluation(Scores):
    """What `Diacritizer.evaluate` returns.

    All rates are in percent. A letter is right if it has exactly the gold marks, which may be none.
    """

    letter_accuracy: float
    der: float
    """The diacritic error rate: the share of the letters that are wrong."""
    wer: float
    """The word error rate: the share of the words that have a wrong letter."""
    der_without_endings: float
    wer_without_endings: float
    """Without the last letter of each word."""
    marked_accuracy: float
    """Of the letters that have a gold mark, those that get it. The only fair figure for sparsely marked text."""
    letters: int
    words: int
    by_source: dict[str, SourceScore]


def _percent(flags: np.ndarray) -> float:
    return 100 * float(flags.mean()) if len(flags) else 0.0


def agreeing_on(ignored: np.ndarray, gold: Text, marks: np.ndarray) -> np.ndarray:
    """`marks` [N], with each letter's `ignored` [N] marks as they are in the gold text, so that they are no error."""
    return (marks & ~ignored) | (gold.marks & ignored)


def score_marks(gold: Text, marks: np.ndarray, sources: dict[str, np.ndarray]) -> DiacriticEvaluation:
    """`marks` [N] are those restored. For each source, `sources` has [W] bool: the tokens that it decided."""
    is_in_word = gold.per_letter(gold.is_word)
    is_inner = ~gold.is_last()
    is_wrong = gold.marks != marks
    has_gold_marks = (gold.marks & ~marks) == 0
    has_error = gold.per_token(is_wrong) > 0
    has_inner_error = gold.per_token(is_wrong & is_inner) > 0

    by_source = {}
    for name, is_decided in sources.items():
        words = is_decided & gold.is_word
        if words.any():
            der = _percent(is_wrong[gold.per_letter(words)])
            by_source[name] = SourceScore(words=int(words.sum()), der=der, wer=_percent(has_error[words]))
    return DiacriticEvaluation(
        letter_accuracy=_percent(~is_wrong[is_in_word]),
        der=_percent(is_wrong[is_in_word]),
        wer=_percent(has_error[gold.is_word]),
        der_without_endings=_percent(is_wrong[is_in_word & is_inner]),
        wer_without_endings=_percent(has_inner_error[gold.is_word]),
        marked_accuracy=_percent(has_gold_marks[gold.marks != 0]),
        letters=int(is_in_word.sum()),
        words=int(gold.is_word.sum()),
        by_source=by_source,
    )
