"""A table of a TOML file, whose mistakes are reported with their line."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.text import TextFile

_KIND_NAMES = {
    str: "a string",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


class Document(NamedTuple):
    name: str
    lines: list[str]
    folders: list[Path]
    """Where relative paths are looked for, in order."""


class Table:
    def __init__(self, document: Document, keys: tuple[str, ...], values: dict[str, Any]) -> None:
        self.document, self._keys, self.values = document, keys, values

    @classmethod
    def read(cls, path: str, data_folder: str | None, encoding: str | None) -> "Table":
        if not os.path.isfile(path):
            raise InputError(f"{path}: no such config file; check the path")
        lines = [line.rstrip("\r\n") + "\n" for line in TextFile(path, encoding).lines()]
        try:
            values = tomllib.loads("".join(lines))
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).rpartition(" (at ")
            line = int(found[0]) if (found := re.search(r"\d+", place)) else len(lines)
            raise error_at(path, line, f"not valid TOML ({cause}); mend the line") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: a value is too long or nested too deeply; simplify it") from None
        folders = [Path(path).parent, *([Path(data_folder)] if data_folder else [])]
        return cls(Document(path, lines, folders), (), values)

    def error(self, key: str | None, message: str) -> InputError:
        keys = self._keys if key is None else (*self._keys, key)
        if not keys:
            return InputError(f"{self.document.name}: {message}")
        place = f"in [{'.'.join(self._keys)}], " if self._keys else ""
        return error_at(self.document.name, _line_of(self.document.lines, keys), place + message)

    @contextmanager
    def blame(self, key: str | None) -> Iterator[None]:
        """Gives an error from inside the place of this key."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def allow(self, keys: Collection[str]) -> None:
        for key in self.values:
            with self.blame(key):
                check_choice("key", key, keys)

    def get(self, key: str, *kinds: type, default: Any = None) -> Any:
        if key not in self.values:
            return default
        if type(self.values[key]) not in kinds:
            wanted = " or ".join(_KIND_NAMES[kind] for kind in kinds if kind is not int or float not in kinds)
            raise self.error(key, f"{key} must be {wanted}, got {self.values[key]!r:.60}")
        return self.values[key]

    def items(self, key: str, *kinds: type) -> list[Any]:
        """A list, which may also be written as its only item."""
        found = self.get(key, *kinds, list, default=[])
        found = found if isinstance(found, list) else [found]
        for item in found:
            Table(self.document, self._keys, {key: item}).get(key, *kinds)
        return found

    def table(self, key: str) -> "Table":
        return Table(self.document, (*self._keys, key), self.get(key, dict, default={}))

    def path(self, key: str, name: str) -> str:
        """The absolute path of a file or folder that the value of `key` names."""
        for folder in self.document.folders:
            if name and os.path.exists(path := folder / os.path.expanduser(name)):
                return os.path.abspath(path)
        if len(self.document.folders) == 1:
            raise self.error(
                key, f"there is no {name!r} beside the config; check it, or name the data folder with --data"
            )
        raise self.error(key, f"there is no {name!r} beside the config or in {self.document.folders[1]}; check it")


def _line_of(lines: list[str], keys: tuple[str, ...]) -> int:
    """tomllib keeps no positions, so this finds the shortest start of the file that has the key."""
    line = 1
    for stop, text in enumerate(lines, start=1):
        line = stop if keys[-1] in text else line
        if stop - line < 100 and keys[-1] in lines[line - 1]:
            with suppress(tomllib.TOMLDecodeError, KeyError, TypeError):
                found: Any = tomllib.loads("".join(lines[:stop]))
                for key in keys:
                    found = found[key]
                return line
    return line
