"""Trees as pictures: for a terminal, and as SVG."""

import unicodedata
from collections.abc import Iterable
from html import escape

from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import is_tag
from torchhmm.storage.errors import visible

_CHARACTER, _GAP, _LEVEL, _MARGIN = 8.5, 14, 42, 20


def as_text(tree: Tree) -> str:
    lines = []
    waiting: list[tuple[Tree | str, str, str]] = [(tree, "", "")]
    while waiting:
        item, branch, indent = waiting.pop()
        if isinstance(item, str):
            lines.append(branch + visible(item))
        elif is_tag(item):
            lines.append(f"{branch}{visible(item.label)} {visible(item.words()[0])}")
        else:
            lines.append(branch + visible(item.label))
            for index, child in enumerate(reversed(item.children)):
                waiting.append((child, indent + ("├─ " if index else "└─ "), indent + ("│  " if index else "   ")))
    return "\n".join(lines)


def as_svg(trees: Iterable[Tree]) -> str:
    """One picture, with the trees one below another."""
    shapes: list[str] = []
    top, width = float(_MARGIN), 0.0
    for tree in trees:
        right, bottom = _lay_out(tree, top, shapes)
        top, width = bottom + _LEVEL + _MARGIN, max(width, right)
    size = f'width="{width + _MARGIN:.0f}" height="{max(top - _LEVEL, 1):.0f}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" font-size="14" text-anchor="middle">'
    )
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>"])


def _width(text: str) -> float:
    return _GAP + _CHARACTER * sum(2 if unicodedata.east_asian_width(own) in "WF" else 1 for own in visible(text))


def _lay_out(tree: Tree, top: float, shapes: list[str]) -> tuple[float, float]:
    """Adds the tree's shapes, and returns how far right and down they reach."""

    def write(text: str, x: float, y: float, style: str) -> None:
        shapes.append(f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(visible(text))}</text>')

    # Each open node has its label, where it begins, and its children's centres. The first is no node.
    opened: list[tuple[str, float, list[float]]] = [("", 0, [])]
    cursor, bottom = float(_MARGIN), top
    for item in tree.walk():
        y = top + _LEVEL * (len(opened) - 1)
        if isinstance(item, Tree):
            opened.append((item.label, cursor, []))
        elif isinstance(item, str):
            room = max(_width(item), _width(opened[-1][0]))
            write(item, cursor + room / 2, y, 'fill="#0b6b3a"')
            opened[-1][2].append(cursor + room / 2)
            cursor, bottom = cursor + room, max(bottom, y)
        else:
            label, start, centres = opened.pop()
            x = max((centres[0] + centres[-1]) / 2 if centres else 0, start + _width(label) / 2)
            write(label, x, y - _LEVEL, 'font-weight="bold"')
            shapes += (
                f'<path d="M{x:.0f} {y - _LEVEL + 6:.0f}L{centre:.0f} {y - 15:.0f}" stroke="#777"/>'
                for centre in centres
            )
            opened[-1][2].append(x)
            cursor, bottom = max(cursor, x + _width(label) / 2), max(bottom, y - _LEVEL)
    return cursor, bottom
