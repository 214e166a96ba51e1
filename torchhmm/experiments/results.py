"""Sums up the trials of every model, for the report and for results.json."""

from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from torchhmm.experiments.bootstrap import RESAMPLES, Difference, paired_difference
from torchhmm.experiments.config import Config
from torchhmm.experiments.folder import TrialRecord
from torchhmm.experiments.task import AnyTask
from torchhmm.experiments.trials import Outcome


class Costs(NamedTuple):
    """Each is None if it was not measured, as for a file of predictions."""

    train_seconds: float | None
    units_per_second: float | None
    model_bytes: float | None


class ModelResults(NamedTuple):
    figures: dict[str, float | None]
    """For each key of the task's `headings`, the mean over the seeds on the test set."""
    deviation: float | None
    """The metric's standard deviation, if there are several seeds."""
    difference: Difference | None
    """In the metric, from the baseline. None for the baseline itself."""
    published: float | None
    costs: Costs
    """Means over the seeds."""
    outcome: Outcome


class SplitSize(NamedTuple):
    examples: int
    units: int


class Results(NamedTuple):
    title: str
    task: AnyTask
    baseline: str
    sizes: dict[str, SplitSize]
    """Of train, dev and test."""
    models: dict[str, ModelResults]

    def to_json(self) -> dict[str, object]:
        """The content of results.json, where the task's names for its examples and units appear in the keys."""
        task = self.task
        sizes = {
            name: {task.example_name: size.examples, task.unit_name: size.units} for name, size in self.sizes.items()
        }
        return {
            "title": self.title,
            "metric": task.metric,
            "headings": task.headings,
            "rate_unit": task.rate_unit,
            "unit": task.unit_name,
            "example": task.example_name,
            "baseline": self.baseline,
            "resamples": RESAMPLES,
            "data": sizes,
            "models": {name: _model_json(model, task.unit_name) for name, model in self.models.items()},
        }


def gather(title: str, config: Config, task: AnyTask, outcomes: dict[str, Outcome]) -> Results:
    models = {}
    for entry in config.models:
        outcome = outcomes[entry.name]
        finals = outcome.finals
        is_baseline = entry.name == config.baseline
        models[entry.name] = ModelResults(
            figures={key: _mean([record.figures[key] for record in finals]) for key in task.headings},
            deviation=stdev(record.figures[task.metric] for record in finals) if len(finals) > 1 else None,
            difference=None if is_baseline else _difference(outcome, outcomes[config.baseline]),
            published=entry.published,
            costs=_mean_costs(finals),
            outcome=outcome,
        )
    sizes = {
        name: SplitSize(examples=len(examples), units=task.count_units(examples))
        for name, examples in task.splits.by_name().items()
    }
    return Results(title=title, task=task, baseline=config.baseline, sizes=sizes, models=models)


def _difference(outcome: Outcome, baseline: Outcome) -> Difference:
    return paired_difference(
        system=[record.tallies for record in outcome.finals], baseline=[record.tallies for record in baseline.finals]
    )


def _mean_costs(records: list[TrialRecord]) -> Costs:
    return Costs(
        train_seconds=_mean([record.train_seconds for record in records]),
        units_per_second=_mean([record.units_per_second for record in records]),
        model_bytes=_mean([record.model_bytes for record in records]),
    )


def _mean(figures: Sequence[float | None]) -> float | None:
    """None if any figure is missing."""
    measured = [figure for figure in figures if figure is not None]
    return fmean(measured) if len(measured) == len(figures) else None


def _model_json(model: ModelResults, unit_name: str) -> dict[str, object]:
    outcome = model.outcome
    grid = [
        {"point": record.point, "dev": record.dev, "is_chosen": index == outcome.chosen_index}
        for index, record in enumerate(outcome.grid)
    ]
    return {
        **model.figures,
        "deviation": model.deviation,
        "difference": None if model.difference is None else model.difference._asdict(),
        "published": model.published,
        **_costs_json(model.costs, unit_name),
        "settings": outcome.settings,
        "chosen": outcome.chosen_point,
        "grid": grid,
        "learning_curve": [{unit_name: record.train_units, "test": record.test} for record in outcome.curve],
        "runs": [_run_json(record, unit_name) for record in outcome.finals],
    }


def _run_json(record: TrialRecord, unit_name: str) -> dict[str, object]:
    costs = _costs_json(_mean_costs([record]), unit_name)
    return {"seed": record.seed, "dev": record.dev, **costs, "files": record.files, "test": record.figures}


def _costs_json(costs: Costs, unit_name: str) -> dict[str, float | None]:
    return {
        "train_seconds": costs.train_seconds,
        f"{unit_name}_per_second": costs.units_per_second,
        "model_bytes": costs.model_bytes,
    }
