"""The report's pictures: each model's score against its speed, and against the size of its training set."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from torchhmm.experiments.results import ModelResults, Results
from torchhmm.experiments.task import Captions
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.confusion_plot import drawable


class _Style(NamedTuple):
    """How one model looks, in every picture."""

    label: str
    colour: tuple[float, float, float, float]
    marker: str


def draw_all(results: Results, folder: Path) -> Captions:
    """Draws the pictures for which there is something to show, and returns them."""
    models = results.models.values()
    pictures = {}
    if any(model.costs.units_per_second for model in models):
        save_figure(_speed_figure(results), folder / "speed.png")
        pictures["speed.png"] = "speed"
    if any(model.outcome.curve for model in models):
        save_figure(_curve_figure(results), folder / "learning_curves.png")
        pictures["learning_curves.png"] = "learning curves"
    return pictures


def new_figure() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    return figure, figure.subplots()


def save_figure(figure: Figure, path: Path) -> None:
    with safe_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _speed_figure(results: Results) -> Figure:
    figure, axes = new_figure()
    for model, style in _with_styles(results):
        speed = model.costs.units_per_second
        score = model.figures[results.task.metric]
        if score is None:
            continue
        if speed is None:
            # A file of predictions has no speed, so it gets a level line.
            axes.axhline(score, linestyle=":", label=style.label, color=style.colour, marker="")
        else:
            axes.errorbar(
                speed,
                score,
                yerr=model.deviation,
                linestyle="",
                markersize=7,
                capsize=3,
                label=style.label,
                color=style.colour,
                marker=style.marker,
            )
    _finish(figure, axes, f"{results.task.unit_name} per second", results)
    return figure


def _curve_figure(results: Results) -> Figure:
    figure, axes = new_figure()
    for model, style in _with_styles(results):
        if model.outcome.curve:
            sizes = [record.train_units for record in model.outcome.curve]
            scores = np.array([record.test for record in model.outcome.curve], float)
            axes.plot(sizes, scores, label=style.label, color=style.colour, marker=style.marker)
    _finish(figure, axes, f"training {results.task.unit_name}", results)
    return figure


def _with_styles(results: Results) -> Iterator[tuple[ModelResults, _Style]]:
    colours = cycle(colormaps["tab10"](index) for index in range(10))
    markers = cycle("osD^vPX")
    for name, model in results.models.items():
        yield model, _Style(label=drawable(name), colour=next(colours), marker=next(markers))


def _finish(figure: Figure, axes: Axes, x_label: str, results: Results) -> None:
    """Labels the axes, makes the x axis logarithmic, and adds the legend."""
    task = results.task
    axes.set(xscale="log", xlabel=x_label, ylabel=f"test {task.headings[task.metric]} ({task.rate_unit})")
    low, high = axes.get_xlim()
    axes.set_xlim(low / 1.3, high * 1.3)
    ticks_in_a_decade = (1, 2, 5) if high < 1000 * low else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
