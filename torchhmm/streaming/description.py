"""Describes a run, to check that a resumed run is the one that was broken off, and that all ranks run the same."""

import hashlib
import json
import os
from typing import NamedTuple

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.storage.writing import is_stream
from torchhmm.streaming.work import Settings
from torchhmm.version import __version__

Description = dict[str, object]
"""All that decides a run's output, as JSON values. Each key names its part in a message: "the model changed"."""

_INPUT = "the input"


class _Stamp(NamedTuple):
    """What shows, without reading it, that an input file has not changed. A stream has none of these."""

    path: str | None = None
    size: int | None = None
    modified_nanoseconds: int | None = None


def describe_run(paths: list[str], settings: Settings, block_bytes: int) -> Description:
    description = {
        "torchhmm's version": [__version__, block_bytes],
        "the command": settings.command,
        _INPUT: list(map(_stamp, paths)),
        "the model": list(map(_digest, settings.models)),
    }
    flags = {f"--{name.replace('_', '-')}": option for name, option in settings.options.items()}
    # The round trip turns tuples into lists, as they are in a description that is read back.
    return json.loads(json.dumps(description | flags))


def check_ranks_agree(description: Description, paths: list[str], ranks: Ranks) -> None:
    # Each machine may have a copy of the input, with its own path and times. So only the sizes are compared.
    sizes = [_stamp(path).size for path in paths]
    first, *others = ranks.gather(description | {_INPUT: sizes})
    for rank, other in enumerate(others, start=1):
        if other != first:
            raise InputError(f"{first_difference(other, first)} is not the same for ranks 0 and {rank}")


def first_difference(other: object, description: Description) -> str:
    """The name of the first part in which two descriptions differ. `other` may come from a damaged journal."""
    other_parts = other if isinstance(other, dict) else {}
    return next(name for name in (*description, *other_parts) if other_parts.get(name) != description.get(name))


def _stamp(path: str) -> _Stamp:
    if is_stream(path):
        return _Stamp()
    status = os.stat(path)
    return _Stamp(path=os.path.realpath(path), size=status.st_size, modified_nanoseconds=status.st_mtime_ns)


def _digest(path: str) -> str | None:
    if is_stream(path):
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
