"""Where a run's answers go, in order: to a file with a journal, or straight to a stream."""

import os
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM
from torchhmm.storage.writing import is_stream
from torchhmm.streaming.journal import Journal, Mark, write_all
from torchhmm.streaming.work import NUMBERED, Answer, Tally

_NUMBERED = NUMBERED.encode()
_SENTENCES = "numbered sentences"
# Each block is a stream of its own, and all three formats allow streams to follow one another. The levels are low,
# since one thread does this for the whole run.
_COMPRESSORS: dict[str, Callable[[bytes | memoryview], bytes]] = {
    ".gz": lambda data: import_module("gzip").compress(data, 3, mtime=0),
    ".bz2": lambda data: import_module("bz2").compress(data),
    ".xz": lambda data: import_module("lzma").compress(data, preset=1),
}


class Output:
    def __init__(self, path: str, run: dict[str, Any], resume: bool) -> None:
        if resume and is_stream(path):
            raise InputError("only a file can be resumed; name one with -o, or leave out --resume")
        self._path, self._compress = path, _COMPRESSORS.get(os.path.splitext(path)[1].lower())
        self._journal = None if is_stream(path) else Journal(path, run, resume)
        self.start = self._journal.mark if self._journal else Mark.start()
        self.tally = self.start.tally
        self._stream: Any = None
        if path == STANDARD_STREAM:
            # Unbuffered, so that an answer is seen at once, and a thread that is writing holds no lock at exit.
            sys.stdout.flush()
            self._stream = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
        elif self._journal is None:
            self._stream = open(path, "wb", buffering=0)  # noqa: SIM115

    def write(self, answer: Answer, input_checksum: int) -> None:
        data, tally = answer
        if isinstance(data, bytes) and b"\0" in data:
            first, *parts = data.split(_NUMBERED)
            numbered = enumerate(parts, self.tally.counts[_SENTENCES] + 1)
            data = b"".join([first, *(b"%b%d%b" % (_NUMBERED[:-1], number, part) for number, part in numbered)])
            tally += Tally(Counter({_SENTENCES: len(parts)}))
        self.tally += tally
        if self._compress is not None:
            data = self._compress(data)
        if self._journal is None:
            write_all(self._stream, data)
        else:
            self._journal.write(data, input_checksum, self.tally)

    def finish(self) -> None:
        if self._journal is not None:
            if self._journal.mark.blocks == 0:
                # An empty file is no archive.
                self.write(Answer.of(b"", 0), 0)
            self._journal.finish()
        elif self._path != STANDARD_STREAM:
            self._stream.close()

    def abandon(self) -> bool:
        """Returns whether the run can be resumed."""
        if self._journal is not None:
            return self._journal.abandon()
        with suppress(OSError):
            self.finish()
        return False
