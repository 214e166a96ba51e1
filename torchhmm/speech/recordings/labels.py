"""HTK-style label files: a phone or a full context on each line, after its start and end if it has times."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from torchhmm.speech.options import FRAME_SECONDS, MAX_PHONES, MAX_SECONDS
from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile

PAUSES = frozenset(["pau", "sil", "sp", "ssil", "brth", "h#"])
NO_PHONE = "x"
"""What a context has in place of a neighbour beyond the utterance's ends."""

_TICKS_PER_SECOND = 10**7
_TICKS_PER_MILLISECOND = 10**4
_TIME = re.compile(r"[0-9]{1,18}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
_CENTRE_PHONE = re.compile(r"[^-]*-([^+]+)\+")
# State-aligned files repeat each context for each of its states, with a number that starts from 2.
_STATE_NUMBER = re.compile(r"\[([0-9])\]$")
_FIRST_STATE = 2


class Labels(NamedTuple):
    """One utterance's labels. Each list has an entry for each phone."""

    name: str
    """The file's, for error messages."""
    lines: list[int]
    contexts: list[str]
    phones: list[str]
    ends: list[int] | None
    """The frame at which each phone ends, counted from `start`. None if the labels have no times."""
    start: int = 0
    """The recording's frame at which the first phone starts."""

    @property
    def is_plain(self) -> bool:
        """Whether the labels are bare phones, with no contexts."""
        return self.contexts == self.phones

    @property
    def is_spoken(self) -> list[bool]:
        """For each phone, false if it is a pause."""
        return [phone not in PAUSES for phone in self.phones]

    @property
    def lengths(self) -> list[int]:
        """The frames that each phone lasts. The labels must have times."""
        assert self.ends is not None
        return [end - start for start, end in pairwise([0, *self.ends])]

    def phone_contexts(self) -> list[str]:
        """Each phone with two neighbours on each side, written as HTS begins its contexts."""
        padded = [NO_PHONE, NO_PHONE, *self.phones, NO_PHONE, NO_PHONE]
        return ["{}^{}-{}+{}={}@".format(*padded[index : index + 5]) for index in range(len(self.phones))]


class _Times(NamedTuple):
    """In the file's own unit."""

    start: float
    end: float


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
    numbers: list[int] = []
    contexts: list[str] = []
    phone_times: list[_Times] = []
    for number, line in enumerate(lines, start=1):
        fields = line.replace("\ufeff", "").split()
        if not fields or fields[0].startswith("#"):
            continue
        times = _times_of(fields)
        if times is None and len(fields) > 1:
            cause = f"expected one phone, or a start, an end and a phone; found {excerpt(line.strip())}"
            raise error_at(name, number, f"{cause}; text must first be made into labels")
        if contexts and (times is not None) != bool(phone_times):
            raise error_at(name, number, "some lines have times and others have none; give them to all or to none")
        context, state = _without_state(fields[0] if times is None else fields[2])
        continues_phone = state > _FIRST_STATE and contexts[-1:] == [context]
        if not continues_phone:
            numbers.append(number)
            contexts.append(context)
        if times is not None:
            start = phone_times.pop().start if continues_phone else times.start
            phone_times.append(_Times(start=start, end=times.end))
        if len(contexts) > MAX_PHONES:
            raise error_at(name, number, f"there are more than {MAX_PHONES:,} phones; split the utterance")
    if not contexts:
        raise InputError(f"{name}: there are no labels; check the file")
    labels = Labels(name=name, lines=numbers, contexts=contexts, phones=list(map(_phone_of, contexts)), ends=None)
    return _with_times(labels, phone_times) if phone_times else labels


def _times_of(fields: list[str]) -> _Times | None:
    if len(fields) >= 3 and _TIME.fullmatch(fields[0]) and _TIME.fullmatch(fields[1]):
        return _Times(start=float(fields[0]), end=float(fields[1]))
    return None


def _without_state(label: str) -> tuple[str, int]:
    """The context, and the number of its state. A label with no number counts as a first state."""
    match = _STATE_NUMBER.search(label)
    if match is None:
        return label, _FIRST_STATE
    return label[: match.start()], int(match[1])


def _phone_of(context: str) -> str:
    match = _CENTRE_PHONE.match(context)
    return match[1] if match else context


def _with_times(labels: Labels, phone_times: list[_Times]) -> Labels:
    """The times are in HTK's ticks of 100 ns; or in seconds, if none reaches what would be a millisecond."""
    latest = max(max(times) for times in phone_times)
    units_per_second = _TICKS_PER_SECOND if latest >= _TICKS_PER_MILLISECOND else 1
    frames_per_unit = 1 / FRAME_SECONDS / units_per_second
    previous_end = phone_times[0].start
    for line, times in zip(labels.lines, phone_times, strict=True):
        if times.end < times.start or abs(times.start - previous_end) * frames_per_unit > 1:
            message = "a phone must start where the one before it ends, and end later; mend the times"
            raise error_at(labels.name, line, message)
        if times.end * frames_per_unit * FRAME_SECONDS > MAX_SECONDS:
            message = f"it ends after {MAX_SECONDS} seconds; give times in 100 ns or in seconds, or split it"
            raise error_at(labels.name, line, message)
        previous_end = times.end
    start = round(phone_times[0].start * frames_per_unit)
    rounded_ends = [round(times.end * frames_per_unit) - start for times in phone_times]
    # Phones may overlap by a frame, but none may end before the one before it.
    ends = list(accumulate(rounded_ends, max))
    # Some front ends write zeros where they have no times.
    return labels._replace(ends=ends, start=start) if ends[-1] else labels
