"""Scoring restored marks against gold ones, as Fadel and others (2019) do."""

from dataclasses import dataclass

import numpy as np

from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.scores import Scores


@dataclass(frozen=True)
class SourceScore:
    words: int
    der: float
    wer: float


@dataclass(frozen=True)
class DiacriticEvaluation(Scores):
    """All rates are in percent. A letter is right if it has exactly the gold marks, which may be none."""

    letter_accuracy: float
    der: float
    wer: float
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


def score_marks(gold: Text, marks: np.ndarray, sources: dict[str, np.ndarray]) -> DiacriticEvaluation:
    """`marks` [N] are those restored; `sources` has [W] bool, the tokens that each source decided."""
    is_wrong, is_letter, is_inner = gold.marks != marks, gold.per_letter(gold.is_word), ~gold.is_last()
    has_error, has_inner_error = gold.per_token(is_wrong) > 0, gold.per_token(is_wrong & is_inner) > 0
    by_source = {
        name: SourceScore(int(own.sum()), _percent(is_wrong[gold.per_letter(own)]), _percent(has_error[own]))
        for name, own in ((name, tokens & gold.is_word) for name, tokens in sources.items())
        if own.any()
    }
    return DiacriticEvaluation(
        _percent(~is_wrong[is_letter]),
        _percent(is_wrong[is_letter]),
        _percent(has_error[gold.is_word]),
        _percent(is_wrong[is_letter & is_inner]),
        _percent(has_inner_error[gold.is_word]),
        _percent((gold.marks & ~marks == 0)[gold.marks != 0]),
        int(is_letter.sum()),
        int(gold.is_word.sum()),
        by_source,
    )
