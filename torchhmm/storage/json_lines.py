"""JSON Lines, changed by splicing text, so that the fields which are left alone stay exactly as they were written."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torchhmm.storage.errors import error_at

_BLANKS = " \t\r\n\ufeff"
_PUNCTUATION = re.compile(r"[ \t\r\n]*[{:,]?[ \t\r\n]*")
# Python refuses integers of thousands of digits, which JSON allows.
_DECODER = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 100 else float(digits))


class JsonLine(NamedTuple):
    content: Any = None
    text: str = "{}"
    """If `content` is an object, its source."""

    def changed(self, changes: Mapping[str, Any], dropped: Collection[str] = ()) -> str:
        """The line with those fields set, and the others in `dropped` removed."""
        fields = self.content if isinstance(self.content, dict) else {}
        new = {key: value for key, value in changes.items() if key not in fields}
        members = [self.text[1:-1]] if fields else []
        if len(new) < len(changes) or any(key in fields for key in dropped):
            members = [
                _members({key: changes[key]}) if key in changes and changes[key] != fields[key] else text
                for key, text in self._members()
                if key in changes or key not in dropped
            ]
        return "{" + ", ".join([*members, _members(new)] if new else members) + "}\n"

    def _members(self) -> Iterator[tuple[str, str]]:
        def skipped(place: int) -> int:
            punctuation = _PUNCTUATION.match(self.text, place)
            return punctuation.end() if punctuation else place

        end = 0
        while self.text[start := skipped(end)] != "}":
            key, end = _DECODER.raw_decode(self.text, start)
            _, end = _DECODER.raw_decode(self.text, skipped(end))
            yield key, self.text[start:end]


def _members(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields, ensure_ascii=False)[1:-1]


def read_json_lines(lines: Iterable[str], name: str, first_line: int = 1) -> Iterator[tuple[int, JsonLine]]:
    """Each line that is not blank, with its number."""
    for number, line in enumerate(lines, first_line):
        if text := line.strip(_BLANKS):
            try:
                yield number, JsonLine(_DECODER.decode(text), text)
            except json.JSONDecodeError as error:
                cause = f"not valid JSON ({error.msg}, at character {error.pos + 1}); put one whole object on each line"
                raise error_at(name, number, cause) from None
            except RecursionError:
                raise error_at(name, number, "the JSON is nested too deeply; flatten it") from None
