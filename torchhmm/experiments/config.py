"""The parts of a config that every task shares: the models, with their grids and seeds."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, TypeVar

from torchhmm.learning.options import from_preset, names_of
from torchhmm.storage.errors import check_choice
from torchhmm.storage.toml_table import Table

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Options = TypeVar("Options", bound="DataclassInstance")

Settings = dict[str, Any]
"""Keys of a config with their values, which may be anything that TOML can hold."""

# The keys of a model's table that the runner reads. All the others are the model's settings.
_RUNNER_KEYS = ("grid", "seeds", "published")
_MAX_GRID_POINTS = 1000
# A model's name becomes a folder's.
_MODEL_NAME = re.compile(r"[^\W_]([\w.+ -]{0,58}[\w+])?")


@dataclass(frozen=True)
class ModelEntry:
    """One table under [models]. A "point" of its grid gives each searched key one of its values."""

    name: str
    table: Table
    grid: Table
    seeds: list[int]
    published: float | None
    """A figure from a paper, to show beside the model's."""

    @property
    def names_predictions(self) -> bool:
        """Whether the entry gives a file of another system's answers, in place of a model to train."""
        return "predictions" in self.table.values

    def points(self) -> list[Settings]:
        """Every combination of the grid's values. Without a grid there is one point, which is empty."""
        searched = self.grid.values
        return [dict(zip(searched, combination, strict=True)) for combination in product(*searched.values())]

    def settings(self, point: Settings) -> Settings:
        """What the table sets, and what the point adds to that."""
        fixed = {key: value for key, value in self.table.values.items() if key not in _RUNNER_KEYS}
        return fixed | point

    def table_of(self, key: str) -> Table:
        """The table that sets the key: the grid, or the model's."""
        return self.grid if key in self.grid.values else self.table

    def allow(self, keys: list[str]) -> None:
        """Refuses any setting but these, whether it is fixed or searched."""
        self.table.allow([*keys, *_RUNNER_KEYS])
        self.grid.allow(keys)

    def checked_options(self, make_options: Callable[[Settings], Options], changes: Settings) -> Options:
        """Calls `make_options` first with no change and then with each alone, so that an error names its line."""
        with self.table_of("preset").blame("preset"):
            make_options({})
        for key, value in changes.items():
            with self.table_of(key).blame(key):
                make_options({key: value})
        return make_options(changes)

    def preset_options(self, presets: Mapping[str, Options], point: Settings) -> tuple[str, Options]:
        """Returns a preset's name, and its options as the entry changes them.

        The preset is the one that the entry sets, or else the one that the model is named after, or else the first.
        """
        first_preset = next(iter(presets))
        self.allow(["preset", "predictions", *names_of(presets[first_preset])])
        changes = self.settings(point)
        preset = changes.pop("preset", self.name if self.name in presets else first_preset)
        return preset, self.checked_options(partial(from_preset, presets, preset), changes)


@dataclass(frozen=True)
class Config:
    table: Table
    data: Table
    """The task reads this table, since its keys differ from task to task."""
    models: list[ModelEntry]
    baseline: str
    """The name of the model with which the others are compared."""
    learning_curve: list[float]
    """Rising shares of the training set, all below 1."""

    @classmethod
    def of(cls, table: Table) -> "Config":
        table.allow(["task", "seeds", "baseline", "learning_curve", "data", "models"])
        model_tables = table.table("models")
        seeds = _read_seeds(table, default=[0])
        if not model_tables.values:
            raise table.error(None, "there is no model to run; add a table such as [models.hmm]")
        _check_model_names(model_tables)
        models = [_read_model(name, model_tables.table(name), seeds) for name in model_tables.values]
        baseline = table.get("baseline", str, default=models[0].name)
        with table.blame("baseline"):
            check_choice("model", baseline, model_tables.values)
        shares = _read_shares(table)
        return cls(table=table, data=table.table("data"), models=models, baseline=baseline, learning_curve=shares)


def _check_model_names(model_tables: Table) -> None:
    lowercase_names = [name.lower() for name in model_tables.values]
    for name in model_tables.values:
        if not _MODEL_NAME.fullmatch(name):
            raise model_tables.error(name, "a model's name is up to 60 letters, digits, spaces and . + - _; rename it")
        if lowercase_names.count(name.lower()) > 1:
            raise model_tables.error(name, f"another model's name differs from {name!r} only in case; rename one")


def _read_shares(table: Table) -> list[float]:
    shares = table.items("learning_curve", float, int)
    if not all(0 < share <= 1 for share in shares):
        raise table.error("learning_curve", "learning_curve lists shares of the training set, such as [0.01, 0.1]")
    # Every model is trained on the whole set anyway.
    return sorted(set(shares) - {1})


def _read_seeds(table: Table, default: list[int]) -> list[int]:
    seeds = table.items("seeds", int) if "seeds" in table.values else default
    has_repeats = len(set(seeds)) < len(seeds)
    if not seeds or has_repeats or not all(0 <= seed < 2**32 for seed in seeds):
        raise table.error("seeds", "seeds must be different whole numbers from 0 to 4,294,967,295, such as [1, 2, 3]")
    return seeds


def _read_model(name: str, table: Table, default_seeds: list[int]) -> ModelEntry:
    grid = table.table("grid")
    for key in grid.values:
        if not grid.get(key, list):
            raise grid.error(key, f"{key} lists no value to try; add some")
        if key in table.values:
            raise grid.error(key, f"{key} is both set and searched; keep one")
    if math.prod(map(len, grid.values.values())) > _MAX_GRID_POINTS:
        raise table.error("grid", f"the grid has more than {_MAX_GRID_POINTS:,} combinations; make it smaller")
    published = table.get("published", float, int)
    if published is not None and not math.isfinite(published):
        raise table.error("published", "published must be a finite number")
    return ModelEntry(name=name, table=table, grid=grid, seeds=_read_seeds(table, default_seeds), published=published)
