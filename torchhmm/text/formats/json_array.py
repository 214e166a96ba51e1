"""A JSON file that holds one array of the objects that JSON Lines has one to a line. It is read whole."""

import json
import re
from collections.abc import Iterator

from torchhmm.storage.json_lines import JsonLine
from torchhmm.storage.text import Cuts, split_lines
from torchhmm.text.formats import jsonl
from torchhmm.text.formats.record import Record, Source

CUTS = Cuts(record_end=lambda data, start: None)

_OPENING = re.compile(r"\s*\[\s*")
_BETWEEN_ITEMS = re.compile(r"\s*,?\s*")


def read(source: Source) -> Iterator[Record]:
    text = source.block.text()
    opening = _OPENING.match(text)
    if opening is None:
        raise source.error(
            1, "expected an array such as [{...}, {...}]; for an object on each line, use --format jsonl"
        )
    decoder = json.JSONDecoder()
    place = opening.end()
    counted = 0
    line = 1
    while text[place : place + 1] != "]":
        line += len(split_lines(text[counted:place] + ".")) - 1
        counted = place
        try:
            content, place = decoder.raw_decode(text, place)
            record = jsonl.parse(JsonLine(content=content, text=json.dumps(content, ensure_ascii=False)), source)
        except (ValueError, RecursionError) as error:
            is_syntax = isinstance(error, json.JSONDecodeError)
            cause = f"this is not valid JSON ({error.msg}); mend it" if is_syntax else str(error)  # type: ignore[union-attr]
            raise source.error(line, cause) from None
        record.line = line
        yield record
        separator = _BETWEEN_ITEMS.match(text, place)
        place = separator.end() if separator else place
    if text[place + 1 :].strip():
        raise source.error(line, "there is more after the array's end; for an object on each line, use --format jsonl")
