"""A table of a TOML file, whose mistakes are reported with their line."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.text import TextFile

TomlValue = Any
"""A parsed value, whose type is known only when the file has been read."""

# A value is taken to end within this many lines of its key.
_MAX_VALUE_LINES = 100
_KIND_NAMES = {
    str: "a string",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


class Document(NamedTuple):
    """The file that a table comes from."""

    name: str
    lines: list[str]
    folders: list[Path]
    """Where relative paths are looked for, in order."""


class Table:
    """The `values` of one table. `keys` lead to it from the top of the document."""

    def __init__(self, document: Document, keys: tuple[str, ...], values: dict[str, TomlValue]) -> None:
        self.document = document
        self.values = values
        self._keys = keys

    @classmethod
    def read(cls, path: str, data_folder: str | None, encoding: str | None) -> "Table":
        """A file's top table. Relative paths in it are looked for beside the file, and then in `data_folder`."""
        if not os.path.isfile(path):
            raise InputError(f"{path}: no such config file; check the path")
        lines = [line.rstrip("\r\n") + "\n" for line in TextFile(path, encoding).lines()]
        try:
            values = tomllib.loads("".join(lines))
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).rpartition(" (at ")
            line_number = re.search(r"\d+", place)
            line = int(line_number[0]) if line_number else len(lines)
            raise error_at(path, line, f"not valid TOML ({cause}); mend the line") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: a value is too long or nested too deeply; simplify it") from None
        folders = [Path(path).parent]
        if data_folder:
            folders.append(Path(data_folder))
        return cls(Document(name=path, lines=lines, folders=folders), keys=(), values=values)

    def error(self, key: str | None, message: str) -> InputError:
        """An error at the line of a key, or for None at that of the table itself."""
        keys = self._keys if key is None else (*self._keys, key)
        if not keys:
            return InputError(f"{self.document.name}: {message}")
        place = f"in [{'.'.join(self._keys)}], " if self._keys else ""
        return error_at(self.document.name, _line_of(self.document.lines, keys), place + message)

    @contextmanager
    def blame(self, key: str | None) -> Iterator[None]:
        """Reports any `InputError` of the `with` block at the line of this key."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def allow(self, keys: Collection[str]) -> None:
        """Refuse every key but these."""
        for key in self.values:
            with self.blame(key):
                check_choice("key", key, keys)

    def get(self, key: str, *kinds: type, default: object = None) -> TomlValue:
        """The key's value, whose type must be one of `kinds`."""
        if key not in self.values:
            return default
        self._check_kind(key, self.values[key], kinds)
        return self.values[key]

    def items(self, key: str, *kinds: type) -> list[TomlValue]:
        """A list of values of those kinds, which may also be written as its only item."""
        written = self.get(key, *kinds, list, default=[])
        elements = written if isinstance(written, list) else [written]
        for element in elements:
            self._check_kind(key, element, kinds)
        return elements

    def table(self, key: str) -> "Table":
        """The table inside this one, which is empty if the key is missing."""
        return Table(self.document, (*self._keys, key), self.get(key, dict, default={}))

    def path(self, key: str, name: str) -> str:
        """The absolute path of a file or folder that the value of `key` names."""
        for folder in self.document.folders:
            path = folder / os.path.expanduser(name)
            if name and os.path.exists(path):
                return os.path.abspath(path)
        missing = f"there is no {name!r} beside the config"
        if len(self.document.folders) == 1:
            raise self.error(key, f"{missing}; check it, or name the data folder with --data")
        raise self.error(key, f"{missing} or in {self.document.folders[1]}; check it")

    def _check_kind(self, key: str, written: object, kinds: tuple[type, ...]) -> None:
        if type(written) in kinds:
            return
        # "A number" includes the whole ones.
        names = [_KIND_NAMES[kind] for kind in kinds if kind is not int or float not in kinds]
        raise self.error(key, f"{key} must be {' or '.join(names)}, got {written!r:.60}")


def _line_of(lines: list[str], keys: tuple[str, ...]) -> int:
    """The number of the line that sets a nested key.

    tomllib keeps no positions. So this finds the shortest start of the file that defines the key, and in that the
    last line that mentions it.
    """
    name = keys[-1]
    last_mention = 1
    for number, line in enumerate(lines, start=1):
        if name in line:
            last_mention = number
        may_end_value = name in lines[last_mention - 1] and number - last_mention < _MAX_VALUE_LINES
        if may_end_value and _defines("".join(lines[:number]), keys):
            break
    return last_mention


def _defines(text: str, keys: tuple[str, ...]) -> bool:
    """Whether the text is valid TOML that has the nested key."""
    try:
        table = tomllib.loads(text)
        for key in keys:
            table = table[key]
    except (tomllib.TOMLDecodeError, KeyError, TypeError):
        return False
    return True
