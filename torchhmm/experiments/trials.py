"""Trains and scores one model of a config: over its grid, its seeds and its training sizes.

Each training, with its scoring, is a trial. The run folder keeps a record of it, so that it is never repeated.
"""

import hashlib
import json
import math
import random
from collections.abc import Callable
from typing import Literal, NamedTuple

from torch import Tensor

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import ModelEntry, Settings
from torchhmm.experiments.folder import RunFolder, TrialRecord
from torchhmm.experiments.measuring import Recorder, metric_on, timed
from torchhmm.experiments.task import Answer, AnyFitted, AnyTask, Example, Predictions, System, Training
from torchhmm.version import __version__


class Experiment(NamedTuple):
    """What the trials of all the models share."""

    task: AnyTask
    data_digest: str
    folder: RunFolder
    device: str
    say: Callable[[str], None]


class Outcome(NamedTuple):
    """The records of all a model's trials."""

    settings: Settings
    """Those of the final trials."""
    chosen_point: Settings
    chosen_index: int
    """The best point's place in the grid."""
    grid: list[TrialRecord]
    """One for each point, or none if there was nothing to choose."""
    finals: list[TrialRecord]
    """One for each seed."""
    curve: list[TrialRecord]
    """One for each share of the learning curve, and then one for the whole training set; or none."""


class _Trial(NamedTuple):
    purpose: Literal["grid", "final", "curve"]
    """A grid trial is scored on dev, and a curve trial on test. A final one is scored on both, timed and saved."""
    point_index: int
    seed: int
    share: float = 1
    """Of the training set."""


class _CurveEntry(NamedTuple):
    curve: str
    value: float
    step: int


class _Fit(NamedTuple):
    fitted: AnyFitted
    seconds: float
    logged: list[_CurveEntry]


class ModelTrials:
    """Making one checks the entry's settings. Nothing is trained or written before `run`."""

    def __init__(self, entry: ModelEntry, experiment: Experiment) -> None:
        self.entry = entry
        self._experiment = experiment
        self._task = experiment.task
        self._folder = experiment.folder
        self.points = entry.points()
        self.systems = [self._task.system(entry, point) for point in self.points]
        self._has_grid = len(self.points) > 1
        if self._has_grid and not self._task.splits.dev:
            raise entry.table.error(
                "grid", "a grid is searched on dev; add dev to [data], as a path or a share such as 0.1"
            )
        # This is all of the systems, or none if the entry names a file of predictions.
        self._trainable = [system for system in self.systems if isinstance(system, System)]
        self._is_seeded = any(system.is_seeded for system in self._trainable)
        self.seeds = entry.seeds if self._is_seeded else entry.seeds[:1]
        self.fingerprint = self._fingerprint()

    def run(self, shares: list[float]) -> Outcome:
        """Chooses a point of the grid, and trains there with each seed and on each share of the training set."""
        first_system = self.systems[0]
        if isinstance(first_system, Predictions):
            return self._score_predictions(first_system)

        grid, best_fit = self._search_grid()
        best = self._best_index(grid)
        first_seed = self.seeds[0]
        finals = []
        for seed in self.seeds:
            # The grid was searched with the first seed, so that model need not be trained again.
            earlier_fit = best_fit if seed == first_seed else None
            finals.append(self._record_of(_Trial(purpose="final", point_index=best, seed=seed), earlier_fit))
        curve = [
            self._record_of(_Trial(purpose="curve", point_index=best, seed=first_seed, share=share)) for share in shares
        ]
        self._folder.discard(self.entry.name, ("checkpoints",))
        return Outcome(
            settings=self.systems[best].settings,
            chosen_point=self.points[best],
            chosen_index=best,
            grid=grid,
            finals=finals,
            curve=[*curve, finals[0]] if curve else [],
        )

    def _fingerprint(self) -> str:
        """A hash of all that decides the results. Seeds may be added to a run, so only the grid's seed counts."""
        grid_seed = self.seeds[0] if self._has_grid and self._is_seeded else None
        settings = [system.settings for system in self.systems]
        description = [__version__, self._experiment.data_digest, self._experiment.device, grid_seed, settings]
        digest = hashlib.sha256(json.dumps(description, default=str, sort_keys=True).encode())
        for path in sorted({path for system in self._trainable for path in system.files}):
            with open(path, "rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        return digest.hexdigest()

    def _score_predictions(self, predictions: Predictions[Answer]) -> Outcome:
        record = TrialRecord()
        with self._open_board("given", predictions.settings) as board:
            self._recorder("given", board, record).keep_test_answers(predictions.answers)
        return Outcome(
            settings=predictions.settings, chosen_point={}, chosen_index=0, grid=[], finals=[record], curve=[]
        )

    def _search_grid(self) -> tuple[list[TrialRecord], _Fit | None]:
        """Returns each point's record, and the best point's fit unless an earlier run trained it."""
        if not self._has_grid:
            return [], None
        records = []
        best_fit = None
        for index in range(len(self.points)):
            fit = None  # frees the last point's model, unless it is the best
            trial = _Trial(purpose="grid", point_index=index, seed=self.seeds[0])
            record = self._earlier_record(trial)
            if record is None:
                record, fit = self._run_trial(trial)
            records.append(record)
            if self._best_index(records) == index:
                best_fit = fit
        return records, best_fit

    def _best_index(self, grid: list[TrialRecord]) -> int:
        """The first of the points that score best on dev."""
        sign = -1 if self._task.is_lower_better else 1
        gains = [-math.inf if record.dev is None else sign * record.dev for record in grid]
        return max(range(len(grid)), key=gains.__getitem__, default=0)

    def _record_of(self, trial: _Trial, earlier_fit: _Fit | None = None) -> TrialRecord:
        """Runs the trial, unless an earlier run has."""
        record = self._earlier_record(trial)
        if record is None:
            record, _ = self._run_trial(trial, earlier_fit)
        return record

    def _earlier_record(self, trial: _Trial) -> TrialRecord | None:
        record = self._folder.finished(self.entry.name, self._name_of(trial))
        if record is not None:
            self._say(trial, "done earlier")
        return record

    def _run_trial(self, trial: _Trial, earlier_fit: _Fit | None = None) -> tuple[TrialRecord, _Fit]:
        task = self._task
        name = self._name_of(trial)
        system = self._trainable[trial.point_index]
        train = _subset(task.splits.train, trial.share)
        record = TrialRecord(
            fingerprint=self.fingerprint,
            seed=trial.seed if system.is_seeded else None,
            # As a later run will read it back.
            point=json.loads(json.dumps(self.points[trial.point_index], default=str)),
            train_units=task.count_units(train),
        )
        with self._open_board(name, {"seed": trial.seed, "share": trial.share} | system.settings) as board:
            if earlier_fit is None:
                fit = self._fit(trial, train, board)
            else:
                fit = earlier_fit
                for entry in fit.logged:
                    board.add_scalar(entry.curve, entry.value, entry.step)
            record.train_seconds = fit.seconds
            if trial.purpose == "curve":
                record.test = metric_on(task.splits.test, task, fit.fitted, train)
            elif task.splits.dev:
                record.dev = metric_on(task.splits.dev, task, fit.fitted, train)
            recorder = self._recorder(name, board, record)
            if trial.purpose == "final":
                recorder.test(fit.fitted)
            recorder.log_results()
        self._folder.finish(self.entry.name, name, record)
        self._say(trial, f"{_describe_scores(record)}, trained in {fit.seconds:.1f} s")
        return record, fit

    def _fit(self, trial: _Trial, train: list[Example], board: Board) -> _Fit:
        logged = []

        def log(curve: str, value: float | Tensor, step: int) -> None:
            number = float(value.detach() if hasattr(value, "detach") else value)
            logged.append(_CurveEntry(curve=curve, value=number, step=step))
            board.add_scalar(curve, number, step)

        checkpoint_name = f"{self.fingerprint[:8]}-{trial.point_index + 1}-{trial.seed}-{trial.share}"
        training = Training(
            train=train,
            dev=self._task.splits.dev,
            seed=trial.seed,
            device=self._experiment.device,
            checkpoint=self._folder.place("checkpoints", self.entry.name, checkpoint_name),
            log=log,
            say=lambda message: self._say(trial, message),
        )
        system = self._trainable[trial.point_index]
        system.warm_up(training)
        seconds, fitted = timed(lambda: system.fit(training))
        return _Fit(fitted=fitted, seconds=seconds + fitted.earlier_seconds, logged=logged)

    def _name_of(self, trial: _Trial) -> str:
        """The name of the trial's files and of its TensorBoard run."""
        if trial.purpose == "grid":
            return f"grid-{trial.point_index + 1}"
        name = f"seed-{trial.seed}" if self._trainable[trial.point_index].is_seeded else "model"
        return f"{name}-share-{trial.share}" if trial.purpose == "curve" else name

    def _say(self, trial: _Trial, message: str) -> None:
        self._experiment.say(f"{self.entry.name}/{self._name_of(trial)}: {message}")

    def _open_board(self, trial_name: str, settings: Settings) -> Board:
        board = Board(self._folder.place("tensorboard", self.entry.name, trial_name))
        board.add_settings(f"{self.entry.name}/{trial_name}", {"model": self.entry.name} | settings)
        return board

    def _recorder(self, trial_name: str, board: Board, record: TrialRecord) -> Recorder:
        return Recorder(
            task=self._task,
            folder=self._folder,
            model_name=self.entry.name,
            trial_name=trial_name,
            board=board,
            record=record,
        )


def _subset(examples: list[Example], share: float) -> list[Example]:
    """A random share of the examples, in their order. It is the same for every model, and holds every smaller share."""
    shuffled_indices = random.Random(0).sample(range(len(examples)), len(examples))
    size = math.ceil(share * len(examples))
    return [examples[index] for index in sorted(shuffled_indices[:size])]


def _describe_scores(record: TrialRecord) -> str:
    scores = {"dev": record.dev, "test": record.test}
    return ", ".join(f"{split} {score:.2f}" for split, score in scores.items() if score is not None)
