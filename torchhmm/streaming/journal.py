"""An output file that takes its name only when whole, with a journal from which a broken run goes on.

A run that writes `out` keeps two hidden files beside it: `.out.partial`, the output so far, and `.out.journal`. The
journal's first line describes the run. Each later one is a `Mark`, written after its block's output. Neither file is
synced on the way: a mark counts only if the output's checksum bears it out.
"""

import hashlib
import json
import os
import shutil
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from torchhmm.storage.errors import InputError
from torchhmm.storage.writing import safe_write
from torchhmm.streaming.description import Description, first_difference
from torchhmm.streaming.work import Converter, Tally

AFRESH = "run again without --resume to start afresh"

_CHUNK_BYTES = 1 << 20
# An output's name that is longer than this is hashed, to leave room for the hidden files' endings.
_MAX_NAME_BYTES = 200
_PERMISSIONS = 0o777
_OWNER_READS_AND_WRITES = 0o600


class Mark(NamedTuple):
    """How far a run has come. Both checksums are CRC-32s of everything so far."""

    blocks: int
    input_checksum: int
    output_bytes: int
    output_checksum: int
    tally: Tally

    @classmethod
    def start(cls) -> "Mark":
        return cls(blocks=0, input_checksum=0, output_bytes=0, output_checksum=0, tally=Tally())

    @classmethod
    def from_line(cls, line: bytes) -> "Mark":
        blocks, input_checksum, output_bytes, output_checksum, tally = json.loads(line)
        return cls(
            blocks=int(blocks),
            input_checksum=int(input_checksum),
            output_bytes=int(output_bytes),
            output_checksum=int(output_checksum),
            tally=Tally.from_json(tally),
        )

    def to_line(self) -> bytes:
        fields = [self.blocks, self.input_checksum, self.output_bytes, self.output_checksum, self.tally.to_json()]
        return _json_line(fields)


class Journal:
    """Writes the output for `path`, and a mark after each block.

    With `resume`, it goes on from an earlier run's last sound mark, and raises InputError if that run had another
    `description`.
    """

    def __init__(self, path: str, description: Description, resume: bool) -> None:
        self._path = path
        self._target = os.path.realpath(path)
        self._journal_path = _hidden_beside(self._target, "journal")
        self._partial_path = _hidden_beside(self._target, "partial")
        self._header = _json_line(description)
        # After Ctrl-C, the writer's thread may still be at work while the files are closed.
        self._lock = threading.Lock()
        self._open_files: list[BinaryIO] = []
        self.mark = Mark.start()
        """Where to go on from."""
        self._resumed_journal_bytes = 0
        """How much of an earlier run's journal is kept."""
        self._has_written = False
        try:
            self._open()
            if resume:
                self._recover(description)
        except BaseException as error:
            self._close()
            if isinstance(error, OSError):
                error.filename = path
            raise

    def write(self, data: bytes | memoryview, input_checksum: int, tally: Tally) -> None:
        """Add one block's output. The checksum and the tally are those of the whole run so far."""
        mark = Mark(
            blocks=self.mark.blocks + 1,
            input_checksum=input_checksum,
            output_bytes=self.mark.output_bytes + len(data),
            output_checksum=zlib.crc32(data, self.mark.output_checksum),
            tally=tally,
        )
        with self._lock:
            self._cut_to_mark()
            write_all(self._partial, data)
            write_all(self._journal, mark.to_line())
            self.mark = mark

    def finish(self) -> None:
        """Give the output its name, and remove the journal."""
        self._cut_to_mark()
        os.fsync(self._partial.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(self._target, self._partial_path)
        if os.name != "posix":  # an open file cannot be renamed
            self._close()
        os.replace(self._partial_path, self._target)
        self._remove()

    def finish_converted(self, convert: Converter) -> None:
        """Write the output in another format under its name, and remove the hidden files."""
        self._cut_to_mark()
        with open(self._partial_path, "rb") as partial, safe_write(self._path) as converted:
            convert(partial, converted)
        self._remove()

    def abandon(self) -> bool:
        """Close the files, and return whether there is anything to resume. If not, nothing is left behind."""
        with self._lock:
            if self.mark.blocks:
                self._close()
            else:
                self._remove()
            return self.mark.blocks > 0

    def _open(self) -> None:
        self._journal = _open_for_update(self._journal_path)
        self._open_files.append(self._journal)
        if not _try_to_lock(self._journal):
            raise InputError(f"{self._path}: another run is writing it; wait, or choose another name")
        self._partial = _open_for_update(self._partial_path)
        self._open_files.append(self._partial)
        if os.path.exists(self._target):
            # The new text is no more widely readable than the file that it will replace.
            permissions = os.stat(self._target).st_mode & _PERMISSIONS
            os.chmod(self._partial_path, permissions | _OWNER_READS_AND_WRITES)

    def _recover(self, description: Description) -> None:
        """Move to the last mark whose output has reached the disk."""
        with (
            open(self._journal_path, "rb") as journal,
            open(self._partial_path, "rb") as partial,
            suppress(ValueError, TypeError, LookupError),  # the last line may be torn
        ):
            earlier_description = json.loads(journal.readline())
            for mark in _sound_marks(journal, partial):
                self.mark = mark
                self._resumed_journal_bytes = journal.tell()
        if self.mark.blocks and earlier_description != description:
            changed = first_difference(earlier_description, description)
            raise InputError(f"{self._path}: cannot resume, since {changed} changed; {AFRESH}")

    def _cut_to_mark(self) -> None:
        """Drop whatever an earlier run has left in the files past the mark.

        This is put off until there is something to write, so that a run which fails at once spoils no earlier one.
        """
        if self._has_written:
            return
        _cut(self._journal, self._resumed_journal_bytes)
        _cut(self._partial, self.mark.output_bytes)
        if self._resumed_journal_bytes == 0:
            write_all(self._journal, self._header)
        self._has_written = True

    def _remove(self) -> None:
        """Delete the hidden files, unless they still hold an earlier run."""
        holds_earlier_run = not self._has_written and os.fstat(self._journal.fileno()).st_size > 0
        if os.name != "posix":  # an open file cannot be deleted
            self._close()
        if not holds_earlier_run:
            for path in (self._partial_path, self._journal_path):
                with suppress(OSError):
                    os.unlink(path)
        self._close()

    def _close(self) -> None:
        for file in self._open_files:
            file.close()


def write_all(stream: BinaryIO, data: bytes | memoryview) -> None:
    """Write until all is written, since an unbuffered stream may take only a part."""
    rest = memoryview(data)
    while rest:
        written = stream.write(rest)
        if written is not None:  # which a stream that does not block returns when it is full
            rest = rest[written:]


def _json_line(content: object) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _sound_marks(journal: BinaryIO, partial: BinaryIO) -> Iterator[Mark]:
    """The journal's marks, up to the first that the output does not bear out."""
    checksum = 0
    for line in journal:
        if not line.endswith(b"\n"):
            return
        mark = Mark.from_line(line)
        while partial.tell() < mark.output_bytes:
            chunk = partial.read(min(mark.output_bytes - partial.tell(), _CHUNK_BYTES))
            if not chunk:
                return
            checksum = zlib.crc32(chunk, checksum)
        if partial.tell() != mark.output_bytes or checksum != mark.output_checksum:
            return
        yield mark


def _hidden_beside(path: str, ending: str) -> str:
    folder, name = os.path.split(path)
    if len(os.fsencode(name)) > _MAX_NAME_BYTES:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return os.path.join(folder, f".{name}.{ending}")


def _try_to_lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed, where the system has locks. False if another run holds the lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # some network file systems have no locks
            pass
    return True


def _cut(file: BinaryIO, size: int) -> None:
    file.seek(size)
    file.truncate(size)


def _open_for_update(path: str) -> BinaryIO:
    # The name can be guessed, so a link that someone has left under it is not followed.
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    return open(os.open(path, flags, 0o666), "r+b", buffering=0)
