"""How fully a training text is marked, and so what its bare letters say."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.writing.ranges import starts_of, sum_each
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text

# A short line is judged mostly by this many lines on each side, which together weigh as much as this many letters.
_NEARBY_LINES = 50
_NEARBY_WEIGHT = 8
# A line that lacks no expected mark, and has at least this many, is fully marked whatever lies around it.
_MARKS_TO_BE_SURE = 4
# A word is common if marks that fell at random would be on this many of its occurrences.
_MARKS_TO_EXPECT = 8
# A text is selective if it has this many common words, and more than this share of them never has a mark.
_WORDS_TO_JUDGE_BY = 5
_SHARE_NEVER_MARKED = 0.3
# In a text too short to tell otherwise, fewer marks than this show a writer who marks only what could be misread.
_SELECTIVE_BELOW = 0.15
# Even a fully marked text has only about this share of the expected marks.
_DENSITY_OF_FULL_TEXT = 0.95
# An implied mark is filled in if more than this share of its places have it written.
_LEAST_SHARE_TO_IMPLY = 0.01


class Marking(NamedTuple):
    """What each of a text's W tokens can teach. Each field but the last is [W] bool."""

    full: np.ndarray
    """Words in which a bare letter has no mark."""
    partial: np.ndarray
    """Words in which any mark may have been left out."""
    selective: np.ndarray
    """Words of a text that marks only homographs and the like."""
    written: float
    """The share of their marks that the words which are not `full` have."""


class _LineCounts(NamedTuple):
    """[L] each."""

    expected: np.ndarray
    """How many of a line's letters would have a mark, if all marks were written."""
    written: np.ndarray
    """How many of those do."""
    has_marks: np.ndarray
    """Whether any letter of the line has one."""


def assess(script: Script, text: Text, marking: str) -> Marking:
    """`marking` is "full" or "sparse" to take every line for that, or "auto" to judge each line."""
    is_vowel = np.isin(text.letters, script.vowel_letters)
    # A consonant before another consonant nearly always has a mark, if all marks are written.
    expects_mark = text.per_letter(text.is_word) & ~is_vowel & ~np.roll(is_vowel, -1) & ~text.is_last()
    expected = text.per_token(expects_mark)
    has_marks = text.per_token(text.marks != 0) > 0
    lines = _LineCounts(
        expected=sum_each(expected, text.line_lengths),
        written=sum_each(text.per_token(expects_mark & (text.marks != 0)), text.line_lengths),
        has_marks=sum_each(has_marks, text.line_lengths) > 0,
    )
    if marking == "auto":
        is_full_line = _full_lines(lines, script.fully_marked)
    else:
        is_full_line = np.full(len(text.line_lengths), marking == "full")

    is_partial_line = ~is_full_line & lines.has_marks
    density = float(lines.written[is_partial_line].sum() / max(lines.expected[is_partial_line].sum(), 1))
    written = min(density / _DENSITY_OF_FULL_TEXT, 0.99)

    is_usable = text.is_word & (text.lengths <= MAX_WORD_LETTERS)
    full = is_usable & is_full_line[text.lines] & (has_marks | (expected == 0))
    sparse = is_usable & ~is_full_line[text.lines]
    partial = sparse & is_partial_line[text.lines]
    no_words = np.zeros_like(is_usable)
    is_evidence = partial & (expected > 0)
    if _is_selective(text.keys[is_evidence], has_marks[is_evidence], written):
        return Marking(full=full, partial=no_words, selective=sparse, written=written)
    return Marking(full=full, partial=partial, selective=no_words, written=written)


def _full_lines(lines: _LineCounts, least_density: float) -> np.ndarray:
    """[L] bool: the lines that have at least that share of their expected marks."""
    expected_if_marked = np.where(lines.has_marks, lines.expected, 0)
    nearby_density = (_sum_nearby(lines.written) + 0.5) / (_sum_nearby(expected_if_marked) + 0.5)
    density = (lines.written + _NEARBY_WEIGHT * nearby_density) / (lines.expected + _NEARBY_WEIGHT)
    is_surely_full = lines.written >= np.maximum(lines.expected, _MARKS_TO_BE_SURE)
    could_be_full = lines.has_marks | (lines.expected == 0)
    return ((density >= least_density) | is_surely_full) & could_be_full


def _is_selective(keys: np.ndarray, has_marks: np.ndarray, written: float) -> bool:
    """Marks that are dropped at random still turn up on every common word. Chosen ones do not."""
    _, words, counts = np.unique(keys, return_inverse=True, return_counts=True)
    is_common = counts * has_marks.sum() >= _MARKS_TO_EXPECT * max(len(keys), 1)
    if is_common.sum() < _WORDS_TO_JUDGE_BY:
        return written < _SELECTIVE_BELOW
    is_never_marked = np.bincount(words, has_marks) == 0
    return bool(is_never_marked[is_common].mean() > _SHARE_NEVER_MARKED)


def _sum_nearby(counts: np.ndarray) -> np.ndarray:
    """[L]: each line's count, with those of the lines around it."""
    totals_before = np.append(starts_of(counts), counts.sum())
    lines = np.arange(len(counts))
    firsts = (lines - _NEARBY_LINES).clip(min=0)
    stops = (lines + _NEARBY_LINES + 1).clip(max=len(counts))
    return totals_before[stops] - totals_before[firsts]


def with_implied_marks(script: Script, text: Text, full: np.ndarray) -> Text:
    """Where some of the `full` [W] words write a mark that others leave implied, all get it."""
    marks = text.marks.copy()
    is_last = text.is_last()
    is_first = np.roll(is_last, 1)
    is_inside_full_word = text.per_letter(full) & ~is_first & ~is_last
    for rule in script.implied:
        fits = is_inside_full_word & (text.letters == rule.letter)
        fits &= np.isin(np.roll(text.letters, 1), rule.after)
        fits &= np.isin(np.roll(text.letters, -1), rule.before)
        if (marks[fits] == rule.mark).sum() > _LEAST_SHARE_TO_IMPLY * fits.sum():
            marks[fits & (marks == 0)] = rule.mark
    return replace(text, marks=marks)
