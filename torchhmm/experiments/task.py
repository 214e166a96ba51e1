"""What the runner needs from a task, such as tagging, and from the systems that it compares."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import ModelEntry, Splits


class Training(NamedTuple):
    train: list[Any]
    dev: list[Any]
    seed: int
    device: str
    checkpoint: Path
    log: Callable[[str, float, int], None]
    """Takes a curve's name, a value and a step."""
    say: Callable[[str], None]


class Fitted(NamedTuple):
    predict: Callable[[list[Any]], list[Any]]
    """From the task's inputs."""
    save: Callable[[Path], Path | None] = lambda stem: None
    """Given a path without a suffix, returns the one that it wrote."""
    reset: Callable[[], Any] = lambda: None
    """Empties any cache, so that the next prediction is timed as a first one."""
    earlier_seconds: float = 0.0
    """Training time that was spent before the call, as by an interrupted run."""


def saver(model: Any) -> Callable[[Path], Path]:
    """`Fitted.save` for one of this package's models."""

    def save(stem: Path) -> Path:
        model.save(path := Path(f"{stem}.safetensors"))
        return path

    return save


class System(Protocol):
    """One model with all its settings chosen."""

    settings: dict[str, Any]
    """With defaults and absolute paths filled in."""
    files: list[str]
    """Those that decide the result, besides the data."""
    is_seeded: bool

    def fit(self, training: Training) -> Fitted: ...

    def warm_up(self, training: Training) -> None:
        """Does whatever only the first training in a process would pay for."""


class Predictions(NamedTuple):
    """Another system's answers for the test set."""

    settings: dict[str, Any]
    answers: list[Any]


class Score(NamedTuple):
    figures: dict[str, Any]
    """With a number or None under each of the task's `headings`."""
    tallies: list[tuple[float, float]]
    """For each example, what it adds to the numerator and to the denominator of the first figure."""
    draw: Callable[[Path], None] | None
    """Writes the confusion matrix."""


class Task(Protocol):
    splits: Splits[Any]
    headings: dict[str, str]
    """The figures that the table shows, with their headings. Models are ranked by the first."""
    rate_unit: str = "%"
    is_lower_better: bool = False
    example_name: str
    unit_name: str
    """In the plural, such as "sentences" and "tokens"."""

    def units(self, examples: list[Any]) -> int: ...

    def inputs(self, examples: list[Any]) -> list[Any]:
        """The examples without their answers."""

    def system(self, entry: ModelEntry, point: dict[str, Any]) -> System | Predictions:
        """Refuses bad settings now, before anything is trained."""

    def score(self, examples: list[Any], answers: list[Any], train: list[Any]) -> Score: ...

    def write_predictions(self, stem: Path, answers: list[Any]) -> Path: ...

    def illustrate(self, predictions: dict[str, Path], folder: Path, board: Board) -> dict[str, str]:
        """Anything more to show of each model's first predictions. Returns the new pictures' names and captions."""
        return {}
