"""What every label format is read into, and how its times become frames."""

import re
import statistics
import warnings
from collections.abc import Iterable
from itertools import accumulate, islice
from typing import Literal, NamedTuple

from torchhmm.speech.options import FRAME_SECONDS, MAX_PHONES, MAX_SECONDS
from torchhmm.storage.errors import InputError, error_at

NumberedLines = Iterable[tuple[int, str]]
Unit = Literal["seconds", "samples", "unstated"]

TIME = re.compile(r"[0-9]{1,18}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
BLANK_PHONE = "pau"
"""The name given to a stretch that a file leaves blank."""

_TICKS_PER_SECOND = 10**7
_TICKS_PER_MILLISECOND = 10**4
# Phones last about 80 ms. An utterance whose average lies outside these seconds has its times in another unit.
_SHORTEST_AVERAGE = 0.015
_LONGEST_AVERAGE = 3
_UNITS = "give times in seconds or in 100 ns, or in samples in a .phn file"


class Times(NamedTuple):
    """In the file's own unit."""

    start: float
    end: float


class Segment(NamedTuple):
    line: int
    text: str
    """A phone or a full context."""
    times: Times | None


class Transcript(NamedTuple):
    """One utterance as its file gives it. Either all segments have times, or none has."""

    name: str
    """For messages. No two utterances share one."""
    segments: list[Segment]
    unit: Unit
    entry: str | None = None
    """In a file of many utterances, the path under which this one is listed."""

    @classmethod
    def of(cls, name: str, segments: Iterable[Segment], unit: Unit) -> "Transcript":
        """Refuses too many segments without reading them all."""
        kept = list(islice(segments, MAX_PHONES + 1))
        if not kept:
            raise InputError(f"{name}: there are no labels; check the file")
        if len(kept) > MAX_PHONES:
            raise error_at(name, kept[-1].line, f"there are more than {MAX_PHONES:,} phones; split the utterance")
        return cls(name=name, segments=kept, unit=unit)


class Frames(NamedTuple):
    start: int
    ends: list[int]
    """Counted from `start`."""


def frames_of(transcript: Transcript, sample_rate: int) -> Frames | None:
    """None if there are no times, or none of any use. `sample_rate` is for times that count samples."""
    phone_times = [segment.times for segment in transcript.segments if segment.times is not None]
    # Some front ends write zeros where they have no times.
    if not any(map(any, phone_times)):
        return None
    units_per_second = _units_per_second(transcript, phone_times, sample_rate)
    frames_per_unit = 1 / FRAME_SECONDS / units_per_second
    _check_order(transcript, phone_times, frames_per_unit)
    start = round(phone_times[0].start * frames_per_unit)
    rounded_ends = [round(times.end * frames_per_unit) - start for times in phone_times]
    # Phones may overlap by a frame, but none may end before the one before it.
    ends = list(accumulate(rounded_ends, max))

    average_seconds = _average_length(phone_times) / units_per_second
    too_short = f"by these times a phone lasts {1000 * average_seconds:.2g} ms on average"
    if ends[-1] < len(ends):
        _warn(transcript, f"{too_short}, so they are not used; {_UNITS}")
        return None
    if average_seconds < _SHORTEST_AVERAGE:
        _warn(transcript, f"{too_short}; {_UNITS}")
    return Frames(start=start, ends=ends)


def _units_per_second(transcript: Transcript, phone_times: list[Times], sample_rate: int) -> int:
    """HTK's ticks of 100 ns, seconds and samples are written alike, so the size of the numbers tells them apart."""
    if transcript.unit == "seconds":
        return 1
    latest = max(map(max, phone_times))
    average = _average_length(phone_times)
    are_whole = all(time.is_integer() for times in phone_times for time in times)
    may_be_samples = are_whole and latest > MAX_SECONDS and average < _SHORTEST_AVERAGE * _TICKS_PER_SECOND
    if may_be_samples and transcript.unit == "samples":
        return sample_rate
    if latest < _TICKS_PER_MILLISECOND:
        usual_length = statistics.median_low(times.end - times.start for times in phone_times)
        if are_whole and latest <= MAX_SECONDS and usual_length > _LONGEST_AVERAGE:
            _warn(transcript, f"the times are read as seconds, so a phone lasts about {usual_length:g} s; {_UNITS}")
        return 1
    if may_be_samples and _SHORTEST_AVERAGE * sample_rate <= average < FRAME_SECONDS * _TICKS_PER_SECOND:
        cause = f"the times are too small for units of 100 ns, so they are read as samples at {sample_rate:,} Hz"
        _warn(transcript, f"{cause}; {_UNITS}")
        return sample_rate
    return _TICKS_PER_SECOND


def _average_length(phone_times: list[Times]) -> float:
    return (phone_times[-1].end - phone_times[0].start) / len(phone_times)


def _check_order(transcript: Transcript, phone_times: list[Times], frames_per_unit: float) -> None:
    previous_end = phone_times[0].start
    for segment, times in zip(transcript.segments, phone_times, strict=True):
        if times.start < 0:
            raise error_at(transcript.name, segment.line, "it starts before 0; mend the times")
        if times.end < times.start or abs(times.start - previous_end) * frames_per_unit > 1:
            message = "a phone must start where the one before it ends, and end later; mend the times"
            raise error_at(transcript.name, segment.line, message)
        if times.end * frames_per_unit * FRAME_SECONDS > MAX_SECONDS:
            remedy = "split the utterance" if transcript.unit == "seconds" else f"{_UNITS}; or split the utterance"
            raise error_at(transcript.name, segment.line, f"it ends after {MAX_SECONDS} seconds; {remedy}")
        previous_end = times.end


def _warn(transcript: Transcript, message: str) -> None:
    warnings.warn(f"{transcript.name}: {message}", stacklevel=1)
