"""HTK-style label files: a phone or a full context on each line, after its start and end if it has times."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchhmm.speech.options import FRAME_SECONDS, MAX_PHONES, MAX_SECONDS
from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile

PAUSES = frozenset(["pau", "sil", "sp", "ssil", "brth", "h#"])

_TICKS_PER_SECOND = 10**7
_TIME = re.compile(r"[0-9]{1,18}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
_CENTRE = re.compile(r"[^-]*-([^+]+)\+")
_STATE_NUMBER = re.compile(r"\[([0-9])\]$")


class Labels(NamedTuple):
    """One utterance."""

    name: str
    lines: list[int]
    contexts: list[str]
    phones: list[str]
    ends: list[int] | None
    """The frame at which each phone ends."""
    start: int = 0

    @property
    def is_plain(self) -> bool:
        return self.contexts == self.phones

    def phone_contexts(self) -> list[str]:
        """With two phones on each side, written as HTS begins its contexts."""
        padded = ["x", "x", *self.phones, "x", "x"]
        return ["{}^{}-{}+{}={}@".format(*padded[index : index + 5]) for index in range(len(self.phones))]


def read_labels(source: PathLike | Sequence[str], encoding: str | None = None) -> Labels:
    """From a file, or a list of its lines."""
    if not isinstance(source, str | os.PathLike):
        if not all(isinstance(line, str) for line in source):
            raise TypeError("labels must be a file's path, or a list of its lines")
        return _parse(source, "<labels>")
    if source != "-" and (not os.path.exists(source) or os.path.isdir(source)):
        raise InputError(f"{source}: no such label file; give its path, or a list of phones")
    file = TextFile(os.fspath(source), encoding)
    return _parse(file.lines(), file.name)


def _parse(lines: Iterable[str], name: str) -> Labels:
    rows: list[tuple[int, list[str], str]] = []
    for number, line in enumerate(lines, start=1):
        fields = line.replace("\ufeff", "").split()
        if not fields or fields[0].startswith("#"):
            continue
        is_timed = len(fields) >= 3 and all(map(_TIME.fullmatch, fields[:2]))
        if not is_timed and len(fields) > 1:
            message = f"expected one phone, or a start, an end and a phone; found {excerpt(line.strip())}"
            raise error_at(name, number, f"{message}; text must first be made into labels")
        if rows and is_timed != bool(rows[0][1]):
            raise error_at(name, number, "some lines have times and others have none; give them to all or to none")
        context, state = _STATE_NUMBER.sub("", fields[2 * is_timed]), _STATE_NUMBER.search(fields[2 * is_timed])
        # State-aligned files repeat each context, numbered from 2.
        if state and state[1] > "2" and rows and rows[-1][2] == context:
            rows[-1][1][1:] = fields[1 : 2 * is_timed]
        else:
            rows.append((number, fields[: 2 * is_timed], context))
        if len(rows) > MAX_PHONES:
            raise error_at(name, number, f"there are more than {MAX_PHONES:,} phones; split the utterance")
    if not rows:
        raise InputError(f"{name}: there are no labels; check the file")
    phones = [centre[1] if (centre := _CENTRE.match(context)) else context for _, _, context in rows]
    labels = Labels(name, [row[0] for row in rows], [row[2] for row in rows], phones, None)
    return _with_times(labels, [row[1] for row in rows]) if rows[0][1] else labels


def _with_times(labels: Labels, times: list[list[str]]) -> Labels:
    """In HTK's units of 100 ns; or in seconds, if none reaches what would be a millisecond."""
    values = [(float(start), float(end)) for start, end in times]
    scale = 1 / FRAME_SECONDS / (_TICKS_PER_SECOND if max(map(max, values)) >= 10_000 else 1)
    for line, (start, end), (_, before) in zip(labels.lines, values, [(0, values[0][0]), *values], strict=False):
        if end < start or abs(start - before) * scale > 1:
            raise error_at(
                labels.name, line, "a phone must start where the one before it ends, and end later; mend the times"
            )
        if end * scale * FRAME_SECONDS > MAX_SECONDS:
            raise error_at(
                labels.name,
                line,
                f"it ends after {MAX_SECONDS} seconds; give times in 100 ns or in seconds, or split it",
            )
    first, ends = round(values[0][0] * scale), list[int]()
    for _, end in values:
        ends.append(max(round(end * scale) - first, *ends[-1:], 0))
    # Some front ends write zeros where they have no times.
    return labels._replace(ends=ends, start=first) if ends[-1] else labels
