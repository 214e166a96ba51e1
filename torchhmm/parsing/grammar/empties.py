"""The derivations of the empty string: their best, their total probability, their number and their expected steps."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy import ndarray

from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Step, finishing_symbols
from torchhmm.parsing.grammar.closure import INFINITE, Count, check_count_size, diverges
from torchhmm.storage.errors import InputError
from torchhmm.text.numbering import numbers_of

MAX_NULLABLE = 4096
_NEWTON_STEPS = 100


class Empties:
    def __init__(self, grammar: Binarised, usable: list[int]) -> None:
        """`usable` has the steps whose children can all be finished."""
        self._names = grammar.names
        wordless = {index: grammar.steps[index] for index in usable if grammar.steps[index].word is None}
        self.symbols = finishing_symbols(list(wordless.values()))
        """Those that can be empty."""
        if len(self.symbols) > MAX_NULLABLE:
            raise InputError(
                f"{len(self.symbols):,} symbols can be empty, over the limit of {MAX_NULLABLE:,}; use fewer empty rules"
            )
        self._steps = {index: step for index, step in wordless.items() if self.symbols.issuperset(step.children)}
        # Each symbol's place in the systems of equations, and the steps that have it as a child.
        self._places = numbers_of(sorted(self.symbols))
        self._users: defaultdict[int, list[int]] = defaultdict(list)
        for index, step in self._steps.items():
            for child in set(step.children):
                self._users[child].append(index)
        self.best, self._best_steps = self._find_best()

    def best_derivation(self, symbol: int) -> Derivation:
        derivation = []
        waiting = [symbol]
        while waiting:
            index = self._best_steps[waiting.pop()]
            derivation.append(index)
            waiting += reversed(self._steps[index].children)
        return derivation

    @cached_property
    def log_totals(self) -> dict[int, float]:
        """The log of each symbol's probability of being empty.

        Newton's method from zero rises to the least solution (Etessami and Yannakakis 2009). It works on the ratio of
        each total to the symbol's best derivation, so that none underflows.
        """
        ratios = np.zeros(len(self._places))
        for _ in range(_NEWTON_STEPS):
            expanded, jacobian = self._expand(ratios)
            if (np.abs(expanded - ratios) <= 1e-15 * expanded).all() and ratios.all():
                break
            try:
                ratios = ratios + np.linalg.solve(np.eye(len(ratios)) - jacobian, expanded - ratios)
            except np.linalg.LinAlgError:
                break

        # A true total is a fixed point, and is at least the best derivation.
        expanded, _ = self._expand(ratios)
        is_solved = (ratios > 0.5) & np.isclose(expanded, ratios, rtol=1e-9)
        for symbol, place in self._places.items():
            if not is_solved[place]:
                raise diverges(self._names[symbol])
        return {symbol: self.best[symbol] + math.log(ratios[place]) for symbol, place in self._places.items()}

    @cached_property
    def counts(self) -> dict[int, Count]:
        """Each symbol's number of empty derivations, which is `INFINITE` if it reaches a cycle."""
        uncounted_steps = Counter(step.parent for step in self._steps.values())
        subtotals: defaultdict[int, int] = defaultdict(int)
        finite: dict[int, int] = {}
        ready = [step for step in self._steps.values() if not step.children]
        while ready:
            step = ready.pop()
            subtotals[step.parent] += math.prod(finite[child] for child in step.children)
            check_count_size(subtotals[step.parent])
            uncounted_steps[step.parent] -= 1
            if uncounted_steps[step.parent] == 0:
                finite[step.parent] = subtotals[step.parent]
                users = (self._steps[index] for index in self._users[step.parent])
                ready += (user for user in users if all(child in finite for child in user.children))
        return {symbol: finite.get(symbol, INFINITE) for symbol in self.symbols}

    def expected_steps(self, starts: Mapping[int, float]) -> dict[int, float]:
        """Each step's expected uses, given how often each symbol is expected to start an empty derivation."""
        places = self._places
        shares = {index: _share_of(step, self.log_totals) for index, step in self._steps.items()}
        # A symbol is visited as often as it starts a derivation, or is a child of a step that is taken.
        system = np.eye(len(places))
        for index, step in self._steps.items():
            for child in step.children:
                system[places[child], places[step.parent]] -= shares[index]
        visits = np.linalg.solve(system, np.array([starts.get(symbol, 0.0) for symbol in places])).clip(0)
        return {index: visits[places[step.parent]] * shares[index] for index, step in self._steps.items()}

    def _find_best(self) -> tuple[dict[int, float], dict[int, int]]:
        """The score and the first step of each symbol's best derivation, by Knuth's form of Dijkstra's algorithm."""
        scores: dict[int, float] = {}
        first_steps = {}
        heap = [(-step.log_prob, index) for index, step in self._steps.items() if not step.children]
        heapq.heapify(heap)
        while heap:
            cost, index = heapq.heappop(heap)
            symbol = self._steps[index].parent
            if symbol in scores:
                continue
            scores[symbol] = -cost
            first_steps[symbol] = index
            for user in self._users[symbol]:
                step = self._steps[user]
                if all(child in scores for child in step.children):
                    user_cost = -step.log_prob - sum(scores[child] for child in step.children)
                    heapq.heappush(heap, (user_cost, user))
        return scores, first_steps

    def _expand(self, ratios: ndarray) -> tuple[ndarray, ndarray]:
        """The ratios after one more step, and their Jacobian."""
        expanded = np.zeros_like(ratios)
        jacobian = np.zeros((len(ratios), len(ratios)))
        for step in self._steps.values():
            weight = _share_of(step, self.best)
            parent = self._places[step.parent]
            children = [self._places[child] for child in step.children]
            expanded[parent] += weight * ratios[children].prod()
            if len(children) == 1:
                jacobian[parent, children[0]] += weight
            elif len(children) == 2:
                left, right = children
                jacobian[parent, left] += weight * ratios[right]
                jacobian[parent, right] += weight * ratios[left]
        return expanded, jacobian


def _share_of(step: Step, scores: Mapping[int, float]) -> float:
    """The probability of a step with its children, over that of its parent, given the symbols' log scores."""
    return math.exp(step.log_prob + sum(scores[child] for child in step.children) - scores[step.parent])
