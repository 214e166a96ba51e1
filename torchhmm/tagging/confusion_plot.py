"""The confusion-matrix picture."""

from pathlib import Path

import numpy as np

from torchhmm.storage.pictures import check_picture_path
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

# More tags than this cannot be read in one picture.
MAX_TAGS_DRAWN = 60


def draw_confusions(supports: dict[str, int], mistakes: dict[tuple[str, str], int], title: str, path: PathLike) -> None:
    """Cells show counts, and are shaded by their share of the gold tag's words."""
    check_picture_path(path)
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    tags = list(supports)[:MAX_TAGS_DRAWN]
    index = {tag: number for number, tag in enumerate(tags)}
    totals = np.array([supports[tag] for tag in tags])
    counts = np.diag(totals)
    for (gold, predicted), count in mistakes.items():
        if gold in index:
            counts[index[gold], index[gold]] -= count
            if predicted in index:
                counts[index[gold], index[predicted]] = count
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
    shown = f" (the {len(tags)} commonest of {len(supports)} tags)" if len(tags) < len(supports) else ""
    axes.set(xlabel="predicted tag", ylabel="gold tag", title=title + shown)
    for row, column in zip(*counts.nonzero(), strict=True):
        count, colour = counts[row, column], "white" if shares[row, column] > 40 else "black"
        text = str(count) if count < 100_000 else f"{count // 1000}k"
        axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)
    with safe_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)


def drawable(tag: str) -> str:
    """Characters that the font lacks are spelt as escapes, since empty boxes would all look alike."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    text = "".join(letter if font.get_char_index(ord(letter)) else ascii(letter)[1:-1] for letter in tag)
    return text if len(text) <= 24 else text[:23] + "…"
