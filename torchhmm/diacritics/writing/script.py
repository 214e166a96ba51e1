"""A writing system as a small table of data. docs/diacritics.md describes the keys."""

import functools
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from torchhmm.storage.errors import InputError, check_choice, excerpt
from torchhmm.storage.text import PathLike
from torchhmm.storage.toml_table import Table

BUNDLED = ("arabic", "urdu")
MAX_MARKS = 30
MAX_LETTER_PARTS = 8

_FOLDER = Path(__file__).parent / "scripts"
_STRINGS: tuple[str, ...] = ("name", "letters", "typical", "vowel_marks", "consonant_marks", "letter_parts", "fillers")
_STRINGS += ("vowel_letters", "pattern_letters")
_KEYS = (*_STRINGS, "fully_marked", "same", "before_long_vowel", "implied")
_RANGE = re.compile("(.)(?:-(.))?", re.DOTALL)
_CODE_BITS = 21
_ZERO_WIDTH_SPACE = "\u200b"


class Unit(IntEnum):
    """What a character is made of, once decomposed."""

    SPACE = 0
    LETTER = 1
    SIGN = 2
    """Punctuation or a symbol, each a token."""
    FOREIGN = 3
    """A digit or another script's letter. A run of them is one token."""
    FILLER = 4
    """Unseen by the models, as tatweel and ZWNJ are."""
    MARK = 5
    PART = 6
    """Makes another letter of the one before, as hamza does."""
    ACCENT = 7
    """Any other combining character."""


class Implied(NamedTuple):
    """A mark that some fully marked texts leave off `letter`, between one of `after` and one of `before`."""

    letter: int
    mark: int
    after: list[int]
    before: list[int]


class Script:
    """A letter is a number: its code point, with a higher bit for each of its parts. A stack of marks is a bit set."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        for key in table:
            check_choice("key", key, _KEYS)
        self.table = dict(table)
        text = {key: _typed(key, table.get(key, ""), str) for key in _STRINGS}
        for key in ("name", "letters", "vowel_marks"):
            if not text[key]:
                raise InputError(f"{key} is missing; add it")
        self.name: str = text["name"]
        self.typical: str = text["typical"]
        self.marks: str = text["consonant_marks"] + text["vowel_marks"]
        self._parts, self._fillers = text["letter_parts"], text["fillers"]
        _check_combining(self.marks, self._parts)
        self.consonant_bits = (1 << len(text["consonant_marks"])) - 1
        self._ranges = [(ord(low), ord(high or low)) for low, high in _RANGE.findall(text["letters"])]
        self._same = _strings("same", table.get("same", {}))
        if any(len(letter) != 1 for pair in self._same.items() for letter in pair):
            raise InputError("same must map single letters to single letters")
        self.units = functools.lru_cache(1 << 14)(self._units)

        self.fully_marked = table.get("fully_marked", 0.75)
        if not isinstance(self.fully_marked, int | float) or not 0 < self.fully_marked <= 1:
            raise InputError(f"fully_marked must be a share above 0 and up to 1, got {self.fully_marked!r:.40}")
        self.vowel_letters = self._letters(text["vowel_letters"])
        self.pattern_letters = self.vowel_letters + self._letters(text["pattern_letters"])
        rules = _strings("before_long_vowel", table.get("before_long_vowel", {}))
        self.before_long_vowel = {self._letter(letter): self.stack(marks) for letter, marks in rules.items()}
        self.implied = list(map(self._implied, _typed("implied", table.get("implied", []), list)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Script, (self.table,)

    def stack(self, marks: str) -> int:
        if strays := set(marks) - set(self.marks):
            raise InputError(f"U+{ord(min(strays)):04X} is not among the script's marks; list it, or leave it out")
        return sum(1 << self.marks.index(mark) for mark in set(marks))

    def spell(self, stack: int) -> str:
        """Consonant marks come first, as people type them."""
        return "".join(mark for bit, mark in enumerate(self.marks) if stack >> bit & 1)

    def character(self, letter: int) -> str:
        """A letter in the script's own form, composed."""
        base = chr(letter & (1 << _CODE_BITS) - 1)
        parts = "".join(part for bit, part in enumerate(self._parts, _CODE_BITS) if letter >> bit & 1)
        # Unicode composes hamza with only one of the forms of yeh.
        forms = [base, *(other for other, own in self._same.items() if own == base)]
        return min((unicodedata.normalize("NFC", form + parts) for form in forms), key=len)

    def strip(self, text: str) -> str:
        """The text without the script's marks, and otherwise as it was."""
        for character in set(text):
            if any(unit is Unit.MARK for unit, _ in self.units(character)):
                bare = (piece for piece in unicodedata.normalize("NFKD", character) if piece not in self.marks)
                text = text.replace(character, unicodedata.normalize("NFC", "".join(bare)))
        return text

    def _units(self, character: str) -> tuple[tuple[Unit, int], ...]:
        pieces = tuple(map(self._unit, unicodedata.normalize("NFKD", character)))
        if len(pieces) == 1 or all(unit is Unit.LETTER or unit >= Unit.FILLER for unit, _ in pieces):
            return pieces
        # A ligature of several words has no place for marks.
        return ((Unit.FOREIGN, ord("a")) if character.isalnum() else (Unit.SIGN, ord(character)),)

    def _unit(self, character: str) -> tuple[Unit, int]:
        category = unicodedata.category(character)
        if character in self.marks:
            return Unit.MARK, 1 << self.marks.index(character)
        if character in self._parts:
            return Unit.PART, 1 << _CODE_BITS + self._parts.index(character)
        if character.isspace() or character == _ZERO_WIDTH_SPACE:
            return Unit.SPACE, 0
        if character in self._fillers or category == "Cf":
            return Unit.FILLER, 0
        if any(low <= ord(character) <= high for low, high in self._ranges):
            return Unit.LETTER, ord(self._same.get(character, character))
        if category[0] == "M":
            return Unit.ACCENT, 0
        if character.isalnum():
            return Unit.FOREIGN, ord("0" if character.isnumeric() else "a")
        return Unit.SIGN, ord(character)

    def _letter(self, character: str) -> int:
        units = [unit for piece in character for unit in self.units(piece)]
        if [unit for unit, _ in units if unit is not Unit.PART] != [Unit.LETTER]:
            raise InputError(f"{excerpt(character)} is not one of the script's letters; list it, or leave it out")
        return sum(value for _, value in units)

    def _letters(self, characters: str) -> list[int]:
        """A letter may be written decomposed."""
        return list(map(self._letter, re.findall(f"(?s).[{self._parts}]*" if self._parts else "(?s).", characters)))

    def _implied(self, entry: Any) -> Implied:
        if set(_strings("implied", entry)) != set(Implied._fields):
            raise InputError(f"each entry of implied needs {', '.join(Implied._fields)}, and nothing else")
        around = map(self._letters, (entry["after"], entry["before"]))
        return Implied(self._letter(entry["letter"]), self.stack(entry["mark"]), *around)


def _typed(key: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        wanted: dict[type, str] = {str: "a string", list: "a list", dict: "a table"}
        raise InputError(f"{key} must be {wanted[kind]}, got {value!r:.40}")
    return value


def _strings(key: str, table: Any) -> dict[str, str]:
    return {name: _typed(f"{name} in {key}", value, str) for name, value in _typed(key, table, dict).items()}


def _check_combining(marks: str, parts: str) -> None:
    if len(marks) > MAX_MARKS or len(parts) > MAX_LETTER_PARTS:
        raise InputError(f"a script has at most {MAX_MARKS} marks and {MAX_LETTER_PARTS} letter parts; list fewer")
    for mark in marks + parts:
        if unicodedata.category(mark)[0] != "M" or (marks + parts).count(mark) > 1:
            raise InputError(f"U+{ord(mark):04X} is listed twice, or is not a combining mark; take it out")


@functools.cache
def _bundled(name: str) -> Script:
    return Script(tomllib.loads((_FOLDER / f"{name}.toml").read_text("utf-8")))


def resolve_script(source: Mapping[str, Any] | PathLike, sample: Iterable[str] = ()) -> Script:
    """From a table, a TOML file, a bundled name, or "auto": the bundled script that is most typical of `sample`."""
    if isinstance(source, Mapping):
        return Script(source)
    if source == "auto":
        text = unicodedata.normalize("NFKC", "".join(sample))
        return max(map(_bundled, BUNDLED), key=lambda script: sum(map(text.count, script.typical)))
    if source in BUNDLED:
        return _bundled(str(source))
    if not os.path.isfile(source):
        raise InputError(f"{source}: no such script; give a TOML file, or one of auto, {', '.join(BUNDLED)}")
    table = Table.read(os.fspath(source), None, None)
    table.allow(_KEYS)
    with table.blame(None):
        return Script(table.values)
