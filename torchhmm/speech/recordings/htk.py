"""HTK's label files, whose lines TIMIT's share, and its master label files, which hold many utterances."""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath

from torchhmm.speech.recordings.transcript import TIME, NumberedLines, Segment, Times, Transcript
from torchhmm.storage.errors import InputError, error_at, excerpt, visible

MASTER_HEADER = "#!MLF!#"

_NEXT_ALTERNATIVE = "///"
_END_OF_ENTRY = "."
# State-aligned files repeat each context for each of its states, with a number that starts from 2.
_STATE_NUMBER = re.compile(r"\[([0-9])\]$")
_FIRST_STATE = 2
_QUOTED = re.compile(r"""(["'])(.+)\1""")
_REDIRECTION = re.compile(r"""["'\s][-=]>["'\s]""")
# HTK writes each byte outside ASCII as a backslash and three octal digits.
_OCTAL_BYTES = re.compile(r"(?:\\[23][0-7][0-7])+")


def htk_segments(lines: NumberedLines, name: str) -> Iterator[Segment]:
    """A phone or a full context on each line, perhaps after its start and end. Of alternatives, the first counts."""
    current: Segment | None = None
    for number, line in lines:
        fields = line.split()
        if fields == [_NEXT_ALTERNATIVE]:
            break
        if not fields or fields[0].startswith("#"):
            continue
        times = _times_of(fields)
        if times is None and len(fields) > 1:
            cause = f"expected one phone, or a start, an end and a phone; found {excerpt(line.strip())}"
            raise error_at(name, number, f"{cause}; text must first be made into labels")
        if current and (times is None) != (current.times is None):
            raise error_at(name, number, "some lines have times and others have none; give them to all or to none")
        context, state = _without_state(fields[0] if times is None else fields[2])
        if current and state > _FIRST_STATE and current.text == context:
            if current.times and times:
                current = current._replace(times=Times(start=current.times.start, end=times.end))
            continue
        if current:
            yield current
        current = Segment(line=number, text=context, times=times)
    if current:
        yield current


def _times_of(fields: list[str]) -> Times | None:
    if len(fields) >= 3 and TIME.fullmatch(fields[0]) and TIME.fullmatch(fields[1]):
        return Times(start=float(fields[0]), end=float(fields[1]))
    return None


def _without_state(label: str) -> tuple[str, int]:
    """The context, and the number of its state. A label with no number counts as a first state."""
    match = _STATE_NUMBER.search(label)
    if match is None:
        return label, _FIRST_STATE
    return label[: match.start()], int(match[1])


def master_transcripts(lines: NumberedLines, name: str) -> list[Transcript]:
    """Each entry is a quoted path, then its labels, then a line with a full stop."""
    remaining = iter(lines)
    transcripts: dict[str, Transcript] = {}
    for number, line in remaining:
        # The header is passed over as a comment, also where files have been joined.
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        entry = _entry_path(line.strip(), name, number)
        if entry in transcripts:
            raise error_at(name, number, f"{excerpt(entry)} is listed twice; keep one")
        entry_name = f"{name} ({visible(entry)})"
        entry_lines = _entry_lines(remaining, entry_name, number)
        segments = htk_segments(entry_lines, entry_name)
        decoded = (segment._replace(text=_decoded(segment.text)) for segment in segments)
        transcripts[entry] = Transcript.of(entry_name, decoded, "unstated")._replace(entry=entry)
        for _later_alternative in entry_lines:
            pass
    if not transcripts:
        raise InputError(f"{name}: there are no labels; check the file")
    return list(transcripts.values())


def _entry_path(line: str, name: str, number: int) -> str:
    if _REDIRECTION.search(line):
        raise error_at(name, number, "this line points to a folder of label files; give that folder itself")
    if not _QUOTED.fullmatch(line) and (len(line.split()) > 1 or line == _END_OF_ENTRY):
        raise error_at(name, number, f'expected a name such as "*/one.lab", found {excerpt(line)}; mend the file')
    path = _decoded(line).replace("\\", "/")
    stem = PurePosixPath(path).stem
    if not stem.strip(".") or "*" in stem or "?" in stem:
        raise error_at(name, number, f"{excerpt(path)} does not name one utterance; give each an entry of its own")
    return path


def _entry_lines(remaining: Iterator[tuple[int, str]], name: str, first_line: int) -> Iterator[tuple[int, str]]:
    """Uses up the lines as far as the entry's full stop."""
    for number, line in remaining:
        text = line.strip()
        if text == _END_OF_ENTRY:
            return
        if _QUOTED.fullmatch(text) and text[:-1].lower().endswith((".lab", ".rec")):
            break
        yield number, line
    raise error_at(name, first_line, "no line with a full stop ends this entry; add one, or copy the file again")


def _decoded(text: str) -> str:
    """Without HTK's quotes and octal escapes."""
    quoted = _QUOTED.fullmatch(text)
    return _OCTAL_BYTES.sub(_characters_of, quoted[2] if quoted else text)


def _characters_of(escapes: re.Match[str]) -> str:
    data = bytes(int(digits, 8) for digits in escapes[0].split("\\")[1:])
    try:
        return data.decode()
    except UnicodeDecodeError:
        return escapes[0]
