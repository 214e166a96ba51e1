"""Scores and times a trained system, and keeps its predictions and its model in the run folder."""

import gc
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

from torchhmm.experiments.board import Board
from torchhmm.experiments.folder import RunFolder, TrialRecord
from torchhmm.experiments.task import Answer, AnyFitted, AnyTask, Example
from torchhmm.storage.pictures import can_draw

Result = TypeVar("Result")

# Prediction is timed this often, or less often if the passes so far have taken this long.
_TIMED_PASSES = 5
_TIMING_SECONDS = 3.0


class Recorder(NamedTuple):
    """Fills in one trial's record, and writes the trial's files and TensorBoard entries."""

    task: AnyTask
    folder: RunFolder
    model_name: str
    trial_name: str
    board: Board
    record: TrialRecord

    def test(self, fitted: AnyFitted) -> None:
        """Saves the model, and scores and times it on the test set."""
        model_path = fitted.save(self.folder.place("models", self.model_name, self.trial_name))
        inputs = self.task.inputs(self.task.splits.test)
        # This first pass also loads the kernels, so it is not timed.
        self.keep_test_answers(fitted.predict(inputs))

        pass_seconds: list[float] = []
        while len(pass_seconds) < _TIMED_PASSES and sum(pass_seconds) < _TIMING_SECONDS:
            fitted.reset()
            pass_seconds.append(timed(lambda: fitted.predict(inputs))[0])
        self.record.units_per_second = self.task.count_units(self.task.splits.test) / median(pass_seconds)
        if model_path is not None:
            self.record.files["model"] = self.folder.relative(model_path)
            self.record.model_bytes = _bytes_in(model_path)

    def keep_test_answers(self, answers: list[Answer]) -> None:
        """Scores the answers for the test set, and writes them out."""
        task = self.task
        score = task.score(task.splits.test, answers, task.splits.train)
        self.record.test = score.figures[task.metric]
        self.record.figures = score.figures
        self.record.tallies = score.tallies

        stem = self.folder.place("predictions", self.model_name, self.trial_name)
        self.record.files["predictions"] = self.folder.relative(task.write_predictions(stem, answers))
        if score.draw_confusions is not None and can_draw():
            picture = self.folder.place("confusions", self.model_name, f"{self.trial_name}.png")
            score.draw_confusions(picture)
            self.board.add_picture("confusions", picture)
            self.record.files["confusions"] = self.folder.relative(picture)
        for key in task.headings:
            if score.figures[key] is not None:
                self.board.add_scalar(f"test/{key}", score.figures[key], 0)

    def log_results(self) -> None:
        """Logs the figures that TensorBoard shows beside the trial's settings."""
        results = {
            "dev": self.record.dev,
            "test": self.record.test,
            "train_seconds": self.record.train_seconds,
            f"{self.task.unit_name}_per_second": self.record.units_per_second,
            "model_bytes": self.record.model_bytes,
        }
        for name, figure in results.items():
            if figure is not None:
                self.board.add_scalar(f"result/{name}", figure, 0)


def metric_on(examples: list[Example], task: AnyTask, fitted: AnyFitted, train: list[Example]) -> float:
    """The task's metric for a system that was fitted to `train`."""
    answers = fitted.predict(task.inputs(examples))
    return task.score(examples, answers, train).figures[task.metric]


def timed(function: Callable[[], Result]) -> tuple[float, Result]:
    """Returns the seconds that a call took, and its result."""
    # Without this, a system would be charged for the garbage collector's sweeps over the runner's data.
    gc.freeze()
    try:
        started = time.perf_counter()
        result = function()
        return time.perf_counter() - started, result
    finally:
        gc.unfreeze()


def _bytes_in(path: Path) -> int:
    """The size of a file, or of all the files in a folder."""
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
