"""Runs a config from start to finish."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchhmm.experiments import report
from torchhmm.experiments.board import Board
from torchhmm.experiments.config import Config
from torchhmm.experiments.folder import RunFolder
from torchhmm.experiments.results import gather
from torchhmm.experiments.task import Predictions, Task
from torchhmm.experiments.tasks.diacritics import DiacriticsTask
from torchhmm.experiments.tasks.parsing import ParsingTask
from torchhmm.experiments.tasks.speech import SpeechTask
from torchhmm.experiments.tasks.tagging import TaggingTask
from torchhmm.experiments.trials import ModelTrials, Setting
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.pictures import can_draw
from torchhmm.storage.toml_table import Table

TASKS: dict[str, Callable[[Config, str], Task]] = {
    "tagging": TaggingTask,
    "chunking": TaggingTask,
    "parsing": ParsingTask,
    "diacritics": DiacriticsTask,
    "speech": SpeechTask,
}


def run_config(
    table: Table, folder: RunFolder, device: str, overwrite: bool, say: Callable[[str], None]
) -> report.Results:
    """Everything is checked before anything is trained or written. Trials that the folder holds are not repeated."""
    config, task_name = Config.of(table), table.get("task", str, default="tagging")
    with table.blame("task"):
        check_choice("task", task_name, TASKS)
    task = TASKS[task_name](config, task_name)
    setting, digest = Setting(task, folder, device, say), _digest(task)
    models = [ModelTrials(entry, setting, digest) for entry in config.models]
    changed = [model.entry.name for model in models if folder.has_changed(model.entry.name, model.fingerprint)]
    if changed and not overwrite:
        raise InputError(
            f"{folder.path}: it holds results for {', '.join(changed)} from other data, settings or code; "
            "replace them with --overwrite, or choose another folder with -o"
        )
    for name in changed:
        folder.discard(name)
    folder.begin(_resolved(config, task_name, task, models), device)
    if not can_draw():
        say("There will be no pictures without the `plot` extra; run `pip install matplotlib`")

    outcomes = {model.entry.name: model.run(config.learning_curve) for model in models}
    results = gather(Path(table.document.name).stem, config, task, outcomes)
    folder.write_json("results.json", results)
    _publish(results, task, folder)
    return results


def _digest(task: Task) -> str:
    hashed = hashlib.sha256()
    for part in task.splits[:3]:
        for example in [len(part), *part]:
            hashed.update(json.dumps(example, default=str).encode())
    return hashed.hexdigest()


def _resolved(config: Config, task_name: str, task: Task, models: list[ModelTrials]) -> dict[str, Any]:
    """A config that runs the same experiment from anywhere, and after any default has changed."""
    tables = {}
    for model in models:
        entry, (first, *others) = model.entry, [system.settings for system in model.systems]
        # What follows from a searched key, as a preset's options do, is left to follow from it.
        table = {key: value for key, value in first.items() if all(own.get(key) == value for own in others)}
        if others:
            table = {key: value for key, value in table.items() if key not in entry.grid.values}
            table["grid"] = {key: _searched(key, model) for key in entry.grid.values}
        table |= {} if isinstance(model.systems[0], Predictions) else {"seeds": model.seeds}
        tables[entry.name] = table | ({} if entry.published is None else {"published": entry.published})
    shared = {"task": task_name, "baseline": config.baseline, "learning_curve": config.learning_curve}
    return shared | {"data": task.splits.resolved, "models": tables}


def _searched(key: str, model: ModelTrials) -> list[Any]:
    """A grid's values for one key, as resolved."""
    points = model.entry.points()
    firsts = ([point[key] for point in points].index(value) for value in model.entry.grid.values[key])
    return [model.systems[index].settings[key] for index in firsts]


def _publish(results: report.Results, task: Task, folder: RunFolder) -> None:
    pictures = {}
    if can_draw():
        from torchhmm.experiments.plots import draw_all

        pictures = draw_all(results, folder.path)
    predictions = {
        name: folder.path / own["runs"][0]["files"]["predictions"] for name, own in results["models"].items()
    }
    # No model's name can begin with an underscore.
    with Board(folder.path / "tensorboard" / "_report") as board:
        pictures |= task.illustrate(predictions, folder.path, board)
        board.add_text("results", report.markdown(results, {}), 0)
        for name in pictures:
            board.add_picture(Path(name).stem, folder.path / name)
    folder.write_text("results.md", report.markdown(results, pictures))
