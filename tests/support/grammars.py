"""Small grammars, and slow but plain answers about them."""

import math
from functools import cache
from itertools import product

from hypothesis import strategies as st

from torchhmm import Grammar, Tree
from torchhmm.parsing.grammar.rules import Terminal

FISH = """
S -> NP VP [1.0]
VP -> V NP [0.6] | V NP PP [0.4]
NP -> NP NP [0.1] | NP PP [0.2] | N [0.7]
PP -> P NP [1.0]
N -> 'people' [0.5] | 'fish' [0.2] | 'tanks' [0.2] | 'rods' [0.1]
V -> 'people' [0.1] | 'fish' [0.6] | 'tanks' [0.3]
P -> 'with' [1.0]
"""
FISH_SENTENCE = ["people", "fish", "tanks", "with", "rods"]
SENTENCES = [list(words) for length in range(4) for words in product("ab", repeat=length)] + [
    list("abab"),
    list("aaaaa"),
]

TREEBANK = [
    "( (S (NP-SBJ (DT The) (NN dog)) (VP (VBZ barks)) (. .)) )",
    "( (S (NP-SBJ-1 (NNP Anna)) (VP (VBZ wants) (S (NP-SBJ (-NONE- *-1)) (VP (TO to) (VP (VB sleep))))) (. .)) )",
    "( (S (NP (DT A) (JJ big) (JJ old) (NN cat)) (VP (VBZ sees) "
    "(NP (NP (DT the) (NN dog)) (PP (IN with) (NP (NNS spots))))) (. .)) )",
    "( (S (NP (NNP Boris)) (VP (VBZ sees) (NP (DT the) (NN cat)) (PP (IN with) (NP (NNS glasses)))) (. .)) )",
    "( (S (VP (VB Stop))) )",
    "( (NP (NP (NNS dogs)) (PRN (-LRB- -LRB-) (NP (NNS cats)) (-RRB- -RRB-))) )",
]


@st.composite
def grammars(draw, empty=True, cycles=True):
    """Over the words a and b, with long rules, words beside symbols, and symbols that never finish."""
    lines, names = [], "SABC"
    for index, lhs in enumerate(names):
        choices = draw(
            st.lists(
                st.lists(st.sampled_from([*names, "'a'", "'b'", "'a'"]), min_size=not empty, max_size=3).map(tuple),
                min_size=1,
                max_size=4,
                unique=True,
            )
        )
        choices = [rhs for rhs in choices if cycles or len(rhs) != 1 or rhs[0] not in names[: index + 1]] or [("'b'",)]
        lines += [f"{lhs} -> {' '.join(rhs)} [{draw(st.integers(1, 9))}]" for rhs in choices]
    return Grammar.from_string("\n".join(lines), normalize=True)


def sum_over_trees(grammar, words, weight=lambda prob: prob, plus=sum, rounds=2000):
    """Over ever taller trees, straight from the rules, until nothing changes. Also whether that happened."""
    values = {}

    def of_items(items, start, end):
        if not items:
            return int(start == end)
        if isinstance(items[0], Terminal):
            return of_items(items[1:], start + 1, end) if start < end and words[start] == items[0].word else 0
        firsts = ((values.get((items[0], start, middle), 0), middle) for middle in range(start, end + 1))
        return plus([0, *(first * of_items(items[1:], middle, end) for first, middle in firsts if first)])

    settled = True
    for width in range(len(words) + 1):
        for start in range(len(words) - width + 1):
            for _ in range(rounds):
                new = {}
                for rule, prob in zip(grammar.rules, grammar.probabilities, strict=True):
                    key = rule.lhs, start, start + width
                    new[key] = plus([new.get(key, 0), weight(prob) * of_items(rule.rhs, start, start + width)])
                if all(abs(value - values.get(key, 0)) <= 1e-13 * value for key, value in new.items()):
                    break
                values |= new
            else:
                settled = False
    return values.get((grammar.start, 0, len(words)), 0), settled


def count_trees(grammar, words):
    """Counts are capped, and one that is still growing after many rounds has no end."""
    cap = 10**12
    first, second = (
        sum_over_trees(grammar, words, lambda _: 1, lambda counts: min(sum(counts), cap), rounds)[0]
        for rounds in (12, 14)
    )
    return first if first == second < cap else math.inf


def all_trees(grammar, words):
    """With their probabilities, for a grammar with no empty rule and no unary cycle."""

    @cache
    def of_symbol(symbol, start, end):
        return [
            (Tree(symbol, children), prob * rest)
            for rule, prob in zip(grammar.rules, grammar.probabilities, strict=True)
            if rule.lhs == symbol
            for children, rest in of_items(rule.rhs, start, end)
        ]

    def of_items(items, start, end):
        if not items or end - start < len(items):
            return [((), 1)] * (not items and start == end)
        if isinstance(items[0], Terminal):
            return [
                ((words[start], *rest), prob)
                for rest, prob in of_items(items[1:], start + 1, end)
                if words[start] == items[0].word
            ]
        return [
            ((tree, *rest), prob * other)
            for middle in range(start + 1, end - len(items) + 2)
            for rest, other in of_items(items[1:], middle, end)
            for tree, prob in of_symbol(items[0], start, middle)
        ]

    return of_symbol(grammar.start, 0, len(words))
