"""The report's pictures."""

from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from torchhmm.experiments.report import Results
from torchhmm.storage.writing import safe_write
from torchhmm.tagging.confusion_plot import drawable


def draw_all(results: Results, folder: Path) -> dict[str, str]:
    """The names and captions of the pictures for which there was something to draw."""
    drawn = {}
    for name, draw in (("speed.png", _draw_speeds), ("learning_curves.png", _draw_curves)):
        figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        axes = figure.subplots()
        if draw(axes, results):
            axes.set(xscale="log", ylabel=f"test {results['headings'][results['metric']]} ({results['rate_unit']})")
            low, high = axes.get_xlim()
            axes.set_xlim(low / 1.3, high * 1.3)
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
            figure.legend(loc="outside right upper", frameon=False)
            save_figure(figure, folder / name)
            drawn[name] = name.removesuffix(".png").replace("_", " ")
    return drawn


def save_figure(figure: Figure, path: Path) -> None:
    with safe_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _styled(results: Results) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each model, with the look that it has in every picture."""
    looks = zip(results["models"].items(), cycle(map(colormaps["tab10"], range(10))), cycle("osD^vPX"))
    return [
        (model, {"label": drawable(name), "color": colour, "marker": mark}) for (name, model), colour, mark in looks
    ]


def _draw_speeds(axes: Any, results: Results) -> bool:
    speed, metric = f"{results['unit']}_per_second", results["metric"]
    for model, style in _styled(results):
        if model[speed] is None:
            axes.axhline(model[metric], linestyle=":", **style | {"marker": ""})
        else:
            axes.errorbar(
                model[speed], model[metric], model["deviation"], linestyle="", markersize=7, capsize=3, **style
            )
    axes.set_xlabel(f"{results['unit']} per second")
    return any(model[speed] for model in results["models"].values())


def _draw_curves(axes: Any, results: Results) -> bool:
    for model, style in _styled(results):
        if curve := model["learning_curve"]:
            axes.plot([point[results["unit"]] for point in curve], [point["test"] for point in curve], **style)
    axes.set_xlabel(f"training {results['unit']}")
    return any(model["learning_curve"] for model in results["models"].values())
