"""Where a run's answers go, in order: to a file with a journal, or straight to a stream."""

import os
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import BinaryIO

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM
from torchhmm.storage.writing import is_stream
from torchhmm.streaming.description import Description
from torchhmm.streaming.journal import Journal, Mark, write_all
from torchhmm.streaming.work import NUMBERED, Answer, Converter, Tally

_NUMBERED = NUMBERED.encode()
_BEFORE_NUMBER = _NUMBERED.removesuffix(b"\0")
# The count is kept in the tally, and so in the journal, from which a resumed run numbers on.
_SENTENCES = "numbered sentences"
# Each block is a stream of its own, and all three formats allow streams to follow one another. The levels are low,
# since one thread does this for the whole run.
_COMPRESSORS: dict[str, Callable[[bytes | memoryview], bytes]] = {
    ".gz": lambda data: import_module("gzip").compress(data, compresslevel=3, mtime=0),
    ".bz2": lambda data: import_module("bz2").compress(data),
    ".xz": lambda data: import_module("lzma").compress(data, preset=1),
}


def is_compressed(path: str) -> bool:
    """Whether an output with this name is to be compressed."""
    return os.path.splitext(path)[1].lower() in _COMPRESSORS


class Output:
    """Numbers the sentences of each answer, compresses it if the path's suffix says so, and writes it."""

    def __init__(self, path: str, description: Description, resume: bool, convert: Converter | None = None) -> None:
        if resume and is_stream(path):
            raise InputError("only a file can be resumed; name one with -o, or leave out --resume")
        self._path = path
        self._convert = convert
        suffix = os.path.splitext(path)[1].lower()
        self._compress = _COMPRESSORS.get(suffix)
        self._target = _open_stream(path) if is_stream(path) else Journal(path, description, resume)
        self.start = self._target.mark if isinstance(self._target, Journal) else Mark.start()
        """How far an earlier run had come, if this one resumes it."""
        self.tally = self.start.tally
        """The counts of all that has been written, by that run too."""

    def write(self, answer: Answer, input_checksum: int) -> None:
        """Write the next block's answer. `input_checksum` is the CRC-32 of the input up to that block's end."""
        answer = _with_sentence_numbers(answer, first_number=self.tally.counts[_SENTENCES] + 1)
        self.tally += answer.tally
        data = answer.data if self._compress is None else self._compress(answer.data)
        if isinstance(self._target, Journal):
            self._target.write(data, input_checksum, self.tally)
        else:
            write_all(self._target, data)

    def finish(self) -> None:
        if isinstance(self._target, Journal) and self._convert is not None:
            self._target.finish_converted(self._convert)
        elif isinstance(self._target, Journal):
            if self._target.mark.blocks == 0:
                # A file of no bytes is not valid gzip, bzip2 or xz.
                self.write(Answer.of(b"", words=0), input_checksum=0)
            self._target.finish()
        elif self._path != STANDARD_STREAM:
            self._target.close()

    def abandon(self) -> bool:
        """Close the output after a failure. Returns whether the run can be resumed."""
        if isinstance(self._target, Journal):
            return self._target.abandon()
        with suppress(OSError):
            self.finish()
        return False


def _open_stream(path: str) -> BinaryIO:
    # Unbuffered, so that an answer is seen at once, and a thread that is writing holds no lock at exit.
    if path == STANDARD_STREAM:
        sys.stdout.flush()
        return getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    return open(path, "wb", buffering=0)


def _with_sentence_numbers(answer: Answer, first_number: int) -> Answer:
    """Put running numbers where the answer has `NUMBERED`, and count them in its tally."""
    if not isinstance(answer.data, bytes) or b"\0" not in answer.data:
        return answer
    head, *sentences = answer.data.split(_NUMBERED)
    numbered = [
        b"%b%d%b" % (_BEFORE_NUMBER, number, sentence) for number, sentence in enumerate(sentences, first_number)
    ]
    tally = answer.tally + Tally(Counter({_SENTENCES: len(sentences)}))
    return Answer(data=b"".join([head, *numbered]), tally=tally)
