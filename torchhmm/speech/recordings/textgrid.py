"""Praat TextGrid files, which phoneticians' tools and forced aligners read and write."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchhmm.speech.options import FRAME_SECONDS
from torchhmm.speech.recordings.transcript import BLANK_PHONE, NumberedLines, Segment, Times
from torchhmm.storage.errors import InputError, error_at, excerpt

_FIRST_LINE = re.compile(r"""(File\s+type\s*=\s*)?"(ooTextFile|Praat chronological)""")
# Praat reads only quoted texts and free-standing numbers. So the long form is the short one with remarks.
_TOKEN = re.compile(r'"(?P<text>(?:[^"]|"")*+)"|![^\n]*|\[[^\]\n]{0,20}\]|(?P<word>[^\s"=]+)')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
# The best names first. An aligner puts the speaker's name before the tier's, and MAU is the tier of MAUS.
_PHONE_TIERS = (
    re.compile(r"(.*[\W_])?phones?", re.IGNORECASE),
    re.compile(r"(.*[\W_])?(phon\w*|phn|segments?|mau)", re.IGNORECASE),
)
_WORD_TIER = re.compile(r"(.*[\W_])?words?", re.IGNORECASE)


class _Token(NamedTuple):
    line: int
    value: str | float


class _Tier(NamedTuple):
    name: str
    intervals: list[Segment]


class _Reader:
    """Gives a file's texts and numbers in turn."""

    def __init__(self, lines: NumberedLines, name: str) -> None:
        self.name = name
        self.line = 1
        """That of the latest text or number."""
        self._tokens = _tokens("\n".join(line.rstrip("\r\n") for _, line in lines))

    def text(self) -> str:
        value = self._next()
        if not isinstance(value, str):
            raise self.error(f"expected a text in quotes, found {value:g}; mend the TextGrid")
        return value

    def number(self) -> float:
        value = self._next()
        if isinstance(value, str):
            raise self.error(f"expected a number, found {excerpt(value)}; mend the TextGrid")
        return value

    def count(self) -> int:
        value = self.number()
        if value < 0 or not value.is_integer():
            raise self.error(f"expected a count, found {value:g}; mend the TextGrid")
        return int(value)

    def check_is_over(self) -> None:
        token = next(self._tokens, None)
        if token is not None:
            raise error_at(self.name, token.line, "there is more here than the TextGrid's sizes say; mend them")

    def error(self, message: str) -> InputError:
        return error_at(self.name, self.line, message)

    def _next(self) -> str | float:
        token = next(self._tokens, None)
        if token is None:
            raise self.error("the TextGrid ends too soon; copy it again, or mend its sizes")
        self.line = token.line
        return token.value


def is_praat(first_line: str) -> bool:
    return _FIRST_LINE.match(first_line) is not None


def textgrid_segments(lines: NumberedLines, name: str) -> Iterator[Segment]:
    """The tier of phones, from the long or the short form. Empty intervals and gaps are pauses."""
    tier = _phone_tier(_interval_tiers(_Reader(lines, name)), name)
    if not any(interval.text.strip() for interval in tier.intervals):
        raise InputError(f"{name}: the tier {excerpt(tier.name)} has no labels; check the file")
    previous_end = None
    for interval in tier.intervals:
        assert interval.times is not None
        phone = interval.text.strip() or BLANK_PHONE
        if len(phone.split()) > 1:
            cause = f"expected one phone in each interval of {excerpt(tier.name)}, found {excerpt(phone)}"
            raise error_at(name, interval.line, f"{cause}; text must first be aligned as phones")
        if previous_end is not None and interval.times.start - previous_end > FRAME_SECONDS / 2:
            yield Segment(line=interval.line, text=BLANK_PHONE, times=Times(previous_end, interval.times.start))
        yield interval._replace(text=phone)
        previous_end = interval.times.end


def _tokens(text: str) -> Iterator[_Token]:
    line = 1
    counted = 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", counted, match.start())
        counted = match.start()
        if match["text"] is not None:
            yield _Token(line=line, value=match["text"].replace('""', '"'))
        elif number := _NUMBER.match(match["word"] or ""):
            if match["word"][number.end() :].startswith(","):
                yield _Token(line=line, value=match["word"])  # A decimal comma must not pass for a whole number.
            else:
                yield _Token(line=line, value=float(number[0]))


def _interval_tiers(reader: _Reader) -> list[_Tier]:
    if not reader.text().startswith("ooTextFile") or reader.text() != "TextGrid":
        raise reader.error("this is another kind of Praat file; in Praat, save the TextGrid with `Save as text file`")
    _start, _end = reader.number(), reader.number()
    tiers = []
    for _ in range(reader.count()):
        kind, name = reader.text(), reader.text()
        if kind not in ("IntervalTier", "TextTier"):
            raise reader.error(f"expected the class of a tier, found {excerpt(kind)}; mend the TextGrid")
        _start, _end = reader.number(), reader.number()
        size = reader.count()
        if kind == "IntervalTier":
            tiers.append(_Tier(name=name, intervals=[_interval(reader) for _ in range(size)]))
        else:
            for _ in range(size):
                _time, _mark = reader.number(), reader.text()
    reader.check_is_over()
    return tiers


def _interval(reader: _Reader) -> Segment:
    times = Times(start=reader.number(), end=reader.number())
    text = reader.text()
    return Segment(line=reader.line, text=text, times=times)


def _phone_tier(tiers: list[_Tier], name: str) -> _Tier:
    """The one that is named for phones, or else the only one that is not named for words."""
    choices = [[tier for tier in tiers if pattern.fullmatch(tier.name.strip())] for pattern in _PHONE_TIERS]
    choices.append([tier for tier in tiers if not _WORD_TIER.fullmatch(tier.name.strip())])
    candidates = next(filter(None, choices), [])
    if len(candidates) == 1:
        return candidates[0]
    names = ", ".join(excerpt(tier.name) for tier in tiers[:10]) or "none"
    cause = f"cannot tell which interval tier holds the phones (it has {names})"
    raise InputError(f"{name}: {cause}; let one tier, and no other, be named 'phones'")


def textgrid_text(phones: Sequence[str], ends: Sequence[float]) -> str:
    """A TextGrid in Praat's long form, with one tier named "phones".

    Args:
        phones: The text of each interval.
        ends: When each interval ends, in seconds. The first starts at 0.

    Returns:
        The text of the file, to be saved as UTF-8.

    >>> print(textgrid_text(["h", "ay"], [0.1, 0.35]).splitlines()[-1].strip())
    text = "ay"
    """
    if not phones or len(phones) != len(ends):
        raise ValueError(
            "a TextGrid needs at least one phone, and one end time for each; "
            f"got {len(phones)} phones and {len(ends)} times"
        )
    times = [f"{float(time):.15g}" for time in (0, *ends)]
    lines = [
        'File type = "ooTextFile"',
        'Object class = "TextGrid"',
        "",
        "xmin = 0",
        f"xmax = {times[-1]}",
        "tiers? <exists>",
        "size = 1",
        "item []:",
        "    item [1]:",
        '        class = "IntervalTier"',
        '        name = "phones"',
        "        xmin = 0",
        f"        xmax = {times[-1]}",
        f"        intervals: size = {len(phones)}",
    ]
    for number, phone in enumerate(phones, 1):
        escaped = phone.replace('"', '""')
        lines += [
            f"        intervals [{number}]:",
            f"            xmin = {times[number - 1]}",
            f"            xmax = {times[number]}",
            f'            text = "{escaped}"',
        ]
    return "\n".join(lines) + "\n"
