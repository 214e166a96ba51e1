"""Trees as pictures: for a terminal, and as SVG."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import NamedTuple, Protocol

from torchhmm.storage.errors import visible

# In pixels.
_CHARACTER_WIDTH = 8.5
_WORD_GAP = 14
_LEVEL_HEIGHT = 42
_MARGIN = 20


class Drawable(Protocol):
    """What drawing needs of a `Tree`, which imports this module."""

    @property
    def label(self) -> str: ...

    @property
    def children(self) -> Sequence["Drawable | str"]: ...

    def walk(self) -> Iterator["Drawable | str | None"]: ...


class _OpenNode(NamedTuple):
    """A node whose children are still being laid out."""

    label: str
    left: float
    child_centres: list[float]


class _Layout(NamedTuple):
    shapes: list[str]
    right: float
    bottom: float


def as_text(tree: Drawable) -> str:
    """A line for each node, except that a lone word shares the line of its tag."""
    lines = []
    # Each item waits with what precedes it on its line, and what precedes the lines below it.
    waiting: list[tuple[Drawable | str, str, str]] = [(tree, "", "")]
    while waiting:
        item, branch, indent = waiting.pop()
        if isinstance(item, str):
            lines.append(branch + visible(item))
        elif len(item.children) == 1 and isinstance(item.children[0], str):
            lines.append(f"{branch}{visible(item.label)} {visible(item.children[0])}")
        else:
            lines.append(branch + visible(item.label))
            for from_last, child in enumerate(reversed(item.children)):
                if from_last == 0:
                    waiting.append((child, indent + "└─ ", indent + "   "))
                else:
                    waiting.append((child, indent + "├─ ", indent + "│  "))
    return "\n".join(lines)


def as_svg(trees: Iterable[Drawable]) -> str:
    """One picture, with the trees one below another."""
    shapes: list[str] = []
    top = float(_MARGIN)
    width = 0.0
    for tree in trees:
        layout = _lay_out(tree, top)
        shapes += layout.shapes
        top = layout.bottom + _LEVEL_HEIGHT + _MARGIN
        width = max(width, layout.right)
    size = f'width="{width + _MARGIN:.0f}" height="{max(top - _LEVEL_HEIGHT, 1):.0f}"'
    font = 'font-family="monospace" font-size="14" text-anchor="middle"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>"])


def _lay_out(tree: Drawable, top: float) -> _Layout:
    """Sets the words from left to right, and centres each label over its children."""
    shapes = []
    right = float(_MARGIN)
    bottom = top
    # The first entry only holds the root.
    opened = [_OpenNode(label="", left=0, child_centres=[])]
    for item in tree.walk():
        child_y = top + _LEVEL_HEIGHT * (len(opened) - 1)
        if item is None:
            node = opened.pop()
            x = _centre_of(node)
            y = child_y - _LEVEL_HEIGHT
            shapes.append(_text(node.label, x, y, 'font-weight="bold"'))
            shapes += (_branch(x, y, child_x, child_y) for child_x in node.child_centres)
            opened[-1].child_centres.append(x)
            right = max(right, x + _width(node.label) / 2)
            bottom = max(bottom, y)
        elif isinstance(item, str):
            room = max(_width(item), _width(opened[-1].label))
            x = right + room / 2
            shapes.append(_text(item, x, child_y, 'fill="#0b6b3a"'))
            opened[-1].child_centres.append(x)
            right += room
            bottom = max(bottom, child_y)
        else:
            opened.append(_OpenNode(label=item.label, left=right, child_centres=[]))
    return _Layout(shapes, right, bottom)


def _centre_of(node: _OpenNode) -> float:
    """Midway between the outer children, unless the label would then reach into the node on its left."""
    leftmost = node.left + _width(node.label) / 2
    if not node.child_centres:
        return leftmost
    return max((node.child_centres[0] + node.child_centres[-1]) / 2, leftmost)


def _width(text: str) -> float:
    columns = sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible(text))
    return _WORD_GAP + _CHARACTER_WIDTH * columns


def _text(text: str, x: float, y: float, style: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(visible(text))}</text>'


def _branch(parent_x: float, parent_y: float, child_x: float, child_y: float) -> str:
    """A line from just below the parent's text to just above the child's."""
    return f'<path d="M{parent_x:.0f} {parent_y + 6:.0f}L{child_x:.0f} {child_y - 15:.0f}" stroke="#777"/>'
