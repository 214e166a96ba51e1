"""A grammar whose steps have at most two children, and whose derivations are those of the original, one for one."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchhmm.parsing.grammar.grammar import Grammar, fresh_name
from torchhmm.parsing.grammar.rules import Terminal
from torchhmm.parsing.trees.tree import Tree

Derivation = list[int]
"""Steps in preorder."""


class Step(NamedTuple):
    parent: int
    children: tuple[int, ...]
    word: str | None
    """Set for a step that covers a word, which then has no children."""
    log_prob: float
    labels: tuple[str, ...]
    """The brackets that it opens, outermost first. With none, its children go to the bracket above."""
    rule: int = -1
    """The original rule that it begins."""


class Binarised(NamedTuple):
    names: list[str]
    start: int
    steps: list[Step]

    @classmethod
    def of(cls, grammar: Grammar) -> "Binarised":
        mentioned = (item for rule in grammar.rules for item in (rule.lhs, *rule.rhs) if isinstance(item, str))
        names = list(dict.fromkeys([grammar.start, *mentioned]))
        numbers: dict[object, int] = {name: number for number, name in enumerate(names)}
        taken, steps = set(names), list[Step]()

        def helper(key: object, name: str, children: tuple[int, ...], word: str | None) -> int:
            """The symbol for a word inside a longer rule, or for the end of a long rule. Rules share them."""
            if key not in numbers:
                numbers[key] = len(names)
                names.append(fresh_name(f"{name}_{len(names)}", taken))
                steps.append(Step(numbers[key], children, word, 0.0, ()))
            return numbers[key]

        for index, ((lhs, rhs, _), prob) in enumerate(zip(grammar.rules, grammar.probabilities, strict=True)):
            word = rhs[0].word if len(rhs) == 1 and isinstance(rhs[0], Terminal) else None
            children = [
                helper(item, "WORD", (), item.word) if isinstance(item, Terminal) else numbers[item]
                for item in (rhs if word is None else ())
            ]
            while len(children) > 2:
                children[-2:] = [helper(pair := tuple(children[-2:]), lhs, pair, None)]
            if prob > 0:
                steps.append(Step(numbers[lhs], tuple(children), word, math.log(prob), (lhs,), index))
        return cls(names, 0, steps)

    def tree(self, derivation: Iterable[int], words: Sequence[str]) -> Tree:
        top, remaining = Tree(""), iter(words)
        waiting = [top]
        for index in derivation:
            step, holder = self.steps[index], waiting.pop()
            for label in step.labels:
                holder.children.append(holder := Tree(label))
            if step.word is not None:
                holder.children.append(next(remaining))
            waiting += [holder] * len(step.children)
        (tree,) = top.children
        assert isinstance(tree, Tree)
        return tree

    def symbols_where(self, steps: Iterable[Step]) -> set[int]:
        """Those that have a finished derivation made of these steps alone."""
        waiting_for: dict[int, list[list[int]]] = {}
        found, ready = set[int](), []
        for step in steps:
            missing = [len(step.children), step.parent]
            for child in step.children:
                waiting_for.setdefault(child, []).append(missing)
            ready += [step.parent] * (not step.children)
        while ready:
            if (symbol := ready.pop()) not in found:
                found.add(symbol)
                for missing in waiting_for.get(symbol, ()):
                    missing[0] -= 1
                    ready += [missing[1]] * (missing[0] == 0)
        return found
