"""Trees, and their brackets. Nothing here recurses, so a tree may be of any depth."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeGuard

from torchhmm.parsing.trees.drawing import as_svg, as_text
from torchhmm.parsing.trees.escaping import escape, unescape, unescape_label
from torchhmm.storage.errors import InputError, LineError, excerpt
from torchhmm.storage.text import split_lines
from torchhmm.text.formats.penn import COMMENT_MARKS, MAX_TREE_DEPTH, PIECE, TOO_DEEP
from torchhmm.text.formats.tables import BLANKS

_Event = tuple[str] | str | None
"""A step of a walk through a tree: (label,) as a node opens, a word, or None as a node closes."""


class BrokenTreeError(LineError):
    """One tree of a file is malformed."""


def broken_at(name: str, line: int, message: str) -> BrokenTreeError:
    return BrokenTreeError(f"{name}:{line}: {message}")


class Tree:
    """A constituency tree: a label over children, each of which is a tree or a word.

    `str` gives Penn Treebank brackets, which `Tree.from_string` reads back. Trees are equal if their labels, words
    and shapes are. A notebook shows a tree as a picture.

    Args:
        label: the category of the top node, such as "NP". It is kept as the attribute `label`.
        children: trees and words, from left to right. They are kept as the list `children`.

    Example:
        >>> from torchhmm import Tree
        >>> tree = Tree("NP", [Tree("DT", ["the"]), Tree("NN", ["dog"])])
        >>> print(tree)
        (NP (DT the) (NN dog))
        >>> tree.label, tree.children[1]
        ('NP', <Tree (NN dog)>)
    """

    __slots__ = ("children", "label")

    def __init__(self, label: str, children: Iterable["Tree | str"] = ()) -> None:
        self.label = label
        self.children = list(children)

    @classmethod
    def from_string(cls, text: str) -> "Tree":
        """Reads one tree, exactly as it is written. To read a treebank, use `read_trees`.

        Args:
            text: Penn Treebank brackets, on any number of lines. In a word, -LRB- and -RRB- stand for brackets.

        Raises:
            InputError: if the brackets do not match, or do not hold exactly one tree.

        Example:
            >>> from torchhmm import Tree
            >>> Tree.from_string("(NP (DT the) (NN dog))").children
            [<Tree (DT the)>, <Tree (NN dog)>]
        """
        trees = [tree for _, tree in read_brackets(split_lines(text), "<string>")]
        if len(trees) != 1:
            raise InputError(f"expected one tree, found {len(trees)} in {excerpt(text)}")
        return trees[0]

    def walk(self) -> Iterator["Tree | str | None"]:
        """From left to right: a tree as it opens, a word, and None as a tree closes."""
        waiting: list[Tree | str | None] = [self]
        while waiting:
            item = waiting.pop()
            yield item
            if isinstance(item, Tree):
                waiting.append(None)
                waiting += reversed(item.children)

    def words(self) -> list[str]:
        """The words at the leaves, from left to right.

        Example:
            >>> from torchhmm import Tree
            >>> Tree.from_string("(S (NP (N dogs)) (VP (V bark)))").words()
            ['dogs', 'bark']
        """
        return [item for item in self.walk() if isinstance(item, str)]

    def spans(self) -> list[tuple["Tree", int, int]]:
        """Every subtree, with the words that it covers.

        Returns:
            (subtree, start, end), where the subtree covers `self.words()[start:end]`. Children come before their
            parents, so this tree is last.

        Example:
            >>> from torchhmm import Tree
            >>> tree = Tree.from_string("(NP (DT the) (NN dog))")
            >>> [(subtree.label, start, end) for subtree, start, end in tree.spans()]
            [('DT', 0, 1), ('NN', 1, 2), ('NP', 0, 2)]
        """
        spans = []
        opened: list[tuple[Tree, int]] = []
        position = 0
        for item in self.walk():
            if item is None:
                subtree, start = opened.pop()
                spans.append((subtree, start, position))
            elif isinstance(item, Tree):
                opened.append((item, position))
            else:
                position += 1
        return spans

    def draw(self) -> str:
        """A drawing for a terminal, with a line for each node. Control characters are written as escapes.

        Example:
            >>> from torchhmm import Tree
            >>> print(Tree.from_string("(S (NP (DT the) (NN dog)) (VBZ barks))").draw())
            S
            ├─ NP
            │  ├─ DT the
            │  └─ NN dog
            └─ VBZ barks
        """
        return as_text(self)

    def svg(self) -> str:
        """A drawing with the root at the top, as the text of an SVG file.

        Example:
            >>> from torchhmm import Tree
            >>> Tree.from_string("(NN dog)").svg()
            '<svg ...>dog</text>...>NN</text>...</svg>'
        """
        return as_svg([self])

    _repr_svg_ = svg

    def __str__(self) -> str:
        pieces = []
        for item in self.walk():
            if item is None:
                pieces.append(")")
            elif isinstance(item, Tree):
                # The treebank's root has no label, and is written with none.
                pieces.append(f" ({escape(item.label)}" if item.label else " (")
            else:
                pieces.append(f" {escape(item)}")
        return "".join(pieces).removeprefix(" ")

    def __repr__(self) -> str:
        return f"<Tree {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self._events() == other._events()

    def __hash__(self) -> int:
        return hash(self._events())

    def __reduce__(self) -> tuple[Callable[[Iterable[_Event]], "Tree"], tuple[Iterable[_Event]]]:
        return _from_events, (self._events(),)

    def _events(self) -> tuple[_Event, ...]:
        """The tree in a flat form, which Python can compare, hash and pickle without recursing."""
        return tuple((item.label,) if isinstance(item, Tree) else item for item in self.walk())


class NltkTree(Protocol):
    """An `nltk.Tree`, which is a list of children that has a label."""

    def label(self) -> object: ...

    def __reversed__(self) -> Iterator[object]: ...


TreeLike = Tree | str | NltkTree
"""What users may give for a tree. A string holds its brackets."""


def as_tree(given: TreeLike, place: str) -> Tree:
    """`place` names the argument in error messages."""
    if isinstance(given, Tree):
        return given
    if isinstance(given, str):
        try:
            return Tree.from_string(given)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return _from_nltk(given, place)


def read_brackets(lines: Iterable[str], name: str, start: int = 1) -> Iterator[tuple[int, Tree]]:
    """Each tree, after the number of the line on which it starts. `lines` begin at line `start` of file `name`."""
    opened: list[Tree] = []
    first_line = 0
    expects_label = False
    for number, line in enumerate(lines, start):
        if not opened and line.lstrip(BLANKS).startswith(COMMENT_MARKS):
            continue
        for piece in PIECE.findall(line):
            if piece == "(":
                if not opened:
                    first_line = number
                opened.append(Tree(""))
                if len(opened) > MAX_TREE_DEPTH:
                    raise broken_at(name, number, TOO_DEEP)
            elif not opened:
                raise broken_at(name, number, f"{excerpt(piece)} stands outside any tree; check the brackets")
            elif piece == ")":
                tree = opened.pop()
                if opened:
                    opened[-1].children.append(tree)
                else:
                    yield first_line, tree
            elif expects_label:
                opened[-1].label = unescape_label(piece)
            else:
                opened[-1].children.append(unescape(piece))
            expects_label = piece == "("
    if opened:
        raise broken_at(name, first_line, "the tree that starts here is never closed; add the missing ')'")


def _from_events(events: Iterable[_Event]) -> Tree:
    holder = Tree("")
    opened = [holder]
    for event in events:
        if event is None:
            closed = opened.pop()
            opened[-1].children.append(closed)
        elif isinstance(event, tuple):
            opened.append(Tree(event[0]))
        else:
            opened[-1].children.append(event)
    (tree,) = holder.children
    assert isinstance(tree, Tree)
    return tree


def _is_nltk_tree(item: object) -> TypeGuard[NltkTree]:
    return isinstance(item, list) and callable(getattr(item, "label", None))


def _from_nltk(root: object, place: str) -> Tree:
    events: list[_Event] = []
    closing_bracket = object()
    waiting = [root]
    while waiting:
        item = waiting.pop()
        if _is_nltk_tree(item):
            events.append((str(item.label()),))
            waiting += [closing_bracket, *reversed(item)]
        elif item is closing_bracket:
            events.append(None)
        elif events and isinstance(item, str):
            events.append(item)
        else:
            raise TypeError(f"{place} must be a tree or its brackets, got {item!r:.60}")
    return _from_events(events)
