"""Lines of real text as arrays of letters and marks, and marks put back into the lines."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from torchhmm.diacritics.writing.script import Script, Unit
from torchhmm.streaming.batches import in_batches

PAGE_CHARACTERS = 1 << 18


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return lengths.cumsum() - lengths


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices from each start, one range after another."""
    return np.arange(lengths.sum()) + (starts - starts_of(lengths)).repeat(lengths)


def sum_each(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The int64 sums of consecutive ranges, which may be empty."""
    totals = np.concatenate([[0], values.cumsum(dtype=np.int64)])
    return np.diff(totals[np.concatenate([[0], lengths.cumsum()])])


def mix(*parts: np.ndarray | int) -> np.ndarray:
    """A 64-bit hash of each tuple of integers. Saved models depend on its values."""
    mixed = np.zeros(1, np.uint64)
    for part in parts:
        mixed = (mixed + np.asarray(part, np.int64).view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return (mixed * np.uint64(0xBF58476D1CE4E5B9)).view(np.int64)


def hash_each(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each consecutive range."""
    return sum_each(mix(values, ranges(np.zeros_like(lengths), lengths)), lengths)


@dataclass(frozen=True)
class Text:
    """N letters in W tokens in L lines. A token is a word, or a sign or foreign word that stands as one letter."""

    letters: np.ndarray
    """[N] int32"""
    marks: np.ndarray
    """[N] int32"""
    lengths: np.ndarray
    """[W] int64"""
    is_word: np.ndarray
    """[W] bool"""
    line_lengths: np.ndarray
    """[L] int64, in tokens."""

    @classmethod
    def of(cls, script: Script, lines: Iterable[str]) -> "Text":
        return cls.join([Page(script, batch).text for batch in in_pages(lines)] or [Page(script, []).text])

    @classmethod
    def join(cls, texts: Sequence["Text"]) -> "Text":
        return cls(*(np.concatenate([getattr(text, name) for text in texts]) for name in cls.__dataclass_fields__))

    @cached_property
    def starts(self) -> np.ndarray:
        """[W]"""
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
        """Where those tokens' letters are."""
        return ranges(self.starts[tokens], self.lengths[tokens])

    def per_letter(self, values: np.ndarray) -> np.ndarray:
        """[W] → [N]"""
        return values.repeat(self.lengths, axis=0)

    def per_token(self, values: np.ndarray) -> np.ndarray:
        """[N] → [W] sums"""
        return sum_each(values, self.lengths)

    def is_last(self) -> np.ndarray:
        """[N] bool"""
        last = np.zeros(len(self.letters), bool)
        last[self.starts + self.lengths - 1] = True
        return last

    def neighbours(self, values: np.ndarray, offset: int, tokens: np.ndarray | None = None) -> np.ndarray:
        """For each token, or each of `tokens`, the one of `values` [W] that is `offset` along; 0 outside its line."""
        tokens = np.arange(len(values)) if tokens is None else tokens
        others = (tokens + offset).clip(0, len(values) - 1)
        return values[others] * ((self.lines[others] == self.lines[tokens]) & (others == tokens + offset))

    def take(self, tokens: np.ndarray, line_lengths: np.ndarray | None = None) -> "Text":
        """Those tokens; by default each on a line of its own."""
        places = self.places(tokens)
        line_lengths = np.ones(len(tokens), np.int64) if line_lengths is None else line_lengths
        return Text(self.letters[places], self.marks[places], self.lengths[tokens], self.is_word[tokens], line_lengths)

    def take_lines(self, lines: np.ndarray) -> "Text":
        sizes = self.line_lengths[lines]
        return self.take(ranges(starts_of(self.line_lengths)[lines], sizes), sizes)

    def spelt(self, script: Script) -> list[str]:
        """The tokens in the script's own forms, with their marks."""
        distinct, inverse = np.unique(self.letters.astype(np.int64) << 32 | self.marks, return_inverse=True)
        pieces = [script.character(both >> 32) + script.spell(both & 0xFFFFFFFF) for both in distinct.tolist()]
        letters = np.array(pieces, object)[inverse].tolist()
        return ["".join(letters[start:stop]) for start, stop in pairwise([0, *self.lengths.cumsum().tolist()])]

    def bare(self) -> "Text":
        return replace(self, marks=np.zeros_like(self.marks))

    def plain_sentences(self, script: Script) -> list[list[str]]:
        words = self.bare().spelt(script)
        return [words[start:stop] for start, stop in pairwise([0, *self.line_lengths.cumsum().tolist()])]


def checked_lines(lines: Iterable[str]) -> Iterator[str]:
    if isinstance(lines, str):
        raise TypeError("expected a list of lines, not one string; put it in a list")
    for line in lines:
        if not isinstance(line, str):
            raise TypeError(f"every line must be a string, got {line!r:.60}")
        yield line


def in_pages(lines: Iterable[str]) -> Iterator[list[str]]:
    return in_batches(checked_lines(lines), len, PAGE_CHARACTERS)


class Page:
    """Some lines, read into `text`, and where in them each letter's marks belong."""

    def __init__(self, script: Script, lines: Sequence[str]) -> None:
        self._script = script
        self._line_ends = np.fromiter(map(len, lines), np.int64, len(lines)).cumsum() + np.arange(1, len(lines) + 1)
        self._codes = np.frombuffer("\n".join([*lines, ""]).encode("utf-32-le", "surrogatepass"), np.uint32)
        kinds, values, sources = self._decompose()

        # A base is a unit that later marks and fillers hang on. The first is a stand-in for what has none.
        bases = (kinds < Unit.FILLER).nonzero()[0]
        base_kinds = kinds[bases]
        marks = np.bitwise_or.reduceat(values * (kinds == Unit.MARK), bases)
        parts = np.bitwise_or.reduceat(values * (kinds == Unit.PART), bases)
        is_letter = base_kinds == Unit.LETTER
        continues = (base_kinds == np.roll(base_kinds, 1)) & (is_letter | (base_kinds == Unit.FOREIGN))
        kept = (is_letter | ((base_kinds != Unit.SPACE) & ~continues)).nonzero()[0]
        is_letter, units = is_letter[kept], bases[kept]
        firsts = (~continues[kept]).nonzero()[0]
        self._token_starts = sources[units[firsts]]
        self.text = Text(
            values[units] | parts[kept] * is_letter,
            marks[kept] * is_letter,
            np.diff(firsts, append=len(kept)),
            is_letter[firsts],
            np.diff(self._token_starts.searchsorted(self._line_ends), prepend=0),
        )
        spacing = (kinds <= Unit.FILLER).nonzero()[0]
        self._slots = sources[spacing[spacing.searchsorted(units) + 1]]
        """[N]: the character before which a letter's new marks go. Inside a ligature it is the letter's own."""
        self._has_room = self._slots > sources[units]

    def _decompose(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind, the value and the character of each unit, after a leading space."""
        present = np.bincount(self._codes, minlength=ord(" ") + 1) > 0
        present[ord(" ")] = True
        listed = [self._script.units(chr(code)) for code in present.nonzero()[0].tolist()]
        sizes = np.array(list(map(len, listed)))
        kinds, values = np.array([unit for units in listed for unit in units], np.int32).T
        characters = (present.cumsum() - 1)[np.concatenate([[ord(" ")], self._codes])]
        units = ranges(starts_of(sizes)[characters], sizes[characters])
        return kinds[units], values[units], np.arange(-1, len(self._codes)).repeat(sizes[characters])

    def added(self, marks: np.ndarray) -> np.ndarray:
        """[N]: those of `marks` that are new and can be written. A letter with a typed vowel takes no more."""
        typed = self.text.marks
        return (marks & ~typed) * (self._has_room & (typed & ~self._script.consonant_bits == 0))

    def write(self, marks: np.ndarray) -> list[str]:
        """The lines with `marks` [N] added."""
        written, moved = self._insert(marks)
        return [written[start : stop - 1] for start, stop in pairwise([0, *moved(self._line_ends).tolist()])]

    def word_spans(self, marks: np.ndarray) -> np.ndarray:
        """[words, 2]: where each word starts and ends in its line of `write`."""
        text, (_, moved) = self.text, self._insert(marks)
        spans = np.stack([moved(self._token_starts), moved(self._slots[text.is_last()])], 1)
        return (spans - np.concatenate([[0], moved(self._line_ends)])[text.lines, None])[text.is_word]

    def _insert(self, marks: np.ndarray) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
        """All the lines as one string, and a function from places in the old text to places in that."""
        symbols = np.array(list(map(ord, self._script.marks)), np.uint32)
        added = self.added(marks)
        marked = added.nonzero()[0]
        owners, bits = (added[marked, None] >> np.arange(len(symbols), dtype=np.int32) & 1).nonzero()
        slots = self._slots[marked[owners]]
        written = np.insert(self._codes, slots, symbols[bits]).tobytes().decode("utf-32-le", "surrogatepass")
        return written, lambda places: places + slots.searchsorted(places, "right")
