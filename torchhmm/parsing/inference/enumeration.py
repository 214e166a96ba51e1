"""Lists derivations lazily, best first.

An *item* is something still to be derived, such as a symbol over a span. Its *choices* are the steps that can begin it,
ranked by the best derivation that each allows. A derivation is then a sequence of choices in preorder. Each new one
copies the start of an earlier one, takes the next choice at one item, and the best at all later items (Lawler 1972).
Cycles need no care if best choices never loop.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from itertools import count
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import span_number
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.grammar.compiled import Compiled, WordSteps

Item = TypeVar("Item", bound=Hashable)

# Stacks as linked lists of (top, rest), so that derivations can share them.
_Steps = tuple[int, "_Steps"] | None
_Items = tuple[Item, "_Items[Item]"] | None

_ChartItem = tuple[int, int, int]
"""A symbol, a start and a width, which may be 0."""

_NO_STEPS = np.zeros((3, 0), np.int64)
_NO_WORD_STEP = (-1, -np.inf)


class Choices(NamedTuple, Generic[Item]):
    scores: Sequence[float]
    """Falling: that of the best derivation that begins with each choice."""
    expand: Callable[[int], tuple[int, Sequence[Item]]]
    """From a choice's rank to its step and its child items."""


def best_first(root: Item, choices_of: Callable[[Item], Choices[Item]]) -> Iterator[tuple[float, Derivation]]:
    """Every derivation of `root`, after its score."""
    choices_of = cache(choices_of)
    root_scores = choices_of(root).scores
    if not root_scores:
        return
    # An entry has the cost of its best completion, a number that breaks ties, the steps taken, the items waiting,
    # and the rank of the choice to take at the first of those.
    order = count()
    heap: list[tuple[float, int, _Steps, _Items[Item], int]] = [(-root_scores[0], next(order), None, (root, None), 0)]
    while heap:
        cost, _, taken, waiting, rank = heapq.heappop(heap)
        while waiting is not None:
            item, later_items = waiting
            choices = choices_of(item)
            if rank + 1 < len(choices.scores):
                loss = choices.scores[rank] - choices.scores[rank + 1]
                heapq.heappush(heap, (cost + loss, next(order), taken, waiting, rank + 1))
            step, children = choices.expand(rank)
            taken = (step, taken)
            waiting = later_items
            for child in reversed(children):
                waiting = (child, waiting)
            rank = 0
        yield -cost, _in_order(taken)


def _in_order(taken: _Steps) -> Derivation:
    latest_first = []
    while taken is not None:
        step, taken = taken
        latest_first.append(step)
    return latest_first[::-1]


class ChartChoices:
    """The choices of a symbol over a span, in the grammar's steps, with the unary and empty ones left in."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        # Every step is given two children. A missing one is an extra symbol, which can only be empty.
        self._missing = len(compiled.grammar.names)
        self._rows = np.append(compiled.rows, compiled.spare_row)
        empty_scores = [compiled.empties.best.get(symbol, -np.inf) for symbol in range(self._missing)]
        self._empty_scores = np.array([*empty_scores, 0.0])

        by_parent = defaultdict(list)
        for index in compiled.usable:
            step = compiled.grammar.steps[index]
            if step.word is None:
                left, right = (*step.children, self._missing, self._missing)[:2]
                by_parent[step.parent].append((index, left, right))
        # For each parent, [3, n]: its steps, their left children and their right children.
        self._steps = {parent: np.array(triples).T for parent, triples in by_parent.items()}

    def derivations(self, chart: ndarray, length: int, word_steps: WordSteps) -> Iterator[tuple[float, Derivation]]:
        """Those of a sentence of `length` words, whose max chart is `chart` [S, spans], each after its score."""
        root = (self._compiled.grammar.start, 0, length)
        return best_first(root, partial(self._choices_of, chart, length, word_steps))

    def _choices_of(self, chart: ndarray, length: int, word_steps: WordSteps, item: _ChartItem) -> Choices[_ChartItem]:
        """One for each step with each width of its left child, and a last one for covering a word."""
        symbol, start, width = item
        steps, lefts, rights = self._steps.get(symbol, _NO_STEPS)
        left_widths = np.arange(width + 1)
        left_scores = self._best_scores(chart, length, lefts, np.full(width + 1, start), left_widths)
        right_scores = self._best_scores(chart, length, rights, start + left_widths, width - left_widths)
        step_scores = left_scores + right_scores + self._compiled.log_probs[steps, None]
        word_step, word_score = word_steps.get((symbol, start), _NO_WORD_STEP) if width == 1 else _NO_WORD_STEP

        scores = np.append(step_scores, word_score)
        possible_count = np.count_nonzero(scores > -np.inf)
        ranked = np.argsort(-scores, kind="stable")[:possible_count].tolist()

        def expand(rank: int) -> tuple[int, list[_ChartItem]]:
            index, left_width = divmod(ranked[rank], width + 1)
            if index == len(steps):
                return word_step, []
            children = []
            if lefts[index] != self._missing:
                children.append((int(lefts[index]), start, left_width))
            if rights[index] != self._missing:
                children.append((int(rights[index]), start + left_width, width - left_width))
            return int(steps[index]), children

        return Choices(scores=scores[ranked].tolist(), expand=expand)

    def _best_scores(self, chart: ndarray, length: int, symbols: ndarray, starts: ndarray, widths: ndarray) -> ndarray:
        """[symbols, spans]: the best derivation of each symbol over each of some spans, which may be empty."""
        scores = np.repeat(self._empty_scores[symbols, None], len(widths), 1)
        has_words = widths > 0
        spans = span_number(length, starts, widths)[has_words]
        scores[:, has_words] = chart[self._rows[symbols, None], spans]
        return scores
