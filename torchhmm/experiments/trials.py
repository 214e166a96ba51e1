"""Trains and scores one model of a config: over its grid, its seeds and its training sizes."""

import gc
import hashlib
import json
import math
import random
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import ModelEntry
from torchhmm.experiments.folder import RunFolder
from torchhmm.experiments.task import Fitted, Predictions, System, Task, Training
from torchhmm.storage.pictures import can_draw
from torchhmm.version import __version__

Record = dict[str, Any]
"""What a trial found, as JSON."""

_TIMED_PASSES = 5
# A slow system is timed fewer times.
_TIMING_SECONDS = 3.0


class Setting(NamedTuple):
    """What all the trials of a run share."""

    task: Task
    folder: RunFolder
    device: str
    say: Callable[[str], None]


class Outcome(NamedTuple):
    points: list[dict[str, Any]]
    chosen: dict[str, Any]
    """The grid's best point."""
    settings: dict[str, Any]
    grid: list[Record]
    seeds: list[Record]
    curve: list[Record]


class _Fit(NamedTuple):
    fitted: Fitted
    seconds: float
    curves: list[tuple[str, float, int]]


class ModelTrials:
    def __init__(self, entry: ModelEntry, setting: Setting, data_digest: str) -> None:
        self.entry, self._setting, self._task, self._folder = entry, setting, setting.task, setting.folder
        self._points = entry.points()
        self.systems = [self._task.system(entry, point) for point in self._points]
        if len(self._points) > 1 and not self._task.splits.dev:
            raise entry.table.error(
                "grid", "a grid is searched on dev; add dev to [data], as a path or a share such as 0.1"
            )
        self._metric, self._sign = next(iter(self._task.headings)), -1 if self._task.is_lower_better else 1
        self._trained = [system for system in self.systems if not isinstance(system, Predictions)]
        self.seeds = entry.seeds if any(system.is_seeded for system in self._trained) else entry.seeds[:1]
        self.fingerprint = self._fingerprint(data_digest)
        self._best_fit: tuple[int, float, _Fit] | None = None
        """The grid's best point so far, its score and its fit, which the first seed need not repeat."""

    def run(self, shares: list[float]) -> Outcome:
        if isinstance(given := self.systems[0], Predictions):
            return Outcome([], {}, given.settings, [], [self._score_file(given)], [])
        first = self.seeds[0]
        grid = [self._trial("grid", index, first) for index in range(len(self._points) if len(self._points) > 1 else 0)]
        best = max(range(len(grid)), key=lambda index: self._sign * grid[index]["dev"], default=0)
        seeds = [self._trial("final", best, seed) for seed in self.seeds]
        curve = [self._trial("curve", best, first, share) for share in shares]
        self._folder.discard(self.entry.name, ("checkpoints",))
        self._best_fit = None
        return Outcome(
            self._points,
            self._points[best],
            self.systems[best].settings,
            grid,
            seeds,
            [*curve, seeds[0]] if curve else [],
        )

    def _fingerprint(self, data_digest: str) -> str:
        searched_with = self.seeds[0] if len(self._points) > 1 and self.seeds is self.entry.seeds else None
        described = [
            __version__,
            data_digest,
            self._setting.device,
            searched_with,
            [own.settings for own in self.systems],
        ]
        hashed = hashlib.sha256(json.dumps(described, default=str, sort_keys=True).encode())
        for name in sorted({name for system in self._trained for name in system.files}):
            with open(name, "rb") as stream:
                hashed.update(hashlib.file_digest(stream, "sha256").digest())
        return hashed.hexdigest()

    def _score_file(self, given: Predictions) -> Record:
        with Board(self._folder.place("tensorboard", self.entry.name, "given")) as board:
            board.add_settings(f"{self.entry.name}/given", {"model": self.entry.name} | given.settings)
            return self._keep_test_results("given", given.answers, board) | {"seed": None}

    def _trial(self, purpose: str, index: int, seed: int, share: float = 1) -> Record:
        """`purpose` is "grid" (scored on dev), "final" (on dev and test, and saved) or "curve" (on test)."""
        task, name, system = self._task, self.entry.name, self._trained[index]
        seeded = f"seed-{seed}" if system.is_seeded else "model"
        trial = {"grid": f"grid-{index + 1}", "final": seeded, "curve": f"{seeded}-share-{share}"}[purpose]
        if (record := self._folder.finished(name, trial)) is not None:
            self._setting.say(f"{name}/{trial}: done earlier")
            return record
        train, dev, test = _subset(task.splits.train, share), task.splits.dev, task.splits.test
        record = {"fingerprint": self.fingerprint, "seed": seed if system.is_seeded else None, "files": {}}
        record |= {"point": json.loads(json.dumps(self._points[index], default=str)), "train_units": task.units(train)}
        with Board(self._folder.place("tensorboard", name, trial)) as board:
            board.add_settings(f"{name}/{trial}", {"model": name, "seed": seed, "share": share} | system.settings)
            if purpose == "final" and seed == self.seeds[0] and self._best_fit and self._best_fit[0] == index:
                fit = self._best_fit[2]
                for point in fit.curves:
                    board.add_scalar(*point)
            else:
                fit = self._fit(system, train, seed, f"{index + 1}-{seed}-{share}", f"{name}/{trial}", board)
            record["train_seconds"] = fit.seconds
            if dev and purpose != "curve":
                record["dev"] = task.score(dev, fit.fitted.predict(task.inputs(dev)), train).figures[self._metric]
            if purpose == "grid" and (self._best_fit is None or self._sign * (record["dev"] - self._best_fit[1]) > 0):
                self._best_fit = index, record["dev"], fit
            if purpose == "curve":
                record["test"] = task.score(test, fit.fitted.predict(task.inputs(test)), train).figures[self._metric]
            if purpose == "final":
                record |= self._test(trial, fit.fitted, board)
            for key in ("dev", "test", "train_seconds", "units_per_second", "model_bytes"):
                if record.get(key) is not None:
                    board.add_scalar(f"result/{key.replace('units', task.unit_name)}", record[key], 0)
        self._folder.finish(name, trial, record)
        scores = ", ".join(f"{key} {record[key]:.2f}" for key in ("dev", "test") if key in record)
        self._setting.say(f"{name}/{trial}: {scores}, trained in {fit.seconds:.1f} s")
        return record

    def _fit(self, system: System, train: list[Any], seed: int, key: str, label: str, board: Board) -> _Fit:
        curves = []

        def log(name: str, value: float, step: int) -> None:
            curves.append((name, float(value.detach() if hasattr(value, "detach") else value), step))
            board.add_scalar(*curves[-1])

        def say(message: str) -> None:
            self._setting.say(f"{label}: {message}")

        checkpoint = self._folder.place("checkpoints", self.entry.name, f"{self.fingerprint[:8]}-{key}")
        training = Training(train, self._task.splits.dev, seed, self._setting.device, checkpoint, log, say)
        system.warm_up(training)
        seconds, fitted = _timed(lambda: system.fit(training))
        return _Fit(fitted, seconds + fitted.earlier_seconds, curves)

    def _test(self, trial: str, fitted: Fitted, board: Board) -> Record:
        task = self._task
        saved = fitted.save(self._folder.place("models", self.entry.name, trial))
        inputs = task.inputs(task.splits.test)
        # This first pass also loads the kernels, so it is not timed.
        record = self._keep_test_results(trial, fitted.predict(inputs), board)
        passes: list[float] = []
        while len(passes) < _TIMED_PASSES and sum(passes) < _TIMING_SECONDS:
            fitted.reset()
            passes.append(_timed(lambda: fitted.predict(inputs))[0])
        record["units_per_second"] = task.units(task.splits.test) / median(passes)
        if saved is not None:
            record["files"]["model"], record["model_bytes"] = self._folder.relative(saved), _size(saved)
        return record

    def _keep_test_results(self, trial: str, answers: list[Any], board: Board) -> Record:
        task, folder, name = self._task, self._folder, self.entry.name
        score = task.score(task.splits.test, answers, task.splits.train)
        files = {"predictions": task.write_predictions(folder.place("predictions", name, trial), answers)}
        if score.draw is not None and can_draw():
            files["confusions"] = folder.place("confusions", name, f"{trial}.png")
            score.draw(files["confusions"])
            board.add_picture("confusions", files["confusions"])
        for key in task.headings:
            if score.figures[key] is not None:
                board.add_scalar(f"test/{key}", score.figures[key], 0)
        paths = {key: folder.relative(path) for key, path in files.items()}
        return {"test": score.figures[self._metric], "figures": score.figures, "tallies": score.tallies, "files": paths}


def _subset(examples: list[Any], share: float) -> list[Any]:
    """In their own order. The same for every model, and each holds all the smaller ones."""
    order = random.Random(0).sample(range(len(examples)), len(examples))
    return [examples[index] for index in sorted(order[: math.ceil(share * len(examples))])]


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    # Otherwise a system would be charged for the collector's sweeps over the runner's own data.
    gc.freeze()
    try:
        started = time.perf_counter()
        result = function()
        return time.perf_counter() - started, result
    finally:
        gc.unfreeze()


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
