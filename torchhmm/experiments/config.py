"""The parts of a config that every task shares: models, grids, seeds and the split."""

import math
import random
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

from torchhmm.learning.options import from_preset, names_of
from torchhmm.storage.errors import check_choice
from torchhmm.storage.toml_table import Table

Example = TypeVar("Example")

MODEL_KEYS = ("grid", "seeds", "published")
SPLIT_KEYS = ("train", "dev", "test", "shuffle")
MAX_GRID_POINTS = 1000

# A name becomes a folder.
_NAME = re.compile(r"[^\W_]([\w.+ -]{0,58}[\w+])?")


@dataclass(frozen=True)
class ModelEntry:
    name: str
    table: Table
    grid: Table
    seeds: list[int]
    published: float | None

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the grid's values; one empty one if there is no grid."""
        return [dict(zip(self.grid.values, point, strict=True)) for point in product(*self.grid.values.values())]

    def settings(self, point: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in self.table.values.items() if key not in MODEL_KEYS} | point

    def table_of(self, key: str) -> Table:
        """The one that sets a key."""
        return self.grid if key in self.grid.values else self.table

    def allow(self, keys: list[str]) -> None:
        self.table.allow([*keys, *MODEL_KEYS])
        self.grid.allow(keys)

    def resolved(self, resolve: Callable[[dict[str, Any]], Any], changes: dict[str, Any]) -> Any:
        """Tries the preset and each change alone first, so that an error names its line."""
        for key, alone in {"preset": {}, **{key: {key: value} for key, value in changes.items()}}.items():
            with self.table_of(key).blame(key):
                resolve(alone)
        return resolve(changes)

    def preset_options(self, presets: dict[str, Any], point: dict[str, Any]) -> tuple[Any, Any]:
        """The preset is the one that is set, or that the model is named after, or else the first."""
        usual = next(iter(presets))
        self.allow(["preset", "predictions", *names_of(presets[usual])])
        changes = self.settings(point)
        preset = changes.pop("preset", self.name if self.name in presets else usual)
        return preset, self.resolved(partial(from_preset, presets, preset), changes)


@dataclass(frozen=True)
class Config:
    table: Table
    data: Table
    models: list[ModelEntry]
    baseline: str
    learning_curve: list[float]
    """Rising shares of the training set, all below 1."""

    @classmethod
    def of(cls, table: Table) -> "Config":
        table.allow(["task", "seeds", "baseline", "learning_curve", "data", "models"])
        listed, seeds = table.table("models"), _seeds(table, [0])
        if not listed.values:
            raise table.error(None, "there is no model to run; add a table such as [models.hmm]")
        for name in listed.values:
            if not _NAME.fullmatch(name):
                raise listed.error(name, "a model's name is up to 60 letters, digits, spaces and . + - _; rename it")
            if sum(name.lower() == other.lower() for other in listed.values) > 1:
                raise listed.error(name, f"another model's name differs from {name!r} only in case; rename one")
        models = [_model_entry(name, listed.table(name), seeds) for name in listed.values]
        baseline = table.get("baseline", str, default=models[0].name)
        with table.blame("baseline"):
            check_choice("model", baseline, listed.values)
        shares = table.items("learning_curve", float, int)
        if not all(0 < share <= 1 for share in shares):
            raise table.error("learning_curve", "learning_curve lists shares of the training set, such as [0.01, 0.1]")
        return cls(table, table.table("data"), models, baseline, sorted({*shares} - {1}))


def _seeds(table: Table, default: list[int]) -> list[int]:
    seeds = table.items("seeds", int) if "seeds" in table.values else default
    if not seeds or len(set(seeds)) < len(seeds) or not all(0 <= seed < 2**32 for seed in seeds):
        raise table.error("seeds", "seeds must be different whole numbers from 0 to 4,294,967,295, such as [1, 2, 3]")
    return seeds


def _model_entry(name: str, table: Table, seeds: list[int]) -> ModelEntry:
    grid = table.table("grid")
    for key in grid.values:
        if not grid.get(key, list):
            raise grid.error(key, f"{key} lists no value to try; add some")
        if key in table.values:
            raise grid.error(key, f"{key} is both set and searched; keep one")
    if math.prod(map(len, grid.values.values())) > MAX_GRID_POINTS:
        raise table.error("grid", f"the grid has more than {MAX_GRID_POINTS:,} combinations; make it smaller")
    published = table.get("published", float, int)
    if published is not None and not math.isfinite(published):
        raise table.error("published", "published must be a finite number")
    return ModelEntry(name, table, grid, _seeds(table, seeds), published)


class Splits(NamedTuple, Generic[Example]):
    train: list[Example]
    dev: list[Example]
    test: list[Example]
    resolved: dict[str, Any]
    """The keys that chose them, with absolute paths."""


def read_splits(data: Table, read: Callable[[list[str]], list[Example]]) -> Splits[Example]:
    """`dev` and `test` name files, or a share of `train`. The test share is cut from its end, and dev's before that."""
    resolved: dict[str, Any] = {}
    for key in ("train", "dev", "test"):
        if key != "train" and isinstance(data.values.get(key), int | float):
            resolved[key] = data.get(key, float, int)
            if not 0 < resolved[key] < 1:
                raise data.error(key, f"{key} must be a path, or a share of train between 0 and 1, such as 0.1")
        elif names := data.items(key, str):
            resolved[key] = [data.path(key, name) for name in names]
        elif key != "dev":
            raise data.error(None, f'{key} is missing; add a line such as {key} = "{key}.conllu"')
    parts = {key: read(paths) for key, paths in resolved.items() if isinstance(paths, list)}
    resolved["shuffle"], whole = data.get("shuffle", bool, default=False), len(parts["train"])
    if resolved["shuffle"]:
        random.Random(0).shuffle(parts["train"])
    for key in ("test", "dev"):
        if key in resolved and key not in parts:
            cut = max(len(parts["train"]) - math.ceil(round(whole * resolved[key], 6)), 0)
            parts["train"], parts[key] = parts["train"][:cut], parts["train"][cut:]
    for key, examples in parts.items():
        if not examples:
            raise data.error(key, f"there is nothing in {key}; check its files, and the shares cut from it")
    return Splits(parts["train"], parts.get("dev", []), parts["test"], resolved)
