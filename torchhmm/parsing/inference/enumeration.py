"""Lists derivations lazily, best first, from each item's choices in order of merit.

A derivation is a sequence of choices in preorder. Each new one copies the start of an earlier one, takes the next
choice at one item, and the best at all later items (Lawler 1972). Cycles need no care if best choices never loop.
"""

import heapq
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import span_number
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.grammar.compiled import Compiled


class Choices(NamedTuple):
    scores: Sequence[float]
    """Falling: of the best derivation that begins with each choice."""
    expand: Callable[[int], tuple[int, Sequence[Hashable]]]
    """From a rank to its step and its child items."""


def best_first(root: Hashable, choices_of: Callable[[Any], Choices]) -> Iterator[tuple[float, Derivation]]:
    choices_of, order = cache(choices_of), count()
    if not len(choices_of(root).scores):
        return
    # The steps taken and the items still open are linked lists, which derivations share.
    heap: list[tuple[float, int, Any, Any, int]] = [(-choices_of(root).scores[0], next(order), None, (root, None), 0)]
    while heap:
        cost, _, taken, waiting, rank = heapq.heappop(heap)
        while waiting is not None:
            scores, expand = choices_of(waiting[0])
            if rank + 1 < len(scores):
                heapq.heappush(heap, (cost + (scores[rank] - scores[rank + 1]), next(order), taken, waiting, rank + 1))
            step, children = expand(rank)
            taken, waiting, rank = (step, taken), waiting[1], 0
            for child in reversed(children):
                waiting = (child, waiting)
        derivation = []
        while taken is not None:
            step, taken = taken
            derivation.append(step)
        yield -cost, derivation[::-1]


class ChartChoices:
    """The choices of (symbol, start, width) in the grammar's own steps, with unary and empty ones left in."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, steps = compiled, compiled.grammar.steps
        grouped: dict[int, list[tuple[int, ...]]] = {}
        # A missing child is one more symbol, which can only be empty.
        self._nothing = len(compiled.grammar.names)
        for index in compiled.usable:
            if steps[index].word is None:
                grouped.setdefault(steps[index].parent, []).append(
                    (index, *steps[index].children, self._nothing, self._nothing)[:3]
                )
        self._steps = {parent: np.array(own).T for parent, own in grouped.items()}
        self._rows = np.append(compiled.rows, len(compiled.owners))
        self._empty = np.array([*(compiled.empties.best.get(symbol, -np.inf) for symbol in range(self._nothing)), 0.0])

    def derivations(
        self, chart: ndarray, length: int, lexical: dict[tuple[int, int], tuple[int, float]]
    ) -> Iterator[tuple[float, Derivation]]:
        """`chart` [S, spans] is one sentence's max chart; `lexical` gives the step and score of (symbol, position)."""

        def best(symbols: ndarray, starts: Any, widths: ndarray) -> ndarray:
            """[symbols, widths]"""
            scores = np.repeat(self._empty[symbols, None], len(widths), 1)
            scores[:, widths > 0] = chart[self._rows[symbols, None], span_number(length, starts, widths)[widths > 0]]
            return scores

        def choices_of(item: tuple[int, int, int]) -> Choices:
            symbol, start, width = item
            (steps, lefts, rights), splits = self._steps.get(symbol, np.zeros((3, 0), np.int64)), np.arange(width + 1)
            table = (
                best(lefts, start, splits)
                + best(rights, start + splits, width - splits)
                + self._compiled.log_probs[steps, None]
            )
            word_step, word_score = lexical.get((symbol, start), (-1, -np.inf)) if width == 1 else (-1, -np.inf)
            scores = np.append(table, word_score)
            ranked = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > -np.inf)].tolist()

            def expand(rank: int) -> tuple[int, list[tuple[int, int, int]]]:
                index, split = divmod(ranked[rank], width + 1)
                if index == len(steps):
                    return word_step, []
                parts = (int(lefts[index]), start, split), (int(rights[index]), start + split, width - split)
                return int(steps[index]), [part for part in parts if part[0] != self._nothing]

            return Choices(scores[ranked].tolist(), expand)

        return best_first((self._compiled.grammar.start, 0, length), choices_of)
