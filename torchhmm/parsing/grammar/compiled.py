"""Turns a binarised grammar into chart rules, and chart results back into its steps.

The chart takes at most one unary rule over a span, so `Chains` sums up beforehand the links that keep to one span. A
symbol can then have two rows in the chart. Its *bottom* has its binary steps and its words. Its *top*, if it has links,
has one unary rule for each bottom that it reaches, which stands for all the chains between the two.
"""

from functools import cache

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import span_number
from torchhmm.ops.chart.types import ChartRules
from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Wrapping, finishing_symbols
from torchhmm.parsing.grammar.chains import Chains
from torchhmm.parsing.grammar.empties import Empties

WordSteps = dict[tuple[int, int], tuple[int, float]]
"""For one sentence, from a symbol and a position to the step by which it covers that word, and the log score."""


class Compiled:
    def __init__(self, grammar: Binarised) -> None:
        steps = grammar.steps
        self.grammar = grammar
        self.log_probs = np.array([step.log_prob for step in steps], np.float64)
        """Of each step."""

        finishing = finishing_symbols(steps)
        self.usable = [index for index, step in enumerate(steps) if finishing.issuperset(step.children)]
        """The steps whose children can all be finished."""
        self.lexical = [index for index in self.usable if steps[index].word is not None]
        """The steps that cover a word."""
        self.empties = Empties(grammar, self.usable)
        nonempty = self._nonempty_symbols()
        self.chains = Chains(grammar, self.usable, self.empties, nonempty)
        self.binary = self._binary_steps(nonempty)
        """The step of each binary chart rule."""

        bottoms = sorted({steps[index].parent for index in [*self.binary.tolist(), *self.lexical]})
        self.row_symbols = np.array([*bottoms, *self.chains.tops], np.int64)
        """The symbol of each row of the chart."""
        self.spare_row = len(self.row_symbols)
        """One more row, which stays empty, for the symbols that have none."""
        self.bottom_rows = np.full(len(grammar.names), self.spare_row)
        self.bottom_rows[bottoms] = np.arange(len(bottoms))
        self.rows = self.bottom_rows.copy()
        """The row with all of a symbol's derivations: its top if it has one, and otherwise its bottom."""
        self.rows[self.chains.tops] = np.arange(len(bottoms), self.spare_row)

        has_bottom = self.bottom_rows[self.chains.symbols] != self.spare_row
        self.unary_cells = np.nonzero((self.chains.best > -np.inf) & has_bottom)
        """For each unary chart rule, its row and its column in the tables of `chains`."""
        self.rules = self._chart_rules()
        self.wrapping = cache(self._wrapping)

    def derivation(self, choices: ndarray, word_steps: WordSteps, length: int) -> Derivation:
        """The steps of a sentence of `length` words, from its part of `Derivations.choices`."""
        derivation: Derivation = []
        # Spans as (start, width), and between them the steps that end a chain once the span below it is done.
        waiting: list[tuple[int, int] | Derivation] = [(0, length)]
        while waiting:
            item = waiting.pop()
            if isinstance(item, list):
                derivation += item
                continue
            start, width = item
            row, unary, binary, left_width = choices[span_number(length, start, width)].tolist()
            if unary >= 0:
                before, after = self.wrapping(unary)
                derivation += before
                waiting.append(after)
                row = self.rules.unary[unary, 1]
            if binary >= 0:
                derivation.append(int(self.binary[binary]))
                waiting += [(start + left_width, width - left_width), (start, left_width)]
            else:
                step, _ = word_steps[int(self.row_symbols[row]), start]
                derivation.append(step)
        return derivation

    def _nonempty_symbols(self) -> set[int]:
        """The symbols that can cover words. A step can if any one child can, so each child is tried alone."""
        steps = self.grammar.steps
        reduced = [steps[index] for index in self.lexical]
        for index in self.usable:
            reduced += (steps[index]._replace(children=(child,)) for child in steps[index].children)
        return finishing_symbols(reduced)

    def _binary_steps(self, nonempty: set[int]) -> ndarray:
        """The steps with two children that can both cover words, sorted by parent."""
        steps = self.grammar.steps
        with_two = [index for index in self.usable if len(steps[index].children) == 2]
        binary = [index for index in with_two if nonempty.issuperset(steps[index].children)]
        return np.array(sorted(binary, key=lambda index: steps[index].parent), np.int64)

    def _chart_rules(self) -> ChartRules:
        binary_steps = [self.grammar.steps[index] for index in self.binary.tolist()]
        parents = np.array([step.parent for step in binary_steps], np.int64)
        children = np.array([step.children for step in binary_steps], np.int64).reshape(-1, 2)
        tops, bottoms = (self.chains.symbols[places] for places in self.unary_cells)
        return ChartRules(
            symbols=self.spare_row + 1,
            start=int(self.rows[self.grammar.start]),
            binary=np.column_stack([self.bottom_rows[parents], self.rows[children]]),
            unary=np.column_stack([self.rows[tops], self.bottom_rows[bottoms]]),
        )

    def _wrapping(self, rule: int) -> Wrapping:
        """The steps of the best chain behind a unary chart rule."""
        top_places, bottom_places = self.unary_cells
        return self.chains.best_wrapping(int(top_places[rule]), int(bottom_places[rule]))
