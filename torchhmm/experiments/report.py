"""An experiment's results as tables, and as a Markdown page."""

import re
from typing import NamedTuple

from torchhmm.experiments.bootstrap import RESAMPLES, Difference
from torchhmm.experiments.results import ModelResults, Results
from torchhmm.experiments.task import Captions
from torchhmm.experiments.trials import Outcome

_MARKUP = re.compile(r"[\\`*_{}\[\]<>|&$~#!@:]")
_MISSING = "-"


class TextTable(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def main_table(results: Results) -> TextTable:
    """A row for each model, with its figures on the test set and its costs."""
    task = results.task
    other_keys = [key for key in task.headings if key != task.metric]
    has_published = any(model.published is not None for model in results.models.values())

    headings = ["model", task.headings[task.metric]]
    if has_published:
        headings.append("published")
    headings += [task.headings[key] for key in other_keys]
    headings += [f"against {results.baseline} (95%)", "training", f"{task.unit_name}/s", "size"]

    rows = []
    for name, model in results.models.items():
        spread = "" if model.deviation is None else f" ± {model.deviation:.2f}"
        row = [name, _rate(model.figures[task.metric]) + spread]
        if has_published:
            row.append(_rate(model.published))
        row += [_rate(model.figures[key]) for key in other_keys]
        row += [_difference(model.difference), *_cost_cells(model)]
        rows.append(row)
    return TextTable(headings=headings, rows=rows)


def markdown(results: Results, pictures: Captions) -> str:
    task = results.task
    metric_heading = task.headings[task.metric]
    sizes = [
        f"{name} {size.examples:,} {task.example_name} ({size.units:,} {task.unit_name})"
        for name, size in results.sizes.items()
        if size.examples
    ]
    paragraphs = [
        f"# {_escape(results.title)}",
        f"Data: {'; '.join(sizes)}.",
        _as_markdown(main_table(results)),
        f"Figures are on the test set, in {task.rate_unit} unless a heading says otherwise. "
        "With several seeds they are means, and ± is the standard deviation. "
        f"The interval is from {RESAMPLES:,} paired resamples of the test {task.example_name}. "
        "Speed is that of a first pass over the test set, with empty caches.",
    ]
    paragraphs += [f"![{caption}]({name})" for name, caption in pictures.items()]
    for name, model in results.models.items():
        if model.outcome.grid:
            paragraphs.append(f"## Grid of {_escape(name)}")
            paragraphs.append(_as_markdown(_grid_table(model.outcome, metric_heading)))
    if any(model.outcome.curve for model in results.models.values()):
        paragraphs.append("## Learning curves")
        paragraphs.append(f"Test {metric_heading}, with each model's first seed.")
        paragraphs.append(_as_markdown(_curve_table(results)))
    return "\n\n".join(paragraphs) + "\n"


def _grid_table(outcome: Outcome, metric_heading: str) -> TextTable:
    rows = []
    for index, record in enumerate(outcome.grid):
        mark = "yes" if index == outcome.chosen_index else ""
        rows.append([*map(str, record.point.values()), _rate(record.dev), mark])
    searched_keys = outcome.grid[outcome.chosen_index].point.keys()
    return TextTable(headings=[*searched_keys, f"dev {metric_heading}", "chosen"], rows=rows)


def _curve_table(results: Results) -> TextTable:
    curves = {name: model.outcome.curve for name, model in results.models.items() if model.outcome.curve}
    # All the models are trained on the same shares.
    first_curve = next(iter(curves.values()))
    sizes = [f"{record.train_units:,}" for record in first_curve]
    rows = []
    for name, curve in curves.items():
        rows.append([name, *(_rate(record.test) for record in curve)])
    return TextTable(headings=[f"training {results.task.unit_name}", *sizes], rows=rows)


def _cost_cells(model: ModelResults) -> list[str]:
    costs = model.costs
    megabytes = None if costs.model_bytes is None else costs.model_bytes / 1e6
    return [_rounded(costs.train_seconds, " s"), _rounded(costs.units_per_second, ""), _rounded(megabytes, " MB")]


def _difference(difference: Difference | None) -> str:
    if difference is None:
        return _MISSING
    return f"{difference.value:+.2f} ({difference.low:+.2f}, {difference.high:+.2f})"


def _rate(number: float | None) -> str:
    return _MISSING if number is None else f"{number:.2f}"


def _rounded(number: float | None, suffix: str) -> str:
    """To three significant digits, or two below 10."""
    if number is None:
        return _MISSING
    if number >= 10:
        rounded = float(f"{number:.3g}")
        return f"{rounded:,.0f}{suffix}"
    return f"{number:.2g}".replace("e-0", "e-") + suffix


def _escape(text: str) -> str:
    """Character references are plain text in every dialect of Markdown, where backslashes are not."""
    one_line = " ".join(text.split())
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", one_line)


def _as_markdown(table: TextTable) -> str:
    """The first column is aligned left, and the others right."""
    alignments = ["---"] + ["---:"] * (len(table.headings) - 1)
    lines = [list(map(_escape, table.headings)), alignments]
    lines += [list(map(_escape, row)) for row in table.rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
