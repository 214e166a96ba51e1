"""A treebank's Markovised trees as derivations of a binarised grammar.

Each chain of unary rules becomes one step, from a symbol of the kind "top" to the phrase or tag at the chain's bottom.
So nothing is left to close, and the chart's rules are the steps themselves.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Step
from torchhmm.parsing.options import ParserOptions
from torchhmm.parsing.trees.markov import Node, Symbol, markovised
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.text.numbering import Numbering, numbers_of

_START = Symbol(kind="start", label="", ancestors=())
_NO_CHILD = -1


class Production(NamedTuple):
    """A step, with its symbols in place of their numbers."""

    parent: Symbol
    children: tuple[Symbol, ...]
    """Empty for a tag, which covers any word."""
    labels: tuple[str, ...]
    """The brackets that it opens."""


class TreebankGrammar:
    def __init__(self, options: ParserOptions, counts: dict[Production, int]) -> None:
        """`counts` has each production's uses, in the order of the steps. The productions of tags come last."""
        self.options = options
        self.counts = counts
        self.tag_productions = [production for production in counts if not production.children]
        self.first_tag = len(counts) - len(self.tag_productions)
        """The step of the first of `tag_productions`, and so the number of the other steps."""
        self.binarised = _binarised(counts)
        self._steps = numbers_of(counts)
        tops = {production.parent for production in counts if production.parent.kind == "top"}
        self._chain_starters = {top._replace(kind="phrase") for top in tops}

    @classmethod
    def of(cls, trees: list[Tree], options: ParserOptions) -> tuple["TreebankGrammar", list[Derivation]]:
        """The grammar of some cleaned trees, and the derivation of each."""
        node_lists = [_nodes(tree, options) for tree in trees]
        # The root needs no top, because its chain begins at the start symbol.
        below_roots = chain.from_iterable(nodes[1:] for nodes in node_lists)
        chain_starters = {symbol for symbol, children in below_roots if _is_unary(children)}
        production_lists = [_productions(nodes, chain_starters) for nodes in node_lists]
        counts = Counter(chain.from_iterable(production_lists))
        grammar = cls(options, {production: counts[production] for production in _in_step_order(counts)})
        derivations = [[grammar._steps[production] for production in listed] for listed in production_lists]
        return grammar, derivations

    @classmethod
    def from_file(cls, file: ModelFile, options: ParserOptions) -> "TreebankGrammar":
        symbols = [_read_symbol(json.loads(text)) for text in file.strings("symbols")]
        label_lists = [_read_labels(json.loads(text)) for text in file.strings("labels")]
        table = file.array("productions", np.int32, None, 5)
        lowest = (0, _NO_CHILD, _NO_CHILD, 0, 1)
        highest = (len(symbols) - 1, len(symbols) - 1, len(symbols) - 1, len(label_lists) - 1, math.inf)
        if (table < lowest).any() or (table > highest).any():
            raise ValueError("its productions are out of range")

        counts = {}
        for parent, left, right, labels, uses in table.tolist():
            children = tuple(symbols[child] for child in (left, right) if child != _NO_CHILD)
            counts[Production(parent=symbols[parent], children=children, labels=label_lists[labels])] = uses
        has_repeats = len(counts) < len(table)
        if has_repeats or not all(map(_is_well_formed, counts)) or list(counts) != _in_step_order(counts):
            raise ValueError("its productions are malformed")
        return cls(options, counts)

    def arrays(self) -> dict[str, np.ndarray]:
        """A row of "productions" has the numbers of a parent, two children and a list of labels, and then a count."""
        symbols = Numbering(production.parent for production in self.counts)
        label_lists = Numbering(production.labels for production in self.counts)
        table = []
        for production, uses in self.counts.items():
            left, right = [*map(symbols.number, production.children), _NO_CHILD, _NO_CHILD][:2]
            table.append([symbols.number(production.parent), left, right, label_lists.number(production.labels), uses])
        return {
            "symbols": pack_strings(list(map(json.dumps, symbols.values()))),
            "labels": pack_strings(list(map(json.dumps, label_lists.values()))),
            "productions": np.array(table, np.int32),
        }

    def derivation(self, tree: Tree) -> Derivation | None:
        """That of a cleaned tree; None if it needs a step that the treebank never had."""
        productions = _productions(_nodes(tree, self.options), self._chain_starters)
        try:
            return [self._steps[production] for production in productions]
        except KeyError:
            return None


def _binarised(counts: dict[Production, int]) -> Binarised:
    totals: Counter[Symbol] = Counter()
    for production, uses in counts.items():
        totals[production.parent] += uses
    numbers = numbers_of(totals)
    steps = [
        Step(
            parent=numbers[production.parent],
            children=tuple(numbers[child] for child in production.children),
            # A tag covers a word, and the lexicon says which.
            word=None if production.children else "",
            log_prob=math.log(uses / totals[production.parent]),
            labels=production.labels,
        )
        for production, uses in counts.items()
    ]
    return Binarised(names=list(map(str, totals)), start=numbers[_START], steps=steps)


def _in_step_order(productions: Iterable[Production]) -> list[Production]:
    return sorted(productions, key=lambda production: (not production.children, production))


def _nodes(tree: Tree, options: ParserOptions) -> list[Node]:
    return markovised(tree, options.vertical, options.horizontal, mark_tags=True)


def _is_unary(children: tuple[Symbol | str, ...]) -> bool:
    return len(children) == 1 and isinstance(children[0], Symbol)


def _productions(nodes: Iterable[Node], chain_starters: set[Symbol]) -> list[Production]:
    """A tree's productions in preorder. The `chain_starters` begin a chain somewhere, and so get a top everywhere."""

    def as_child(symbol: Symbol) -> Symbol:
        return symbol._replace(kind="top") if symbol in chain_starters else symbol

    productions = []
    # The top of the chain that is being followed down, if there is one, and the labels passed so far.
    top: Symbol | None = _START
    chain_labels: list[str] = []
    for symbol, children in nodes:
        is_unary = _is_unary(children)
        if top is None and (is_unary or symbol in chain_starters):
            top = symbol._replace(kind="top")
        if is_unary:
            chain_labels.append(symbol.label)
            continue
        if top is not None:
            productions.append(Production(parent=top, children=(symbol,), labels=tuple(chain_labels)))
        child_symbols = tuple(as_child(child) for child in children if isinstance(child, Symbol))
        productions.append(Production(parent=symbol, children=child_symbols, labels=_labels_of(symbol)))
        top = None
        chain_labels = []
    return productions


def _labels_of(symbol: Symbol) -> tuple[str, ...]:
    """The brackets that a phrase, a tag or a part opens."""
    return () if symbol.kind == "part" else (symbol.label,)


def _is_well_formed(production: Production) -> bool:
    parent = production.parent
    child_kinds = [child.kind for child in production.children]
    if parent.kind in ("start", "top"):
        return child_kinds in (["phrase"], ["tag"])
    child_count = 0 if parent.kind == "tag" else 2
    return len(child_kinds) == child_count and "start" not in child_kinds and production.labels == _labels_of(parent)


def _read_symbol(fields: Any) -> Symbol:
    kind, label, ancestors, siblings = fields
    kind, label = _read_labels([kind, label])
    return Symbol(kind=kind, label=label, ancestors=_read_labels(ancestors), siblings=_read_labels(siblings))


def _read_labels(values: Any) -> tuple[str, ...]:
    if not all(isinstance(value, str) for value in values):
        raise ValueError("a label is not a string")
    return tuple(values)
