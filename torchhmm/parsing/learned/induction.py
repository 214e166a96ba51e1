"""A treebank's Markovised trees as derivations of a binarised grammar.

Each chain of unary rules becomes one step, from a top symbol to a bottom one. So nothing is left to close, and the
chart's rules are the steps themselves.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Step
from torchhmm.parsing.options import ParserOptions
from torchhmm.parsing.trees.markov import Node, Symbol, markovised
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.model_file import ModelFile, pack_strings

_START = Symbol("start", "", ())


class Production(NamedTuple):
    parent: Symbol
    children: tuple[Symbol, ...]
    """None for a tag, which covers any word."""
    labels: tuple[str, ...]


class TreebankGrammar:
    def __init__(self, options: ParserOptions, counts: dict[Production, int]) -> None:
        """The productions of tags come last."""
        self.options, self.counts = options, counts
        self.productions = list(counts)
        self.first_tag = sum(bool(own.children) for own in counts)
        self._steps = {production: index for index, production in enumerate(counts)}
        totals = Counter[Symbol]()
        for production, uses in counts.items():
            totals[production.parent] += uses
        numbers = {symbol: number for number, symbol in enumerate(totals)}
        self._chained = {symbol._replace(kind="phrase") for symbol in totals if symbol.kind == "top"}
        steps = [
            Step(
                numbers[parent],
                tuple(numbers[child] for child in children),
                None if children else "",
                math.log(uses / totals[parent]),
                labels,
            )
            for (parent, children, labels), uses in counts.items()
        ]
        self.binarised = Binarised(list(map(str, totals)), numbers[_START], steps)

    @classmethod
    def of(cls, trees: list[Tree], options: ParserOptions) -> tuple["TreebankGrammar", list[Derivation]]:
        listed = [_nodes(tree, options) for tree in trees]
        chained = {symbol for nodes in listed for symbol, children in nodes[1:] if _is_unary(children)}
        derived = [_productions(nodes, chained) for nodes in listed]
        seen = Counter(production for own in derived for production in own)
        grammar = cls(options, dict(sorted(seen.items(), key=lambda item: (not item[0].children, item[0]))))
        return grammar, [[grammar._steps[production] for production in own] for own in derived]

    @classmethod
    def from_file(cls, file: ModelFile, options: ParserOptions) -> "TreebankGrammar":
        symbols = [
            Symbol(_text(kind), _text(label), _texts(above), _texts(before))
            for kind, label, above, before in map(json.loads, file.strings("symbols"))
        ]
        labels = [_texts(own) for own in map(json.loads, file.strings("labels"))]
        table = file.array("productions", np.int32, None, 5)
        if (
            (table < (0, -1, -1, 0, 1)).any()
            or (table[:, :3] >= len(symbols)).any()
            or (table[:, 3] >= len(labels)).any()
        ):
            raise ValueError("its productions are out of range")
        counts = {
            Production(symbols[parent], tuple(symbols[child] for child in children if child >= 0), labels[opened]): uses
            for parent, *children, opened, uses in table.tolist()
        }
        if (
            len(counts) < len(table)
            or not all(map(_is_well_formed, counts))
            or list(counts) != sorted(counts, key=lambda own: (not own.children, own))
        ):
            raise ValueError("its productions are malformed")
        return cls(options, counts)

    def arrays(self) -> dict[str, np.ndarray]:
        symbols = {symbol: number for number, symbol in enumerate(dict.fromkeys(own.parent for own in self.counts))}
        labels = {own: number for number, own in enumerate(dict.fromkeys(own.labels for own in self.counts))}
        table = [
            [symbols[parent], *[*(symbols[child] for child in children), -1, -1][:2], labels[opened], uses]
            for (parent, children, opened), uses in self.counts.items()
        ]
        lists = {
            "symbols": pack_strings(list(map(json.dumps, symbols))),
            "labels": pack_strings(list(map(json.dumps, labels))),
        }
        return lists | {"productions": np.array(table, np.int32)}

    def derivation(self, tree: Tree) -> Derivation | None:
        """None if the tree needs a step that the treebank never had."""
        found = [
            self._steps.get(production, -1) for production in _productions(_nodes(tree, self.options), self._chained)
        ]
        return None if -1 in found else found


def _nodes(tree: Tree, options: ParserOptions) -> list[Node]:
    return markovised(tree, options.vertical, options.horizontal, mark_tags=True)


def _is_unary(children: tuple[Symbol | str, ...]) -> bool:
    return len(children) == 1 and isinstance(children[0], Symbol)


def _productions(nodes: Iterable[Node], chained: set[Symbol]) -> list[Production]:
    """`chained` has the symbols that get a top, because somewhere they begin a chain."""

    def top_of(symbol: Symbol) -> Symbol:
        return symbol._replace(kind="top") if symbol in chained else symbol

    found: list[Production] = []
    top: Symbol | None = _START
    chain: list[str] = []
    for symbol, children in nodes:
        if top is None and (symbol in chained or _is_unary(children)):
            top = symbol._replace(kind="top")
        if _is_unary(children):
            chain.append(symbol.label)
            continue
        if top is not None:
            found.append(Production(top, (symbol,), tuple(chain)))
        below = tuple(top_of(child) for child in children if isinstance(child, Symbol))
        found.append(Production(symbol, below, () if symbol.kind == "part" else (symbol.label,)))
        top, chain = None, []
    return found


def _is_well_formed(production: Production) -> bool:
    parent, children, labels = production
    if parent.kind in ("start", "top"):
        return len(children) == 1 and children[0].kind in ("phrase", "tag")
    is_sized = len(children) == (0 if parent.kind == "tag" else 2) and all(child.kind != "start" for child in children)
    return is_sized and labels == (() if parent.kind == "part" else (parent.label,))


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a label is not a string")
    return value


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(_text, values))
