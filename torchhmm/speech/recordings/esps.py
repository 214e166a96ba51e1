"""The label files of ESPS xlabel, Festival and festvox: after a header, an end time, a colour and a phone to a line."""

import re
from collections.abc import Iterator

from torchhmm.speech.options import FRAME_SECONDS
from torchhmm.speech.recordings.transcript import BLANK_PHONE, TIME, NumberedLines, Segment, Times
from torchhmm.storage.errors import error_at, excerpt

_END_OF_HEADER = "#"
_ROW = re.compile(rf"(?P<end>{TIME.pattern})\s+(?P<colour>-?[0-9]{{1,3}})(\s+(?P<fields>.*))?")
_SEPARATOR = re.compile(r"separator\s+(\S)")


def is_esps(head: list[str]) -> bool:
    """Whether a file that begins with these lines is one. HTK's rows look the same, and it may have a # comment."""
    lines = [line.strip() for line in head if line.strip()]
    first_row = next((index for index, line in enumerate(lines) if TIME.fullmatch(line.split()[0])), len(lines))
    has_header = _END_OF_HEADER in lines[:first_row]
    rows = [row for row in map(_ROW.fullmatch, lines[first_row : first_row + 2]) if row]
    if len(rows) < 2:
        return has_header and len(rows) == 1 and float(rows[0]["end"]) > 0
    first, second = rows
    if abs(float(second["end"]) - float(first["colour"])) <= FRAME_SECONDS:
        # These are a start and an end: the second row starts where the first ends.
        return False
    return has_header or (first["colour"] == second["colour"] and "." in second["end"])


def esps_segments(lines: NumberedLines, name: str) -> Iterator[Segment]:
    """Times are in seconds, and each phone starts where the one before it ends. Only the first field is read."""
    separator = ";"
    start = 0.0
    is_in_header = True
    for number, line in lines:
        text = line.strip()
        row = _ROW.fullmatch(text)
        if is_in_header and row is None:
            declared = _SEPARATOR.fullmatch(text)
            separator = declared[1] if declared else separator
            is_in_header = text != _END_OF_HEADER
            continue
        is_in_header = False
        if not text or text.startswith("#"):
            continue
        words = (row["fields"] or "").split(separator)[0].split() if row else []
        if row is None or len(words) > 1:
            cause = f"expected an end time, a colour's number and one phone; found {excerpt(text)}"
            raise error_at(name, number, f"{cause}; mend the line")
        end = float(row["end"])
        yield Segment(line=number, text=words[0] if words else BLANK_PHONE, times=Times(start=start, end=end))
        start = end
