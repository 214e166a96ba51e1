"""Fused twin of the costly parts of `spelling.Spelling`: the shapes of words, and their affixes and stems."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.text.cpu.pieces import PieceNumbers, Pieces, PieceTable
from torchhmm.text.values import Values, distinct_numbers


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


def shapes_of(words: list[str], shape_of_character: Callable[[str], str], most: int) -> Values[str]:
    """Grouped: the shapes of each word's characters, with each run written once, and then the first `most`."""
    pieces = Pieces.of(words)
    characters, places = distinct_numbers(pieces.codes.astype(np.int64), int(pieces.codes.max(initial=0)) + 1)
    shapes = Pieces.of([shape_of_character(chr(code)) for code in characters.tolist()]).codes[places]
    starts_run = np.ones(len(shapes) + 1, bool)
    starts_run[1:-1] = shapes[1:] != shapes[:-1]
    starts_run[pieces.starts] = True
    runs_before = np.concatenate([[0], starts_run.cumsum()])
    codes = shapes[starts_run[:-1]]
    # Read-only like all others, so that the kernel is compiled once.
    codes.flags.writeable = False
    collapsed = Pieces(codes=codes, starts=runs_before[pieces.starts], stops=runs_before[pieces.stops]).first(most)
    distinct, index = distinct_numbers(PieceTable(collapsed).firsts, len(words))
    return Values(collapsed.take(distinct).strings(), index)
