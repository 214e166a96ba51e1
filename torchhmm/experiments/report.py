"""results.json as tables, and as a Markdown page."""

import re
from typing import Any

Results = dict[str, Any]
Rows = list[list[str]]
"""The headings first."""

_MARKUP = re.compile(r"[\\`*_{}\[\]<>|&$~#!@:]")


def main_table(results: Results) -> Rows:
    metric, unit, models = results["metric"], results["unit"], results["models"]
    has_published = any(model["published"] is not None for model in models.values())
    first, *others = results["headings"].values()
    rows = [["model", first, *["published"] * has_published, *others]]
    rows[0] += [f"against {results['baseline']} (95%)", "training", f"{unit}/s", "size"]
    for name, model in models.items():
        figures = [_rate(model[key]) for key in results["headings"]]
        figures[0] = _rate(model[metric]) + ("" if model["deviation"] is None else f" ± {model['deviation']:.2f}")
        figures[1:1] = [_rate(model["published"])] * has_published
        difference = model["difference"] and "{value:+.2f} ({low:+.2f}, {high:+.2f})".format(**model["difference"])
        seconds, speed, size = model["train_seconds"], model[f"{unit}_per_second"], model["model_bytes"]
        costs = [_rounded(seconds, " s"), _rounded(speed, ""), _rounded(size and size / 1e6, " MB")]
        rows.append([name, *figures, difference or "-", *costs])
    return rows


def markdown(results: Results, pictures: dict[str, str]) -> str:
    """`pictures` has each file's name and caption."""
    unit, example, heading = results["unit"], results["example"], results["headings"][results["metric"]]
    sizes = [
        f"{name} {part[example]:,} {example} ({part[unit]:,} {unit})"
        for name, part in results["data"].items()
        if part[example]
    ]
    parts = [
        f"# {_text(results['title'])}",
        f"Data: {'; '.join(sizes)}.",
        _table(main_table(results)),
        f"Figures are on the test set, in {results['rate_unit']} unless a heading says otherwise. "
        "With several seeds they are means, and ± is the standard deviation. "
        f"The interval is from {results['resamples']:,} paired resamples of the test {example}. "
        "Speed is that of a first pass over the test set, with empty caches.",
    ]
    parts += [f"![{caption}]({name})" for name, caption in pictures.items()]
    for name, model in results["models"].items():
        if model["grid"]:
            best = next(trial for trial in model["grid"] if trial["is_chosen"])
            rows = [
                [*map(str, trial["point"].values()), _rate(trial["dev"]), "yes" * (trial is best)]
                for trial in model["grid"]
            ]
            parts += [f"## Grid of {_text(name)}", _table([[*best["point"], f"dev {heading}", "chosen"], *rows])]
    if curves := {
        name: model["learning_curve"] for name, model in results["models"].items() if model["learning_curve"]
    }:
        rows = [[f"training {unit}", *(f"{point[unit]:,}" for point in next(iter(curves.values())))]]
        rows += [[name, *(_rate(point["test"]) for point in curve)] for name, curve in curves.items()]
        parts += ["## Learning curves", f"Test {heading}, with each model's first seed.", _table(rows)]
    return "\n\n".join(parts) + "\n"


def _rate(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _rounded(value: float | None, suffix: str) -> str:
    """To three significant digits, or two below 10."""
    if value is None:
        return "-"
    return (f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2g}".replace("e-0", "e-")) + suffix


def _text(text: str) -> str:
    """Character references are plain text in every dialect of Markdown, where backslashes are not."""
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", " ".join(text.split()))


def _table(rows: Rows) -> str:
    lines = [
        list(map(_text, rows[0])),
        ["---", *["---:"] * (len(rows[0]) - 1)],
        *(list(map(_text, row)) for row in rows[1:]),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
