"""Trees, and their brackets. Nothing here recurses, so a tree may be of any depth."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import split_lines
from torchhmm.text.formats.penn import COMMENT_MARKS, MAX_TREE_DEPTH, PIECE, TOO_DEEP
from torchhmm.text.formats.tables import BLANKS

_BRACKETS = {"(": "-LRB-", ")": "-RRB-"}
_ESCAPE = re.compile(r"-(LRB|RRB|U(?:[0-9A-F]{4})?)-")
# A hyphen is escaped too where it would otherwise open an escape.
_UNSAFE = re.compile(r"[()\s\ufeff\0]|-(?=(LRB|RRB|U([0-9A-F]{4})?)[-()\s\ufeff\0])")


def escape(text: str) -> str:
    """Brackets become -LRB- and -RRB-, and spaces -U0020-. A whole -LRB- or -RRB- is taken to be escaped already."""
    if text.isalnum() or text in _BRACKETS.values():
        return text
    return _UNSAFE.sub(lambda found: _BRACKETS.get(found[0]) or f"-U{ord(found[0]):04X}-", text) or "-U-"


def unescape(text: str) -> str:
    named = {"LRB": "(", "RRB": ")", "U": ""}
    return _ESCAPE.sub(lambda found: named[found[1]] if found[1] in named else chr(int(found[1][1:], 16)), text)


class Tree:
    """A label over children, each a tree or a word. `str` gives brackets, which `Tree.from_string` reads back."""

    __slots__ = ("children", "label")

    def __init__(self, label: str, children: Iterable["Tree | str"] = ()) -> None:
        self.label, self.children = label, list(children)

    @classmethod
    def from_string(cls, text: str) -> "Tree":
        trees = [tree for _, tree in read_brackets(split_lines(text), "<string>")]
        if len(trees) != 1:
            raise InputError(f"expected one tree, found {len(trees)} in {excerpt(text)}")
        return trees[0]

    def walk(self) -> Iterator["Tree | str | None"]:
        """From left to right: a tree as it opens, a word, and None as a tree closes."""
        waiting: list[Tree | str | None] = [self]
        while waiting:
            yield (item := waiting.pop())
            if isinstance(item, Tree):
                waiting.append(None)
                waiting += reversed(item.children)

    def words(self) -> list[str]:
        return [item for item in self.walk() if isinstance(item, str)]

    def spans(self) -> list[tuple["Tree", int, int]]:
        """Every subtree with its first word and the one after its last, children before parents."""
        found, opened, position = list[tuple[Tree, int, int]](), list[tuple[Tree, int]](), 0
        for item in self.walk():
            if item is None:
                found.append((*opened.pop(), position))
            elif isinstance(item, Tree):
                opened.append((item, position))
            else:
                position += 1
        return found

    def draw(self) -> str:
        """As lines for a terminal."""
        from torchhmm.parsing.trees.drawing import as_text

        return as_text(self)

    def svg(self) -> str:
        from torchhmm.parsing.trees.drawing import as_svg

        return as_svg([self])

    _repr_svg_ = svg

    def __str__(self) -> str:
        pieces = (
            ")"
            if item is None
            else f" ({item.label and escape(item.label)}"
            if isinstance(item, Tree)
            else f" {escape(item)}"
            for item in self.walk()
        )
        return "".join(pieces)[1:]

    def __repr__(self) -> str:
        return f"<Tree {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self._events() == other._events()

    def __hash__(self) -> int:
        return hash(self._events())

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_events, (self._events(),)

    def _events(self) -> tuple[Any, ...]:
        return tuple((item.label,) if isinstance(item, Tree) else item for item in self.walk())


def _from_events(events: Iterable[Any]) -> Tree:
    opened = [Tree("")]
    for event in events:
        if event is None:
            opened[-2].children.append(opened.pop())
        elif isinstance(event, tuple):
            opened.append(Tree(event[0]))
        else:
            opened[-1].children.append(event)
    (tree,) = opened[0].children
    assert isinstance(tree, Tree)
    return tree


def as_tree(given: Any, place: str) -> Tree:
    """From a tree, its brackets, or an NLTK tree."""
    if isinstance(given, Tree):
        return given
    if isinstance(given, str):
        try:
            return Tree.from_string(given)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    events: list[Any] = []
    waiting = [given]
    while waiting:
        item = waiting.pop()
        if isinstance(item, list) and callable(getattr(item, "label", None)):
            events.append((str(item.label()),))  # type: ignore[attr-defined]
            waiting += [None, *reversed(item)]
        elif events and (item is None or isinstance(item, str)):
            events.append(item)
        else:
            raise TypeError(f"{place} must be a tree or its brackets, got {item!r:.60}")
    return _from_events(events)


def read_brackets(lines: Iterable[str], name: str) -> Iterator[tuple[int, Tree]]:
    """Each tree, with the line on which it starts."""
    opened: list[Tree] = []
    first_line, wants_label = 0, False
    for number, line in enumerate(lines, start=1):
        if not opened and line.lstrip(BLANKS).startswith(COMMENT_MARKS):
            continue
        for piece in PIECE.findall(line):
            if piece == "(":
                first_line = first_line if opened else number
                opened.append(Tree(""))
                if len(opened) > MAX_TREE_DEPTH:
                    raise error_at(name, number, TOO_DEEP)
            elif not opened:
                raise error_at(name, number, f"{excerpt(piece)} stands outside any tree; check the brackets")
            elif piece == ")":
                tree = opened.pop()
                if opened:
                    opened[-1].children.append(tree)
                else:
                    yield first_line, tree
            elif wants_label:
                opened[-1].label = piece if piece in _BRACKETS.values() else unescape(piece)
            else:
                opened[-1].children.append(unescape(piece))
            wants_label = piece == "("
    if opened:
        raise error_at(name, first_line, "the tree that starts here is never closed; add the missing ')'")
