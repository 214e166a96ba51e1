"""The confusion-matrix picture."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchhmm.storage.pictures import check_picture_path
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write
from torchhmm.text.numbering import numbers_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More tags than this cannot be read in one picture.
MAX_TAGS_DRAWN = 60
_MAX_LABEL_CHARACTERS = 24
# A cell with a greater share than this, in percent, is dark enough to need white text.
_DARK_SHARE = 40


def draw_confusions(supports: dict[str, int], mistakes: dict[tuple[str, str], int], title: str, path: PathLike) -> None:
    """Cells show counts, and are shaded by their share of the gold tag's words.

    `supports` has each tag's count in the gold data, commonest first, and `mistakes` counts (gold, predicted) pairs.
    """
    check_picture_path(path)
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    tags = list(supports)[:MAX_TAGS_DRAWN]
    totals = np.array([supports[tag] for tag in tags])
    counts = _confusion_matrix(tags, totals, mistakes)
    shares = 100 * counts / np.maximum(totals, 1)[:, None]

    side = 3 + 0.33 * len(tags)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    axes = figure.subplots()
    # The square-root scale lets mistakes show beside the diagonal.
    image = axes.imshow(shares, cmap="Blues", norm=PowerNorm(0.5, vmin=0, vmax=100))
    figure.colorbar(image, shrink=0.6, label="% of the gold tag's words")
    # Without parse_math=False, a tag with two dollar signs would be read as a formula.
    labels = list(map(drawable, tags))
    axes.set_xticks(range(len(tags)), labels, rotation=90, parse_math=False)
    axes.set_yticks(range(len(tags)), labels, parse_math=False)
    if len(tags) < len(supports):
        title += f" (the {len(tags)} commonest of {len(supports)} tags)"
    axes.set(xlabel="predicted tag", ylabel="gold tag", title=title)
    _write_counts(axes, counts, shares)
    with safe_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)


def _confusion_matrix(tags: list[str], totals: np.ndarray, mistakes: dict[tuple[str, str], int]) -> np.ndarray:
    """[gold tag, predicted tag] counts, for tags that occur `totals` times in the gold data."""
    numbers = numbers_of(tags)
    counts = np.diag(totals)
    for (gold, predicted), count in mistakes.items():
        if gold in numbers:
            row = numbers[gold]
            counts[row, row] -= count
            if predicted in numbers:
                counts[row, numbers[predicted]] = count
    return counts


def _write_counts(axes: "Axes", counts: np.ndarray, shares: np.ndarray) -> None:
    for row, column in zip(*counts.nonzero(), strict=True):
        count = counts[row, column]
        text = str(count) if count < 100_000 else f"{count // 1000}k"
        colour = "white" if shares[row, column] > _DARK_SHARE else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)


def drawable(tag: str) -> str:
    """A label for the tag. Characters that the font lacks become escapes, since empty boxes would all look alike."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    text = "".join(letter if font.get_char_index(ord(letter)) else ascii(letter)[1:-1] for letter in tag)
    return text if len(text) <= _MAX_LABEL_CHARACTERS else text[: _MAX_LABEL_CHARACTERS - 1] + "…"
