"""Lines of real text as arrays of letters and marks, and marks put back into the lines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.writing.ranges import hash_each, ranges, starts_of, sum_each
from torchhmm.diacritics.writing.script import Script, Unit
from torchhmm.diacritics.writing.vowels import floating_places, with_single_vowels, with_usual_placement
from torchhmm.streaming.batches import in_batches

PAGE_CHARACTERS = 1 << 18
"""About how much text is worked on at once."""


@dataclass(frozen=True)
class Text:
    """N letters in W tokens in L lines. A token is a word, or a sign or foreign word that stands as one letter."""

    letters: np.ndarray
    """[N] int32, numbered as `Script` does."""
    marks: np.ndarray
    """[N] int32: each letter's stack of marks, as a bit set."""
    lengths: np.ndarray
    """[W] int64, in letters."""
    is_word: np.ndarray
    """[W] bool"""
    line_lengths: np.ndarray
    """[L] int64, in tokens."""

    @classmethod
    def of(cls, script: Script, lines: Iterable[str]) -> "Text":
        texts = [Page(script, batch).text for batch in in_pages(lines)]
        return cls.join(texts) if texts else Page(script, []).text

    @classmethod
    def join(cls, texts: Sequence["Text"]) -> "Text":
        """One text after another."""
        return cls(
            letters=np.concatenate([text.letters for text in texts]),
            marks=np.concatenate([text.marks for text in texts]),
            lengths=np.concatenate([text.lengths for text in texts]),
            is_word=np.concatenate([text.is_word for text in texts]),
            line_lengths=np.concatenate([text.line_lengths for text in texts]),
        )

    @cached_property
    def starts(self) -> np.ndarray:
        """[W]: where each token's letters start."""
        return starts_of(self.lengths)

    @cached_property
    def keys(self) -> np.ndarray:
        """[W]: a hash of each token's letters."""
        return hash_each(self.letters, self.lengths)

    @cached_property
    def lines(self) -> np.ndarray:
        """[W]: each token's line."""
        return np.arange(len(self.line_lengths)).repeat(self.line_lengths)

    def line_keys(self) -> np.ndarray:
        """[L]: a hash of each line's letters."""
        return hash_each(self.letters, sum_each(self.lengths, self.line_lengths))

    def places(self, tokens: np.ndarray) -> np.ndarray:
        """The indices of those tokens' letters, token after token."""
        return ranges(self.starts[tokens], self.lengths[tokens])

    def per_letter(self, values: np.ndarray) -> np.ndarray:
        """[N]: each token's one of `values` [W], repeated for each of its letters."""
        return values.repeat(self.lengths, axis=0)

    def per_token(self, values: np.ndarray) -> np.ndarray:
        """[W]: the sum of `values` [N] over each token's letters."""
        return sum_each(values, self.lengths)

    def is_last(self) -> np.ndarray:
        """[N] bool: whether a letter ends its token."""
        last = np.zeros(len(self.letters), bool)
        last[self.starts + self.lengths - 1] = True
        return last

    def neighbours(self, values: np.ndarray, offset: int, tokens: np.ndarray | None = None) -> np.ndarray:
        """For each token, or each of `tokens`, the one of `values` [W] that is `offset` along; 0 outside its line."""
        if tokens is None:
            tokens = np.arange(len(values))
        wanted = tokens + offset
        nearest = wanted.clip(0, len(values) - 1)
        is_in_line = (nearest == wanted) & (self.lines[nearest] == self.lines[tokens])
        return np.where(is_in_line, values[nearest], values.dtype.type(0))

    def take(self, tokens: np.ndarray, line_lengths: np.ndarray | None = None) -> "Text":
        """Those tokens; by default each on a line of its own."""
        places = self.places(tokens)
        if line_lengths is None:
            line_lengths = np.ones(len(tokens), np.int64)
        return Text(
            letters=self.letters[places],
            marks=self.marks[places],
            lengths=self.lengths[tokens],
            is_word=self.is_word[tokens],
            line_lengths=line_lengths,
        )

    def take_lines(self, lines: np.ndarray) -> "Text":
        line_lengths = self.line_lengths[lines]
        tokens = ranges(starts_of(self.line_lengths)[lines], line_lengths)
        return self.take(tokens, line_lengths)

    def spelt(self, script: Script) -> list[str]:
        """The tokens in the script's own forms, with their marks."""
        # A letter and its marks are packed into one number, so that each distinct pair is spelt once.
        pairs, inverse = np.unique(self.letters.astype(np.int64) << 32 | self.marks, return_inverse=True)
        pair_strings = [script.character(pair >> 32) + script.spell(pair & 0xFFFFFFFF) for pair in pairs.tolist()]
        letters = np.array(pair_strings, object)[inverse].tolist()
        return ["".join(letters[start:stop]) for start, stop in _bounds(self.lengths)]

    def bare(self) -> "Text":
        """The same text without marks."""
        return replace(self, marks=np.zeros_like(self.marks))

    def redundant_marks(self, script: Script) -> np.ndarray:
        """[N]: the marks that each letter shows by itself, whether they are written or not."""
        marks = np.zeros_like(self.marks)
        for letter, stack in script.redundant.items():
            marks[self.letters == letter] = stack
        return marks

    def plain_sentences(self, script: Script) -> list[list[str]]:
        """Each line's tokens without marks, as a tagger takes them."""
        words = self.bare().spelt(script)
        return [words[start:stop] for start, stop in _bounds(self.line_lengths)]


def _bounds(lengths: np.ndarray) -> Iterator[tuple[int, int]]:
    """Where each of some consecutive ranges starts and stops."""
    return pairwise([0, *lengths.cumsum().tolist()])


def checked_lines(lines: Iterable[str]) -> Iterator[str]:
    """The lines, one at a time. Raises TypeError at the first that is not a string."""
    if isinstance(lines, str):
        raise TypeError("expected a list of lines, not one string; put it in a list")
    for line in lines:
        if not isinstance(line, str):
            raise TypeError(f"every line must be a string, got {line!r:.60}")
        yield line


def in_pages(lines: Iterable[str]) -> Iterator[list[str]]:
    """The checked lines, in batches of about `PAGE_CHARACTERS`."""
    return in_batches(checked_lines(lines), len, PAGE_CHARACTERS)


class _Units(NamedTuple):
    """A page's characters decomposed into U units, after a leading space."""

    kinds: np.ndarray
    """[U] int32: values of `Unit`."""
    values: np.ndarray
    """[U] int32: as `Script.units` gives them."""
    characters: np.ndarray
    """[U]: where in the page each unit's character is; -1 for the leading space."""


class Page:
    """Some lines, read into `text`, and where in them each letter's marks belong.

    A place in the page is an index into all the lines, with a newline after each.
    """

    def __init__(self, script: Script, lines: Sequence[str]) -> None:
        self._script = script
        line_sizes = np.fromiter(map(len, lines), np.int64, len(lines))
        self._line_ends = (line_sizes + 1).cumsum()
        self._codes = np.frombuffer("\n".join([*lines, ""]).encode("utf-32-le", "surrogatepass"), np.uint32)
        units = _decompose(script, self._codes)
        typed, letter_units = _read_text(units, self._line_ends)
        for other, usual in script.inner_forms.items():
            typed.letters[(typed.letters == other) & ~typed.is_last()] = usual
        floating = floating_places(script, typed.letters, typed.marks, typed.is_last())
        self.text = replace(typed, marks=with_usual_placement(script, typed.marks, floating))

        letter_places = units.characters[letter_units]
        self._token_starts = letter_places[self.text.starts]
        not_combining = (units.kinds <= Unit.FILLER).nonzero()[0]
        next_units = not_combining[not_combining.searchsorted(letter_units) + 1]
        self._slots = units.characters[next_units]
        """[N]: the character before which a letter's new marks go. Inside a ligature it is the letter's own."""
        self._has_room = self._slots > letter_places

        has_vowel = ((typed.marks & ~script.consonant_bits) != 0) | _has_other_vowel(units, letter_units)
        self._addable = np.where(has_vowel, 0, ~typed.marks)
        """[N]: the marks that each letter may still get."""
        # A floating mark is the vowel of both its letters, though the bare one may still need a shadda.
        self._addable[floating] &= script.consonant_bits
        self._addable[floating + 1] = 0

    def added(self, marks: np.ndarray) -> np.ndarray:
        """[N]: those of `marks` that are new and can be written. A letter with a typed vowel takes no more."""
        script = self._script
        floating = floating_places(script, self.text.letters, marks, self.text.is_last())
        new_marks = with_single_vowels(script, with_usual_placement(script, marks, floating)) & self._addable
        # In a ligature such as lam-alef, only the second letter has room for a floating mark.
        crowded = floating[~self._has_room[floating]]
        new_marks[crowded + 1] |= new_marks[crowded] & ~script.consonant_bits & self._addable[crowded + 1]
        return np.where(self._has_room, new_marks, 0)

    def write(self, marks: np.ndarray) -> list[str]:
        """The lines with `marks` [N] added."""
        slots, mark_codes = self._insertions(marks)
        written = np.insert(self._codes, slots, mark_codes).tobytes().decode("utf-32-le", "surrogatepass")
        line_ends = _shifted(self._line_ends, slots)
        return [written[start : stop - 1] for start, stop in pairwise([0, *line_ends.tolist()])]

    def word_spans(self, marks: np.ndarray) -> np.ndarray:
        """[words, 2]: where each word starts and ends in its line of `write`."""
        slots, _ = self._insertions(marks)
        starts = _shifted(self._token_starts, slots)
        ends = _shifted(self._slots[self.text.is_last()], slots)
        line_starts = np.concatenate([[0], _shifted(self._line_ends, slots)])
        spans = np.stack([starts, ends], 1) - line_starts[self.text.lines, None]
        return spans[self.text.is_word]

    def _insertions(self, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each single mark that is to be written, in order: the place before which it goes, and its code point."""
        mark_codes = np.array(list(map(ord, self._script.marks)), np.uint32)
        added = self.added(marks)
        marked_letters = added.nonzero()[0]
        has_mark = (added[marked_letters, None] >> np.arange(len(mark_codes), dtype=np.int32)) & 1
        rows, bits = has_mark.nonzero()
        return self._slots[marked_letters[rows]], mark_codes[bits]


def _shifted(places: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Where places in a page end up, once a character is inserted before each of the rising `slots`."""
    return places + slots.searchsorted(places, "right")


def _decompose(script: Script, codes: np.ndarray) -> _Units:
    """The script is asked once about each distinct one of the code points."""
    space = ord(" ")
    is_present = np.bincount(codes, minlength=space + 1) > 0
    is_present[space] = True
    distinct_units = [script.units(chr(code)) for code in is_present.nonzero()[0].tolist()]
    distinct_sizes = np.array(list(map(len, distinct_units)))
    kinds, values = np.array([unit for units in distinct_units for unit in units], np.int32).T

    distinct_numbers = (is_present.cumsum() - 1)[np.concatenate([[space], codes])]
    sizes = distinct_sizes[distinct_numbers]
    picked = ranges(starts_of(distinct_sizes)[distinct_numbers], sizes)
    return _Units(kinds=kinds[picked], values=values[picked], characters=np.arange(-1, len(codes)).repeat(sizes))


def _has_other_vowel(units: _Units, letter_units: np.ndarray) -> np.ndarray:
    """[N] bool, for the letters that begin with those units."""
    bases = (units.kinds < Unit.FILLER).nonzero()[0]
    vowel_units = (units.kinds == Unit.OTHER_VOWEL).nonzero()[0]
    return np.isin(letter_units, bases[bases.searchsorted(vowel_units) - 1])


def _read_text(units: _Units, line_ends: np.ndarray) -> tuple[Text, np.ndarray]:
    """The text, and [N] the unit that each of its letters begins with."""
    # A base is a unit that later marks and fillers hang on. The leading space is a stand-in for what has none.
    bases = (units.kinds < Unit.FILLER).nonzero()[0]
    marks = np.bitwise_or.reduceat(np.where(units.kinds == Unit.MARK, units.values, 0), bases)
    parts = np.bitwise_or.reduceat(np.where(units.kinds == Unit.PART, units.values, 0), bases)
    kinds = units.kinds[bases]
    is_letter = kinds == Unit.LETTER
    continues_token = (kinds == np.roll(kinds, 1)) & (is_letter | (kinds == Unit.FOREIGN))

    # A word keeps all its letters, and any other token only its first base.
    begins_token = (kinds != Unit.SPACE) & ~continues_token
    kept = (is_letter | begins_token).nonzero()[0]
    is_in_word = is_letter[kept]
    letter_units = bases[kept]
    first_letters = begins_token[kept].nonzero()[0]
    token_starts = units.characters[letter_units[first_letters]]
    text = Text(
        letters=units.values[letter_units] | np.where(is_in_word, parts[kept], 0),
        marks=np.where(is_in_word, marks[kept], 0),
        lengths=np.diff(first_letters, append=len(kept)),
        is_word=is_in_word[first_letters],
        line_lengths=np.diff(token_starts.searchsorted(line_ends), prepend=0),
    )
    return text, letter_units
