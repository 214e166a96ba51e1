"""An utterance's labels, from a file in any of the formats. See docs/labels.md."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

from torchhmm.speech.options import SAMPLE_RATE
from torchhmm.speech.recordings.esps import esps_segments, is_esps
from torchhmm.speech.recordings.htk import MASTER_HEADER, htk_segments, master_transcripts
from torchhmm.speech.recordings.textgrid import is_praat, textgrid_segments
from torchhmm.speech.recordings.transcript import Transcript, Unit, frames_of
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, PathLike, TextFile, suffix_of

PAUSES = frozenset(["pau", "sil", "sp", "ssil", "brth", "h#"])
"""What global variance leaves out. Saved voices were measured by this list, so it cannot grow."""
NO_PHONE = "x"
"""What a context has in place of a neighbour beyond the utterance's ends."""

_CENTRE_PHONE = re.compile(r"[^-]*-([^+]+)\+")
_LINES_THAT_SHOW_FORMAT = 100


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


def read_labels(source: PathLike | Sequence[str], encoding: str | None = None) -> Labels:
    """One utterance, from a file or a list of its lines."""
    if isinstance(source, str | os.PathLike):
        transcripts = read_transcripts(os.fspath(source), encoding)
    elif all(isinstance(line, str) for line in source):
        transcripts = _parse(source, "<labels>", "unstated")
    else:
        raise TypeError("labels must be a file's path, or a list of its lines")
    if len(transcripts) > 1:
        cause = f"this is the first of {len(transcripts):,} utterances in the file"
        remedy = "give the lines of one, or make them all with `torchhmm synthesize`"
        raise InputError(f"{transcripts[0].name}: {cause}; {remedy}")
    return labels_of(transcripts[0])


def read_transcripts(path: str, encoding: str | None) -> list[Transcript]:
    """The utterances in a file. Only a master label file has more than one."""
    if path != STANDARD_STREAM and (not os.path.exists(path) or os.path.isdir(path)):
        raise InputError(f"{path}: no such label file; give its path, or a list of phones")
    file = TextFile(path, encoding)
    return _parse(file.lines(), file.name, "samples" if suffix_of(path) == ".phn" else "unstated")


def labels_of(transcript: Transcript, sample_rate: int = SAMPLE_RATE) -> Labels:
    """`sample_rate` is that of the recording, for times that count its samples."""
    contexts = [segment.text for segment in transcript.segments]
    frames = frames_of(transcript, sample_rate)
    return Labels(
        name=transcript.name,
        lines=[segment.line for segment in transcript.segments],
        contexts=contexts,
        phones=list(map(_phone_of, contexts)),
        ends=frames.ends if frames else None,
        start=frames.start if frames else 0,
    )


def _parse(lines: Iterable[str], name: str, likely_unit: Unit) -> list[Transcript]:
    """The format is told by the content, since .lab and .phn each stand for several."""
    remaining = (line.replace("\ufeff", "") for line in lines)
    head = list(islice(remaining, _LINES_THAT_SHOW_FORMAT))
    numbered = enumerate(chain(head, remaining), start=1)
    first_line = next((line.strip() for line in head if line.strip()), "")
    if first_line == MASTER_HEADER:
        return master_transcripts(numbered, name)
    if is_praat(first_line):
        return [Transcript.of(name, textgrid_segments(numbered, name), "seconds")]
    if is_esps(head):
        return [Transcript.of(name, esps_segments(numbered, name), "seconds")]
    return [Transcript.of(name, htk_segments(numbered, name), likely_unit)]


def _phone_of(context: str) -> str:
    match = _CENTRE_PHONE.match(context)
    return match[1] if match else context
