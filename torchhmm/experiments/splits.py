"""Reads the training, development and test sets that a config's [data] table names."""

import math
import random
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torchhmm.experiments.config import Settings
from torchhmm.storage.toml_table import Table

Example = TypeVar("Example")

SPLIT_KEYS = ("train", "dev", "test", "shuffle")


class Splits(NamedTuple, Generic[Example]):
    train: list[Example]
    dev: list[Example]
    """Empty if the config names none."""
    test: list[Example]
    settings: Settings
    """The [data] table that gives these sets again, with absolute paths. A task adds the keys that it reads."""

    def by_name(self) -> dict[str, list[Example]]:
        return {"train": self.train, "dev": self.dev, "test": self.test}


def read_splits(data: Table, read: Callable[[list[str]], list[Example]]) -> Splits[Example]:
    """`read` takes paths, and returns the examples in them.

    The keys `dev` and `test` each name files, or a share of `train`. The test share is cut from the end of `train`, and
    the dev share from just before that.
    """
    sources = _sources(data)
    parts = {name: read(source) for name, source in sources.items() if isinstance(source, list)}
    shuffle = data.get("shuffle", bool, default=False)
    if shuffle:
        random.Random(0).shuffle(parts["train"])

    uncut_size = len(parts["train"])
    for name in ("test", "dev"):
        share = sources.get(name)
        if isinstance(share, int | float):
            # Without the rounding, 0.07 of 100 examples would be 8.
            size = math.ceil(round(uncut_size * share, 6))
            cut = max(len(parts["train"]) - size, 0)
            parts[name] = parts["train"][cut:]
            parts["train"] = parts["train"][:cut]

    for name, examples in parts.items():
        if not examples:
            raise data.error(name, f"there is nothing in {name}; check its files, and the shares cut from it")
    settings = {**sources, "shuffle": shuffle}
    return Splits(train=parts["train"], dev=parts.get("dev", []), test=parts["test"], settings=settings)


def _sources(data: Table) -> dict[str, list[str] | float]:
    """For each set that the table names, its absolute paths or its share of `train`."""
    sources: dict[str, list[str] | float] = {}
    for name in ("train", "dev", "test"):
        if name != "train" and isinstance(data.values.get(name), int | float):
            share = data.get(name, float, int)
            if not 0 < share < 1:
                raise data.error(name, f"{name} must be a path, or a share of train between 0 and 1, such as 0.1")
            sources[name] = share
        elif paths := data.items(name, str):
            sources[name] = [data.path(name, path) for path in paths]
        elif name != "dev":
            raise data.error(None, f'{name} is missing; add a line such as {name} = "{name}.conllu"')
    return sources
