"""Fused twin of the costly parts of `spelling.Spelling`: the shapes, casings, affixes and stems of words."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.text.cpu.pieces import PieceNumbers, Pieces, PieceTable
from torchhmm.text.values import Values, distinct_numbers

# The one letter whose lower case depends on its neighbours.
_CAPITAL_SIGMA = "Σ"


class Twins:
    """Keeps the twin of each mapping that it is shown. The mappings must not change."""

    def __init__(self) -> None:
        self._twins: dict[int, PieceNumbers] = {}

    def of(self, numbers: Mapping[str, int]) -> PieceNumbers:
        # A twin holds on to its mapping, so no other can take that id.
        if id(numbers) not in self._twins:
            self._twins[id(numbers)] = PieceNumbers(numbers)
        return self._twins[id(numbers)]


class JoinedPieces(NamedTuple):
    """A value for each word, which can only be looked up: its head, followed by its tail if there are any."""

    twins: Twins
    heads: Pieces
    tails: Pieces | None = None

    def look_up(self, numbers: Mapping[str, int], missing: int) -> ndarray:
        return self.twins.of(numbers).look_up(self.heads, self.tails, missing)


class Letters:
    """The characters of n words. What depends on a character alone is worked out once for each distinct one."""

    def __init__(self, words: list[str]) -> None:
        self._words = words
        self.pieces = Pieces.of(words)
        codes = self.pieces.codes
        distinct_codes, self._places = distinct_numbers(codes.astype(np.int64), int(codes.max(initial=0)) + 1)
        self._characters = list(map(chr, distinct_codes.tolist()))

    def shapes(self, shape_of_character: Callable[[str], str], most: int) -> Values[str]:
        """Grouped: the shapes of each word's characters, with each run written once, and then the first `most`."""
        pieces = self.pieces
        shapes = Pieces.of(list(map(shape_of_character, self._characters))).codes[self._places]
        starts_run = np.ones(len(shapes) + 1, bool)
        starts_run[1:-1] = shapes[1:] != shapes[:-1]
        starts_run[pieces.starts] = True
        runs_before = np.concatenate([[0], starts_run.cumsum()])
        codes = _read_only(shapes[starts_run[:-1]])
        collapsed = Pieces(codes=codes, starts=runs_before[pieces.starts], stops=runs_before[pieces.stops]).first(most)
        distinct, index = distinct_numbers(PieceTable(collapsed).firsts, len(self._words))
        return Values(collapsed.take(distinct).strings(), index)

    def recased(self, recase: Callable[[str], str]) -> Pieces:
        """Each word after `recase`, which is `str.lower`, `str.upper` or `str.capitalize`."""
        pieces = self.pieces
        initials = list(map(recase, self._characters))
        others = [recase("a" + character)[1:] for character in self._characters]
        codes = _first_codes(others)[self._places]
        initial_positions = pieces.starts[pieces.starts < pieces.stops]
        codes[initial_positions] = _first_codes(initials)[self._places[initial_positions]]

        # Some letters, such as ß, become several. Python recases their words, which go after all the others.
        is_irregular = [
            len(initial) > 1 or len(other) > 1 or character == _CAPITAL_SIGMA
            for character, initial, other in zip(self._characters, initials, others, strict=True)
        ]
        irregular_words = self._words_with(np.array(is_irregular, bool))
        redone = Pieces.of([recase(self._words[word]) for word in irregular_words.tolist()])
        starts = pieces.starts.copy()
        stops = pieces.stops.copy()
        starts[irregular_words] = redone.starts + len(codes)
        stops[irregular_words] = redone.stops + len(codes)
        return Pieces(codes=_read_only(np.concatenate([codes, redone.codes])), starts=starts, stops=stops)

    def _words_with(self, is_wanted: ndarray) -> ndarray:
        """The numbers of the words that have a wanted character. `is_wanted` has a flag for each distinct one."""
        positions = np.flatnonzero(is_wanted[self._places])
        return np.unique(self.pieces.stops.searchsorted(positions, "right"))


def _first_codes(strings: list[str]) -> ndarray:
    return np.array([ord(string[0]) for string in strings], np.uint32)


def _read_only(codes: ndarray) -> ndarray:
    """All code points are read-only, so that the kernel is compiled once."""
    codes.flags.writeable = False
    return codes
