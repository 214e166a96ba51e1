"""A grammar whose steps have at most two children, and whose derivations are those of the original, one for one.

Its symbols are numbers. Its rules are called *steps*, to tell them from the original's rules and from the chart's.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from torchhmm.parsing.grammar.rules import Item, Rule, Terminal, fresh_name
from torchhmm.parsing.trees.tree import Tree
from torchhmm.text.numbering import numbers_of

Derivation = list[int]
"""The numbers of a tree's steps, in preorder."""
Wrapping = tuple[Derivation, Derivation]
"""The steps that come before a subtree's, in preorder, and those that come after them."""


class Step(NamedTuple):
    parent: int
    children: tuple[int, ...]
    word: str | None
    """Set for a step that covers a word, which then has no children."""
    log_prob: float
    labels: tuple[str, ...]
    """The brackets that it opens, outermost first. With none, its children go to the bracket above."""
    rule: int = -1
    """The original rule that it begins; -1 for none."""


class Binarised(NamedTuple):
    names: list[str]
    """Of the symbols."""
    start: int
    steps: list[Step]

    @classmethod
    def of(cls, rules: Sequence[Rule], probabilities: Sequence[float], start: str) -> "Binarised":
        """Rules of probability 0 are left out."""
        items = (item for rule in rules for item in (rule.lhs, *rule.rhs))
        names = [item for item in dict.fromkeys([start, *items]) if isinstance(item, str)]
        binariser = _Binariser(names)
        for index, (rule, prob) in enumerate(zip(rules, probabilities, strict=True)):
            binariser.add_rule(index, rule, prob)
        return cls(names=binariser.names, start=0, steps=binariser.steps)

    def tree(self, derivation: Iterable[int], words: Sequence[str]) -> Tree:
        """The tree in the original's labels."""
        remaining_words = iter(words)
        holder = Tree("")
        # For each step still to come, the node to which it adds.
        waiting = [holder]
        for index in derivation:
            step = self.steps[index]
            node = waiting.pop()
            for label in step.labels:
                child = Tree(label)
                node.children.append(child)
                node = child
            if step.word is not None:
                node.children.append(next(remaining_words))
            waiting += [node] * len(step.children)
        (tree,) = holder.children
        assert isinstance(tree, Tree)
        return tree


def finishing_symbols(steps: Sequence[Step]) -> set[int]:
    """The symbols that have a finished derivation made of these steps alone."""
    users: defaultdict[int, list[int]] = defaultdict(list)
    for index, step in enumerate(steps):
        for child in step.children:
            users[child].append(index)
    unfinished_children = [len(step.children) for step in steps]

    finished = set()
    ready = [step.parent for step in steps if not step.children]
    while ready:
        symbol = ready.pop()
        if symbol in finished:
            continue
        finished.add(symbol)
        for index in users[symbol]:
            unfinished_children[index] -= 1
            if unfinished_children[index] == 0:
                ready.append(steps[index].parent)
    return finished


class _Binariser:
    """Adds a helper symbol for each word inside a longer rule, and for each end of a long rule. Rules share them."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.steps: list[Step] = []
        self._taken_names = set(names)
        # A symbol is looked up by its name, and a helper by the terminal or the pair of symbols that it stands for.
        self._symbols: dict[Hashable, int] = numbers_of(names)

    def add_rule(self, index: int, rule: Rule, prob: float) -> None:
        if len(rule.rhs) == 1 and isinstance(rule.rhs[0], Terminal):
            word = rule.rhs[0].word
            children = []
        else:
            word = None
            children = [self._symbol_for(item) for item in rule.rhs]
        while len(children) > 2:
            last_pair = tuple(children[-2:])
            children[-2:] = [self._helper(last_pair, rule.lhs, children=last_pair, word=None)]
        if prob > 0:
            step = Step(
                parent=self._symbols[rule.lhs],
                children=tuple(children),
                word=word,
                log_prob=math.log(prob),
                labels=(rule.lhs,),
                rule=index,
            )
            self.steps.append(step)

    def _symbol_for(self, item: Item) -> int:
        if isinstance(item, Terminal):
            return self._helper(item, "WORD", children=(), word=item.word)
        return self._symbols[item]

    def _helper(self, key: Hashable, stem: str, *, children: tuple[int, ...], word: str | None) -> int:
        if key not in self._symbols:
            symbol = len(self.names)
            self._symbols[key] = symbol
            self.names.append(fresh_name(f"{stem}_{symbol}", self._taken_names))
            self.steps.append(Step(parent=symbol, children=children, word=word, log_prob=0.0, labels=()))
        return self._symbols[key]
