"""A writing system as a small table of data. docs/diacritics.md describes the keys."""

import functools
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchhmm.storage.errors import InputError, check_choice, excerpt
from torchhmm.storage.text import PathLike
from torchhmm.storage.toml_table import Table

BUNDLED = ("arabic", "urdu")
MAX_MARKS = 30
MAX_LETTER_PARTS = 8

_FOLDER = Path(__file__).parent / "scripts"
_STRING_KEYS = (
    "name",
    "letters",
    "typical",
    "vowel_marks",
    "consonant_marks",
    "stacking_vowels",
    "other_vowels",
    "annotations",
    "letter_parts",
    "fillers",
    "vowel_letters",
    "pattern_letters",
)
_KEYS = (
    *_STRING_KEYS,
    "fully_marked",
    "same",
    "same_inside",
    "same_marks",
    "floating",
    "redundant",
    "before_long_vowel",
    "implied",
)
# One character, or two with a hyphen between them.
_RANGE = re.compile("(.)(?:-(.))?", re.DOTALL)
# A code point fits in this many bits.
_CODE_BITS = 21
_CODE_MASK = (1 << _CODE_BITS) - 1
_ZERO_WIDTH_SPACE = "\u200b"
_TYPE_NAMES: dict[type, str] = {str: "a string", list: "a list", dict: "a table"}

Value = TypeVar("Value")


class Unit(IntEnum):
    """What a character is made of, once decomposed. The kinds from FILLER on hang on the unit before them."""

    SPACE = 0
    LETTER = 1
    SIGN = 2
    """Punctuation or a symbol, each a token."""
    FOREIGN = 3
    """A digit or another script's letter. A run of them is one token."""
    FILLER = 4
    """Unseen by the models, as tatweel, ZWNJ and annotations are."""
    MARK = 5
    PART = 6
    """Makes another letter of the one before, as hamza does."""
    ACCENT = 7
    """Any other combining character."""
    OTHER_VOWEL = 8
    """Stands where a vowel would, but is never learnt or written."""


class Floating(NamedTuple):
    """A mark that is typed either on one of `letters`, or on the letter before it."""

    mark: int
    letters: list[int]
    is_usually_before: bool


class Implied(NamedTuple):
    """A mark that some fully marked texts leave off `letter`, between one of `after` and one of `before`."""

    letter: int
    mark: int
    after: list[int]
    before: list[int]


class Script:
    """A checked table, which turns characters into numbers and back.

    A letter is a number: its code point, with a higher bit for each of its parts. The marks on one letter are called a
    stack, and are a bit set over `marks`.
    """

    def __init__(self, table: Mapping[str, Any]) -> None:
        for key in table:
            check_choice("key", key, _KEYS)
        self.table = dict(table)
        strings = {key: _typed(key, table.get(key, ""), str) for key in _STRING_KEYS}
        for key in ("name", "letters", "vowel_marks"):
            if not strings[key]:
                raise InputError(f"{key} is missing; add it")
        self.name = strings["name"]
        self.typical = strings["typical"]

        # These say what each character is.
        self.marks = strings["consonant_marks"] + strings["vowel_marks"]
        self.consonant_bits = (1 << len(strings["consonant_marks"])) - 1
        self._parts = strings["letter_parts"]
        self._fillers = strings["fillers"]
        _check_combining(self.marks, self._parts)
        self._letter_ranges = _ranges(strings["letters"])
        self._other_vowel_ranges = _ranges(strings["other_vowels"])
        self._annotation_ranges = _ranges(strings["annotations"])
        self._usual_marks = _table_of_strings("same_marks", table.get("same_marks", {}))
        for other, usual in self._usual_marks.items():
            if len(other) != 1 or unicodedata.category(other)[0] != "M" or len(usual) != 1 or usual not in self.marks:
                raise InputError("same_marks must map single combining marks to single marks of the script")
        self._usual_forms = _table_of_strings("same", table.get("same", {}))
        if any(len(other) != 1 or len(usual) != 1 for other, usual in self._usual_forms.items()):
            raise InputError("same must map single letters to single letters")
        self.units = functools.lru_cache(1 << 14)(self._units)
        self._bare = functools.lru_cache(1 << 14)(self._strip_character)

        # These say which spellings are one, and which marks exclude each other.
        inner_forms = _table_of_strings("same_inside", table.get("same_inside", {}))
        self.inner_forms = {self._letter(other): self._letter(usual) for other, usual in inner_forms.items()}
        self.floating = self._floating(table["floating"]) if "floating" in table else None
        redundant = _table_of_strings("redundant", table.get("redundant", {}))
        self.redundant = {self._letter(letter): self.stack(marks) for letter, marks in redundant.items()}
        # Only the tables in files of format version 1 lack this key. Those models write any vowels that they learnt.
        stacking_vowels = table.get("stacking_vowels", strings["vowel_marks"])
        self.rival_vowel_bits = self.stack(strings["vowel_marks"]) & ~self.stack(stacking_vowels)

        # These guide training. The letters that they name are read by way of `units`.
        self.fully_marked = table.get("fully_marked", 0.75)
        if not isinstance(self.fully_marked, int | float) or not 0 < self.fully_marked <= 1:
            raise InputError(f"fully_marked must be a share above 0 and up to 1, got {self.fully_marked!r:.40}")
        self.vowel_letters = self._letters(strings["vowel_letters"])
        self.pattern_letters = self.vowel_letters + self._letters(strings["pattern_letters"])
        rules = _table_of_strings("before_long_vowel", table.get("before_long_vowel", {}))
        self.before_long_vowel = {self._letter(letter): self.stack(marks) for letter, marks in rules.items()}
        self.implied = [self._implied(entry) for entry in _typed("implied", table.get("implied", []), list)]

    def __reduce__(self) -> tuple[type["Script"], tuple[dict[str, Any]]]:
        return Script, (self.table,)

    def stack(self, marks: str) -> int:
        """Some marks as a bit set."""
        strays = set(marks) - set(self.marks)
        if strays:
            raise InputError(f"U+{ord(min(strays)):04X} is not among the script's marks; list it, or leave it out")
        return sum(1 << self.marks.index(mark) for mark in set(marks))

    def spell(self, stack: int) -> str:
        """A stack as a string. Consonant marks come first, as people type them."""
        return "".join(mark for bit, mark in enumerate(self.marks) if stack & (1 << bit))

    def character(self, letter: int) -> str:
        """A letter in the script's own form, composed."""
        base = chr(letter & _CODE_MASK)
        parts = "".join(part for bit, part in enumerate(self._parts, _CODE_BITS) if letter & (1 << bit))
        # Unicode composes hamza with only one of the forms of yeh.
        other_forms = [other for other, usual in self._usual_forms.items() if usual == base]
        return min((unicodedata.normalize("NFC", form + parts) for form in [base, *other_forms]), key=len)

    def strip(self, text: str) -> str:
        """The text without the script's marks, other vowels and annotations, and otherwise as it was."""
        for character in set(text):
            bare = self._bare(character)
            if bare != character:
                text = text.replace(character, bare)
        return text

    def _strip_character(self, character: str) -> str:
        """`_bare` is this with a cache."""
        if all(unit in (Unit.SIGN, Unit.FOREIGN) for unit, _ in self.units(character)):
            return character
        pieces = unicodedata.normalize("NFKD", character)
        kept = "".join(piece for piece in pieces if not self._is_stripped(piece))
        return character if kept == pieces else unicodedata.normalize("NFC", kept)

    def _is_stripped(self, piece: str) -> bool:
        unit, _ = self._unit(piece)
        is_annotation = unit is Unit.FILLER and _is_within(piece, self._annotation_ranges)
        return is_annotation or unit in (Unit.MARK, Unit.OTHER_VOWEL)

    def _units(self, character: str) -> tuple[tuple[Unit, int], ...]:
        """The kind and the value of each piece of a character. `units` is this with a cache."""
        pieces = tuple(map(self._unit, unicodedata.normalize("NFKD", character)))
        if len(pieces) == 1 or all(unit is Unit.LETTER or unit >= Unit.FILLER for unit, _ in pieces):
            return pieces
        # A ligature of several words has no place for marks.
        if character.isalnum():
            return ((Unit.FOREIGN, ord("a")),)
        return ((Unit.SIGN, ord(character)),)

    def _unit(self, character: str) -> tuple[Unit, int]:
        """A mark's or a part's value is its bit. All foreign letters have the value of "a", and all digits of "0"."""
        category = unicodedata.category(character)
        if character in self.marks:
            return Unit.MARK, 1 << self.marks.index(character)
        if character in self._usual_marks:
            return Unit.MARK, self.stack(self._usual_marks[character])
        if character in self._parts:
            return Unit.PART, 1 << (_CODE_BITS + self._parts.index(character))
        if character.isspace() or character == _ZERO_WIDTH_SPACE:
            return Unit.SPACE, 0
        if _is_within(character, self._other_vowel_ranges):
            return Unit.OTHER_VOWEL, 0
        if character in self._fillers or category == "Cf" or _is_within(character, self._annotation_ranges):
            return Unit.FILLER, 0
        if _is_within(character, self._letter_ranges):
            return Unit.LETTER, ord(self._usual_forms.get(character, character))
        if category[0] == "M":
            return Unit.ACCENT, 0
        if character.isalnum():
            return Unit.FOREIGN, ord("0" if character.isnumeric() else "a")
        return Unit.SIGN, ord(character)

    def _letter(self, character: str) -> int:
        """The number of one letter, which may be followed by its parts."""
        units = [unit for piece in character for unit in self.units(piece)]
        if [unit for unit, _ in units if unit is not Unit.PART] != [Unit.LETTER]:
            raise InputError(f"{excerpt(character)} is not one of the script's letters; list it, or leave it out")
        return sum(value for _, value in units)

    def _letters(self, characters: str) -> list[int]:
        """The numbers of some letters, each of which may be written decomposed."""
        letter_with_parts = f".[{self._parts}]*" if self._parts else "."
        return list(map(self._letter, re.findall(letter_with_parts, characters, re.DOTALL)))

    def _floating(self, entry: object) -> Floating:
        rule = _table_of_strings("floating", entry)
        if set(rule) != {"mark", "letters", "usually"} or len(rule["mark"]) != 1:
            raise InputError("floating needs one mark, letters and usually, and nothing else")
        check_choice("usually", rule["usually"], ("before", "on"))
        return Floating(
            mark=self.stack(rule["mark"]),
            letters=self._letters(rule["letters"]),
            is_usually_before=rule["usually"] == "before",
        )

    def _implied(self, entry: object) -> Implied:
        rule = _table_of_strings("implied", entry)
        if set(rule) != set(Implied._fields):
            raise InputError(f"each entry of implied needs {', '.join(Implied._fields)}, and nothing else")
        return Implied(
            letter=self._letter(rule["letter"]),
            mark=self.stack(rule["mark"]),
            after=self._letters(rule["after"]),
            before=self._letters(rule["before"]),
        )


def _ranges(characters: str) -> list[tuple[int, int]]:
    """The first and last code points of each character, or range of them, that a table lists."""
    return [(ord(low), ord(high or low)) for low, high in _RANGE.findall(characters)]


def _is_within(character: str, code_ranges: list[tuple[int, int]]) -> bool:
    return any(low <= ord(character) <= high for low, high in code_ranges)


def _typed(key: str, value: object, kind: type[Value]) -> Value:
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {_TYPE_NAMES[kind]}, got {value!r:.40}")
    return value


def _table_of_strings(key: str, table: object) -> dict[str, str]:
    entries = _typed(key, table, dict)
    return {name: _typed(f"{name} in {key}", value, str) for name, value in entries.items()}


def _check_combining(marks: str, parts: str) -> None:
    if len(marks) > MAX_MARKS or len(parts) > MAX_LETTER_PARTS:
        raise InputError(f"a script has at most {MAX_MARKS} marks and {MAX_LETTER_PARTS} letter parts; list fewer")
    listed = marks + parts
    for mark in listed:
        if unicodedata.category(mark)[0] != "M" or listed.count(mark) > 1:
            raise InputError(f"U+{ord(mark):04X} is listed twice, or is not a combining mark; take it out")


def _new_script(table: Mapping[str, Any]) -> Script:
    """A script for a new model. Its table spells out the default that an older model's table does not have."""
    return Script({"stacking_vowels": "", **table})


@functools.cache
def _bundled(name: str) -> Script:
    return _new_script(tomllib.loads((_FOLDER / f"{name}.toml").read_text("utf-8")))


def resolve_script(source: Mapping[str, Any] | PathLike, sample: Iterable[str] = ()) -> Script:
    """From a table, a TOML file, a bundled name, or "auto": the bundled script that is most typical of `sample`."""
    if isinstance(source, Mapping):
        return _new_script(source)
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
        return _new_script(table.values)
