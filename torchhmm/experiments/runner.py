"""Runs a config from start to finish."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from torchhmm.experiments import report
from torchhmm.experiments.board import Board
from torchhmm.experiments.config import Config, Settings
from torchhmm.experiments.folder import RunFolder
from torchhmm.experiments.results import Results, gather
from torchhmm.experiments.task import AnyTask, Captions, Predictions
from torchhmm.experiments.tasks.diacritics import DiacriticsTask
from torchhmm.experiments.tasks.parsing import ParsingTask
from torchhmm.experiments.tasks.speech import SpeechTask
from torchhmm.experiments.tasks.tagging import TaggingTask
from torchhmm.experiments.trials import Experiment, ModelTrials
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.pictures import can_draw
from torchhmm.storage.toml_table import Table

TASKS: dict[str, Callable[[Config, str], AnyTask]] = {
    "tagging": TaggingTask,
    "chunking": TaggingTask,
    "parsing": ParsingTask,
    "diacritics": DiacriticsTask,
    "speech": SpeechTask,
}
"""The tasks that a config can name. Each is made from the config and that name."""


def run_config(table: Table, folder: RunFolder, device: str, overwrite: bool, say: Callable[[str], None]) -> Results:
    """Everything is checked before anything is trained or written. Trials that the folder holds are not repeated."""
    config = Config.of(table)
    task_name = table.get("task", str, default="tagging")
    with table.blame("task"):
        check_choice("task", task_name, TASKS)
    task = TASKS[task_name](config, task_name)
    experiment = Experiment(task=task, data_digest=_digest_data(task), folder=folder, device=device, say=say)
    models = [ModelTrials(entry, experiment) for entry in config.models]

    _discard_outdated(models, folder, overwrite)
    folder.begin(_resolved_config(config, task_name, task, models), device)
    if not can_draw():
        say("There will be no pictures without the `plot` extra; run `pip install matplotlib`")

    outcomes = {model.entry.name: model.run(config.learning_curve) for model in models}
    results = gather(Path(table.document.name).stem, config, task, outcomes)
    folder.write_json("results.json", results.to_json())
    _write_report(results, folder)
    return results


def _digest_data(task: AnyTask) -> str:
    digest = hashlib.sha256()
    for examples in task.splits.by_name().values():
        # The size marks where one set ends and the next begins.
        digest.update(str(len(examples)).encode())
        for example in examples:
            digest.update(json.dumps(example, default=str).encode())
    return digest.hexdigest()


def _discard_outdated(models: list[ModelTrials], folder: RunFolder, overwrite: bool) -> None:
    outdated = [model.entry.name for model in models if folder.has_changed(model.entry.name, model.fingerprint)]
    if outdated and not overwrite:
        raise InputError(
            f"{folder.path}: it holds results for {', '.join(outdated)} from other data, settings or code; "
            "replace them with --overwrite, or choose another folder with -o"
        )
    for name in outdated:
        folder.discard(name)


def _resolved_config(config: Config, task_name: str, task: AnyTask, models: list[ModelTrials]) -> Settings:
    """A config that runs the same experiment from anywhere, and after any default has changed."""
    return {
        "task": task_name,
        "baseline": config.baseline,
        "learning_curve": config.learning_curve,
        "data": task.splits.settings,
        "models": {model.entry.name: _resolved_model(model) for model in models},
    }


def _resolved_model(model: ModelTrials) -> Settings:
    first, *others = model.systems
    searched_keys = list(model.entry.grid.values) if others else []
    table = {}
    for key, value in first.settings.items():
        # A setting that varies with a searched key, as a preset's options do, is left to follow from that key.
        if key not in searched_keys and all(system.settings.get(key) == value for system in others):
            table[key] = value
    if searched_keys:
        table["grid"] = {key: _resolved_grid_values(key, model) for key in searched_keys}
    if not isinstance(first, Predictions):
        table["seeds"] = model.seeds
    if model.entry.published is not None:
        table["published"] = model.entry.published
    return table


def _resolved_grid_values(key: str, model: ModelTrials) -> list[object]:
    """A grid's values for one key, as its systems have them: a path, for one, is now absolute."""
    value_at_each_point = [point[key] for point in model.points]
    systems = [model.systems[value_at_each_point.index(value)] for value in model.entry.grid.values[key]]
    return [system.settings[key] for system in systems]


def _write_report(results: Results, folder: RunFolder) -> None:
    """Writes results.md and its pictures, and shows both in TensorBoard."""
    pictures: Captions = {}
    if can_draw():
        from torchhmm.experiments.plots import draw_all

        pictures = draw_all(results, folder.path)
    first_predictions = {
        name: folder.path / model.outcome.finals[0].files["predictions"] for name, model in results.models.items()
    }
    # No model's name can begin with an underscore.
    with Board(folder.path / "tensorboard" / "_report") as board:
        pictures |= results.task.illustrate(first_predictions, folder.path, board)
        board.add_text("results", report.markdown(results, {}), 0)
        for name in pictures:
            board.add_picture(Path(name).stem, folder.path / name)
    folder.write_text("results.md", report.markdown(results, pictures))
