"""Gathers the trials' records into results.json."""

from statistics import fmean, stdev
from typing import Any

from torchhmm.experiments.bootstrap import RESAMPLES, paired_difference
from torchhmm.experiments.config import Config
from torchhmm.experiments.task import Task
from torchhmm.experiments.trials import Outcome, Record


def gather(title: str, config: Config, task: Task, outcomes: dict[str, Outcome]) -> dict[str, Any]:
    speed = f"{task.unit_name}_per_second"

    def costs(records: list[Record]) -> dict[str, float | None]:
        keys = {"train_seconds": "train_seconds", speed: "units_per_second", "model_bytes": "model_bytes"}
        return {name: _mean([record.get(key) for record in records]) for name, key in keys.items()}

    def tallies(name: str) -> list[Any]:
        return [record["tallies"] for record in outcomes[name].seeds]

    models = {}
    for entry in config.models:
        outcome, seeds = outcomes[entry.name], outcomes[entry.name].seeds
        is_baseline = entry.name == config.baseline
        models[entry.name] = {
            **{key: _mean([record["figures"][key] for record in seeds]) for key in task.headings},
            "deviation": stdev(record["test"] for record in seeds) if len(seeds) > 1 else None,
            "difference": None
            if is_baseline
            else paired_difference(tallies(entry.name), tallies(config.baseline))._asdict(),
            "published": entry.published,
            **costs(seeds),
            "settings": outcome.settings,
            "chosen": outcome.chosen,
            "grid": [
                {"point": record["point"], "dev": record["dev"], "is_chosen": point is outcome.chosen}
                for record, point in zip(outcome.grid, outcome.points, strict=False)
            ],
            "learning_curve": [
                {task.unit_name: record["train_units"], "test": record["test"]} for record in outcome.curve
            ],
            "runs": [
                {
                    "seed": own["seed"],
                    "dev": own.get("dev"),
                    **costs([own]),
                    "files": own["files"],
                    "test": own["figures"],
                }
                for own in seeds
            ],
        }
    parts = {"train": task.splits.train, "dev": task.splits.dev, "test": task.splits.test}
    return {
        "title": title,
        "metric": next(iter(task.headings)),
        "headings": task.headings,
        "rate_unit": task.rate_unit,
        "unit": task.unit_name,
        "example": task.example_name,
        "baseline": config.baseline,
        "resamples": RESAMPLES,
        "data": {
            name: {task.example_name: len(part), task.unit_name: task.units(part)} for name, part in parts.items()
        },
        "models": models,
    }


def _mean(values: list[Any]) -> float | None:
    return None if None in values else fmean(values)
