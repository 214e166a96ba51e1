"""JSON Lines, changed by splicing text, so that the fields which are left alone stay exactly as they were written."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torchhmm.storage.errors import error_at

JsonValue = Any
"""Parsed JSON, which whoever reads it has yet to check."""

_BLANKS = " \t\r\n\ufeff"
# What stands before a key or a value in an object.
_PUNCTUATION = re.compile(r"[ \t\r\n]*[{:,]?[ \t\r\n]*")
# Python refuses integers of thousands of digits, which JSON allows. From this length they are read as floats.
_LONG_INTEGER_DIGITS = 100


def _parse_integer(digits: str) -> int | float:
    return int(digits) if len(digits) < _LONG_INTEGER_DIGITS else float(digits)


_DECODER = json.JSONDecoder(parse_int=_parse_integer)


class JsonLine(NamedTuple):
    """One line of a file, parsed and as it was written. By default, a line with no fields."""

    content: JsonValue = None
    text: str = "{}"
    """The line's source. It is used only if `content` is an object."""

    def changed(self, changes: Mapping[str, object], dropped: Collection[str] = ()) -> str:
        """The line with the fields in `changes` set, and the others in `dropped` removed."""
        fields = self.content if isinstance(self.content, dict) else {}
        added = {key: value for key, value in changes.items() if key not in fields}
        if len(added) < len(changes) or any(key in fields for key in dropped):
            members = self._edited_members(changes, dropped)
        else:
            members = [self.text[1:-1]] if fields else []
        if added:
            members.append(_as_members(added))
        return "{" + ", ".join(members) + "}\n"

    def _edited_members(self, changes: Mapping[str, object], dropped: Collection[str]) -> list[str]:
        members = []
        for key, source in _split_members(self.text):
            if key in changes and changes[key] != self.content[key]:
                members.append(_as_members({key: changes[key]}))
            elif key in changes or key not in dropped:
                members.append(source)
        return members


def _split_members(text: str) -> Iterator[tuple[str, str]]:
    """The key and the source of each `"key": value` in a valid object."""
    start = _skip_punctuation(text, 0)
    while text[start] != "}":
        key, key_end = _DECODER.raw_decode(text, start)
        _, end = _DECODER.raw_decode(text, _skip_punctuation(text, key_end))
        yield key, text[start:end]
        start = _skip_punctuation(text, end)


def _skip_punctuation(text: str, place: int) -> int:
    punctuation = _PUNCTUATION.match(text, place)
    return punctuation.end() if punctuation else place


def _as_members(fields: Mapping[str, object]) -> str:
    """An object's JSON without its braces."""
    return json.dumps(fields, ensure_ascii=False)[1:-1]


def read_json_lines(lines: Iterable[str], name: str, first_line: int = 1) -> Iterator[tuple[int, JsonLine]]:
    """Each line that is not blank, with its number. `name` is the file's, for messages."""
    for number, line in enumerate(lines, first_line):
        text = line.strip(_BLANKS)
        if not text:
            continue
        try:
            content = _DECODER.decode(text)
        except json.JSONDecodeError as error:
            cause = f"not valid JSON ({error.msg}, at character {error.pos + 1}); put one whole object on each line"
            raise error_at(name, number, cause) from None
        except RecursionError:
            raise error_at(name, number, "the JSON is nested too deeply; flatten it") from None
        yield number, JsonLine(content=content, text=text)
