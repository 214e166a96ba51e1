"""Rules, and how they are written in NLTK's syntax."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchhmm.parsing.trees.tree import Tree

# How far a symbol's probabilities may sum from 1. It is as in NLTK, so that three choices of 0.333 will do.
TOLERANCE = 0.01

# What NLTK's syntax cannot hold is written as _x24_, with the character's code.
_ESCAPE = re.compile(r"_x([0-9A-F]{2,5}|10[0-9A-F]{4})_")
# The root of a treebank's tree may have no label.
_EMPTY_NAME = "_x000000_"
_OPENS_ESCAPE = r"_(?=x[0-9A-F]{2,5})"
_UNSAFE_IN_NAME = re.compile(rf"^[^\w/]|[^\w/^<>-]|(?<=-)>|{_OPENS_ESCAPE}")
_UNSAFE_IN_WORD = re.compile(rf"[\r\n\0\ud800-\udfff]|{_OPENS_ESCAPE}")


class Terminal(NamedTuple):
    word: str


Item = str | Terminal
"""What stands on the right of a rule: a symbol's name, or a word."""
Sides = tuple[str, tuple[Item, ...]]
"""The left-hand and right-hand sides of a rule."""


class Rule(NamedTuple):
    lhs: str
    rhs: tuple[Item, ...]
    prob: float | None = None
    """None in a grammar without probabilities."""

    def __str__(self) -> str:
        pieces = [write_name(self.lhs), "->", *map(_write_item, self.rhs)]
        if self.prob is not None:
            pieces.append(f"[{np.format_float_positional(self.prob, trim='0')}]")
        return " ".join(pieces)


def nfc(word: str) -> str:
    """The form in which a grammar compares words."""
    return word if word.isascii() else unicodedata.normalize("NFC", word)


def sides_of(node: Tree) -> Sides:
    """The rule at the top of a tree."""
    rhs = tuple(Terminal(nfc(child)) if isinstance(child, str) else child.label for child in node.children)
    return node.label, rhs


def fresh_name(wanted: str, taken: set[str]) -> str:
    """A name like `wanted` that was not in `taken`, to which it is added."""
    while wanted in taken:
        wanted += "_"
    taken.add(wanted)
    return wanted


def totals_of(rules: Iterable[Rule]) -> dict[str, float]:
    """The summed weights of each symbol's rules."""
    totals: defaultdict[str, float] = defaultdict(float)
    for rule in rules:
        totals[rule.lhs] += rule.prob or 0.0
    return totals


def undefined_in(rules: Sequence[Rule]) -> list[str]:
    """The symbols that are used but have no rules."""
    defined = {rule.lhs for rule in rules}
    items = dict.fromkeys(item for rule in rules for item in rule.rhs)
    return [item for item in items if isinstance(item, str) and item not in defined]


def normalised(rules: list[Rule]) -> list[Rule]:
    """The rules, with each symbol's weights divided by their sum."""
    totals = totals_of(rules)
    return [rule._replace(prob=(rule.prob or 0.0) / totals[rule.lhs]) for rule in rules]


def write_name(name: str) -> str:
    written = _UNSAFE_IN_NAME.sub(_escape_character, name)
    if not written.isascii():
        written = re.sub(r"[^\x00-\x7f]", _escape_numeral, written)
    return written or _EMPTY_NAME


def write_word(word: str) -> str:
    """The word in its quotes."""
    word = _UNSAFE_IN_WORD.sub(_escape_character, word)
    if "'" in word:
        return '"' + word.replace('"', "_x22_") + '"'
    return f"'{word}'"


def unescape(text: str) -> str:
    """The name or the word that was written as `text`, in NFC."""
    if text == _EMPTY_NAME:
        return ""
    return nfc(_ESCAPE.sub(_unescape_character, text))


def _write_item(item: Item) -> str:
    return write_name(item) if isinstance(item, str) else write_word(item.word)


def _escape_numeral(match: re.Match[str]) -> str:
    """Signs such as ² and ½ are word characters to `re`, but not to the `regex` package, with which NLTK reads."""
    return _escape_character(match) if unicodedata.category(match[0]) == "No" else match[0]


def _escape_character(match: re.Match[str]) -> str:
    return f"_x{ord(match[0]):02X}_"


def _unescape_character(match: re.Match[str]) -> str:
    return chr(int(match[1], 16))
