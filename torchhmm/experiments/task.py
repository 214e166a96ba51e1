"""What the runner needs from a task, such as tagging, and from the systems that it compares.

A task has three types. An example is an item of the data with its right answer, such as a tagged sentence. An input is
what a system is shown of an example, and an answer is what the system gives back.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import ModelEntry, Settings
from torchhmm.experiments.splits import Splits
from torchhmm.storage.toml_table import Table

Example = TypeVar("Example")
Input = TypeVar("Input")
Answer = TypeVar("Answer")

Figures = dict[str, Any]
"""An evaluation as JSON, as `torchhmm eval --json` prints it."""

Captions = dict[str, str]
"""The caption of each picture, by its file's name."""


class Training(NamedTuple, Generic[Example]):
    """What the runner gives a system for one training."""

    train: list[Example]
    dev: list[Example]
    seed: int
    device: str
    checkpoint: Path
    log: Callable[[str, float, int], None]
    """Takes a curve's name, a value and a step."""
    say: Callable[[str], None]


class Fitted(NamedTuple, Generic[Input, Answer]):
    """A trained system."""

    predict: Callable[[list[Input]], list[Answer]]
    save: Callable[[Path], Path | None] = lambda stem: None
    """Takes a path without a suffix, and returns the path that it wrote, if any."""
    reset: Callable[[], object] = lambda: None
    """Empties any cache, so that the next prediction is timed as a first one."""
    earlier_seconds: float = 0.0
    """Training time that was spent before this call of `fit`, as by an interrupted run."""


class _Savable(Protocol):
    def save(self, path: Path, /) -> None: ...


def saver(model: _Savable) -> Callable[[Path], Path]:
    """`Fitted.save` for one of this package's models."""

    def save(stem: Path) -> Path:
        path = Path(f"{stem}.safetensors")
        model.save(path)
        return path

    return save


class System(ABC, Generic[Example, Input, Answer]):
    """One model with all its settings chosen, ready to be trained."""

    settings: Settings
    """With defaults and absolute paths filled in."""
    files: list[str]
    """The files that decide the result, besides the data."""
    is_seeded: bool
    """Whether another seed would give another model."""

    @abstractmethod
    def fit(self, training: Training[Example]) -> Fitted[Input, Answer]: ...

    @abstractmethod
    def warm_up(self, training: Training[Example]) -> None:
        """Does whatever only the first training in a process would pay for. The runner does not time this."""


class Predictions(NamedTuple, Generic[Answer]):
    """Another system's answers for the test set."""

    settings: Settings
    answers: list[Answer]


class PredictionSource(NamedTuple):
    """Where another system's answers are, for a task whose answers have only one format."""

    path: str
    encoding: str | None

    @classmethod
    def named_in(cls, table: Table) -> "PredictionSource":
        table.allow(["predictions", "encoding", "published"])
        return cls(path=table.path("predictions", table.get("predictions", str)), encoding=table.get("encoding", str))

    def settings(self) -> Settings:
        if self.encoding:
            return {"predictions": self.path, "encoding": self.encoding}
        return {"predictions": self.path}


class Score(NamedTuple):
    figures: Figures
    """Has a number or None under each key of the task's `headings`."""
    tallies: list[tuple[float, float]]
    """For each example, what it adds to the numerator and to the denominator of the task's `metric`."""
    draw_confusions: Callable[[Path], None] | None = None
    """Writes a picture of the confusion matrix."""


class Task(ABC, Generic[Example, Input, Answer]):
    """Reads a config's data, makes its systems, and scores their answers."""

    splits: Splits[Example]
    headings: dict[str, str]
    """The keys of the figures that the table shows, each with its heading."""
    rate_unit: str = "%"
    is_lower_better: bool = False
    example_name: str
    """In the plural, such as "sentences"."""
    unit_name: str
    """What sizes and speeds are counted in, such as "tokens"."""

    @property
    def metric(self) -> str:
        """The key of the figure by which models are ranked, which is the table's first."""
        return next(iter(self.headings))

    @abstractmethod
    def count_units(self, examples: list[Example]) -> int: ...

    @abstractmethod
    def inputs(self, examples: list[Example]) -> list[Input]:
        """The examples without their answers."""

    @abstractmethod
    def system(self, entry: ModelEntry, point: Settings) -> System[Example, Input, Answer] | Predictions[Answer]:
        """The entry's system at one point of its grid. Refuses bad settings now, before anything is trained."""

    @abstractmethod
    def score(self, examples: list[Example], answers: list[Answer], train: list[Example]) -> Score:
        """`train` is what the system was trained on, which decides what counts as unknown."""

    @abstractmethod
    def write_predictions(self, stem: Path, answers: list[Answer]) -> Path:
        """Writes answers for the test set to `stem` with a suffix added, and returns that path."""

    def illustrate(self, predictions: dict[str, Path], folder: Path, board: Board) -> Captions:
        """Shows anything more of each model's first predictions. Returns the pictures that it drew in `folder`."""
        return {}


# The runner only hands examples, inputs and answers between a task and its systems, and never looks inside them.
AnyTask = Task[Any, Any, Any]
AnySystem = System[Any, Any, Any]
AnyFitted = Fitted[Any, Any]
