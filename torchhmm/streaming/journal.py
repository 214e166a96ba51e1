"""An output file that takes its name only when whole, with a journal from which a broken run goes on.

The journal's first line describes the run. Each later one is a `Mark`, written after its block's output. Neither
file is synced on the way: a mark counts only if the output's checksum bears it out.
"""

import hashlib
import json
import os
import shutil
import sys
import threading
import zlib
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

from torchhmm.storage.errors import InputError
from torchhmm.streaming.work import Tally

AFRESH = "run again without --resume to start afresh"

_CHUNK_BYTES = 1 << 20
_MAX_NAME_BYTES = 200


class Mark(NamedTuple):
    """How far a run has come."""

    blocks: int
    input_checksum: int
    size: int
    checksum: int
    tally: Tally

    @classmethod
    def start(cls) -> "Mark":
        return cls(0, 0, 0, 0, Tally())


class Journal:
    """`mark` is where to go on from. Raises InputError if `resume` is set and `run` is not the journal's own."""

    def __init__(self, path: str, run: dict[str, Any], resume: bool) -> None:
        self._path, self._target = path, os.path.realpath(path)
        folder, name = os.path.split(self._target)
        name = name if len(os.fsencode(name)) <= _MAX_NAME_BYTES else hashlib.sha256(os.fsencode(name)).hexdigest()
        self._names = [os.path.join(folder, f".{name}.{ending}") for ending in ("journal", "partial")]
        # After Ctrl-C, the writer's thread may still be at work while the files are closed.
        self._lock = threading.Lock()
        self._files: list[BinaryIO] = []
        self.mark, self._journal_size, self._has_written = Mark.start(), 0, False
        try:
            self._open(run, resume)
        except BaseException as error:
            self._close()
            if isinstance(error, OSError):
                error.filename = path
            raise

    def write(self, data: bytes | memoryview, input_checksum: int, tally: Tally) -> None:
        blocks, _, size, checksum, _ = self.mark
        mark = Mark(blocks + 1, input_checksum, size + len(data), zlib.crc32(data, checksum), tally)
        with self._lock:
            self._cut_to_mark()
            journal, partial = self._files
            write_all(partial, data)
            write_all(journal, json.dumps([*mark[:-1], tally.to_json()]).encode() + b"\n")
            self.mark = mark

    def finish(self) -> None:
        self._cut_to_mark()
        os.fsync(self._files[1].fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(self._target, self._names[1])
        if os.name != "posix":  # an open file cannot be renamed
            self._close()
        os.replace(self._names[1], self._target)
        self._remove()

    def abandon(self) -> bool:
        """Returns whether there is anything to resume. If not, nothing is left behind."""
        with self._lock:
            if self.mark.blocks:
                self._close()
            else:
                self._remove()
            return self.mark.blocks > 0

    def _open(self, run: dict[str, Any], resume: bool) -> None:
        self._files.append(journal := _open_for_update(self._names[0]))
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self._path}: another run is writing it; wait, or choose another name") from None
            except OSError:  # some network file systems have no locks
                pass
        self._files.append(_open_for_update(self._names[1]))
        if os.path.exists(self._target):
            os.chmod(self._names[1], os.stat(self._target).st_mode & 0o777 | 0o600)
        self._header = json.dumps(run).encode() + b"\n"
        if resume:
            self._recover(run)

    def _recover(self, run: dict[str, Any]) -> None:
        with open(self._names[0], "rb") as lines, open(self._names[1], "rb") as output:
            header, checksum = lines.readline(), 0
            with suppress(ValueError, TypeError, LookupError):  # the last line may be torn
                earlier = json.loads(header)
                while (line := lines.readline()).endswith(b"\n"):
                    *numbers, tally = json.loads(line)
                    mark = Mark._make([*map(int, numbers), Tally.from_json(tally)])
                    while (missing := mark.size - output.tell()) > 0 and (
                        chunk := output.read(min(missing, _CHUNK_BYTES))
                    ):
                        checksum = zlib.crc32(chunk, checksum)
                    if (output.tell(), checksum) != (mark.size, mark.checksum):
                        break
                    self.mark, self._journal_size = mark, lines.tell()
        if self.mark.blocks and earlier != run:
            raise InputError(f"{self._path}: cannot resume, since {difference(earlier, run)} changed; {AFRESH}")

    def _cut_to_mark(self) -> None:
        """Put off until there is something to write, so that a run which fails at once spoils no earlier one."""
        if not self._has_written:
            for file, size in zip(self._files, (self._journal_size, self.mark.size), strict=True):
                file.truncate(file.seek(size))
            write_all(self._files[0], b"" if self._journal_size else self._header)
            self._has_written = True

    def _remove(self) -> None:
        is_earlier_run = not self._has_written and os.fstat(self._files[0].fileno()).st_size > 0
        if os.name != "posix":
            self._close()
        for name in () if is_earlier_run else reversed(self._names):
            with suppress(OSError):
                os.unlink(name)
        self._close()

    def _close(self) -> None:
        for file in self._files:
            file.close()


def difference(earlier: Any, run: dict[str, Any]) -> str:
    """Names the first part of two runs' descriptions that is not the same."""
    earlier = earlier if isinstance(earlier, dict) else {}
    return next(name for name in (*run, *earlier) if earlier.get(name) != run.get(name))


def write_all(stream: Any, data: bytes | memoryview) -> None:
    """An unbuffered stream may take only a part."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) or 0 :]


def _open_for_update(path: str) -> BinaryIO:
    # The name can be guessed, so a link that someone has left under it is not followed.
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    return open(os.open(path, flags, 0o666), "r+b", buffering=0)
