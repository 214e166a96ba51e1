"""How fully a training text is marked, and so what its bare letters say."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, starts_of, sum_each

# A short line is judged mostly by the lines around it, which weigh as much as this many letters.
_NEARBY_LINES, _NEARBY_WEIGHT = 50, 8
_MARKS_TO_EXPECT, _WORDS_TO_JUDGE_BY, _SHARE_NEVER_MARKED = 8, 5, 0.3
# In a text too short to tell otherwise, fewer marks than this show a writer who marks only what could be misread.
_SELECTIVE_BELOW = 0.15
_DENSITY_OF_FULL_TEXT = 0.95
_LEAST_SHARE_TO_IMPLY = 0.01


class Marking(NamedTuple):
    """Each field but the last is [W] bool."""

    full: np.ndarray
    """Words in which a bare letter has no mark."""
    partial: np.ndarray
    """Words in which any mark may have been left out."""
    selective: np.ndarray
    """Words of a text that marks only homographs and the like."""
    written: float
    """The share of their marks that the words which are not `full` have."""


def assess(script: Script, text: Text, marking: str) -> Marking:
    is_vowel = np.isin(text.letters, script.vowel_letters)
    # A consonant before another consonant nearly always has a mark, if all marks are written.
    expects = text.per_letter(text.is_word) & ~is_vowel & ~np.roll(is_vowel, -1) & ~text.is_last()
    expected, found = text.per_token(expects), text.per_token(expects & (text.marks != 0))
    has_marks = text.per_token(text.marks != 0) > 0
    line_expected, line_found = (sum_each(own, text.line_lengths) for own in (expected, found))
    line_has_marks = sum_each(has_marks, text.line_lengths) > 0
    if marking == "auto":
        nearby = (_nearby(line_found) + 0.5) / (_nearby(line_expected * line_has_marks) + 0.5)
        density = (line_found + _NEARBY_WEIGHT * nearby) / (line_expected + _NEARBY_WEIGHT)
        is_full = (density >= script.fully_marked) | (line_found >= np.maximum(line_expected, _NEARBY_WEIGHT // 2))
        is_full &= line_has_marks | (line_expected == 0)
    else:
        is_full = np.full(len(line_found), marking == "full")
    usable = text.is_word & (text.lengths <= MAX_WORD_LETTERS)
    full = usable & is_full[text.lines] & (has_marks | (expected == 0))
    sparse, nothing = usable & ~is_full[text.lines], np.zeros_like(usable)
    is_marked = ~is_full & line_has_marks
    density = float(line_found[is_marked].sum() / max(line_expected[is_marked].sum(), 1))
    written, partial = min(density / _DENSITY_OF_FULL_TEXT, 0.99), sparse & is_marked[text.lines]
    telling = partial & (expected > 0)
    if _is_selective(text.keys[telling], has_marks[telling], written):
        return Marking(full, nothing, sparse, written)
    return Marking(full, partial, nothing, written)


def _is_selective(keys: np.ndarray, has_marks: np.ndarray, written: float) -> bool:
    """Marks that are dropped at random still turn up on every common word. Chosen ones do not."""
    _, words, counts = np.unique(keys, return_inverse=True, return_counts=True)
    is_common = counts * has_marks.sum() >= _MARKS_TO_EXPECT * max(len(keys), 1)
    if is_common.sum() < _WORDS_TO_JUDGE_BY:
        return written < _SELECTIVE_BELOW
    return bool((np.bincount(words, has_marks)[is_common] == 0).mean() > _SHARE_NEVER_MARKED)


def _nearby(counts: np.ndarray) -> np.ndarray:
    totals, lines = np.append(starts_of(counts), counts.sum()), np.arange(len(counts))
    return totals[(lines + _NEARBY_LINES + 1).clip(max=len(counts))] - totals[(lines - _NEARBY_LINES).clip(min=0)]


def with_implied_marks(script: Script, text: Text, full: np.ndarray) -> Text:
    """Where some of the `full` [W] words write a mark that others leave implied, all get it."""
    marks, is_last = text.marks.copy(), text.is_last()
    inner = text.per_letter(full) & ~is_last & ~np.roll(is_last, 1)
    for rule in script.implied:
        fits = inner & (text.letters == rule.letter)
        fits &= np.isin(np.roll(text.letters, 1), rule.after) & np.isin(np.roll(text.letters, -1), rule.before)
        if (marks[fits] == rule.mark).sum() > _LEAST_SHARE_TO_IMPLY * fits.sum():
            marks[fits & (marks == 0)] = rule.mark
    return replace(text, marks=marks)
