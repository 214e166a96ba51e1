"""Any file, however it was compressed and encoded, as UTF-8."""

import codecs
import io
import os
import re
import select
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from torchhmm.storage.errors import InputError

STANDARD_STREAM = "-"
NAME_ENCODING = "name the file's encoding with --encoding (such as cp1252 or cp1256)"

_CHUNK_BYTES = 1 << 18
_SNIFFED_BYTES = 10
# A pipe that is silent for this long is waiting for an answer.
_IDLE_SECONDS = 0.1
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\x00"}
_OTHER_ARCHIVE = re.compile(rb"PK\x03\x04|\x28\xb5\x2f\xfd|\x1f\x8b|.{257}ustar[\0 ]", re.DOTALL)


class UnreadableError(Exception):
    """The text so far was sound. Whoever counts its lines adds the place."""


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes have already been read."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest, self.consumed = head, rest, 0

    def read(self, size: int = -1) -> bytes:
        data = self._head[:size] or self._rest.read(size)
        self._head = self._head[len(data) :]
        self.consumed += len(data)
        return data


class Decoder:
    """A byte-order mark decides the encoding; failing that `encoding` does; failing that it is UTF-8.

    Pauses are reported only if `is_live`, which says that someone may be waiting for an answer.
    """

    def __init__(self, path: str, encoding: str | None, is_live: bool) -> None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16") from None
        self._path, self._encoding, self._is_live = path, encoding, is_live
        self.name = "<stdin>" if path == STANDARD_STREAM else path
        self.has_utf8_mark = self.is_typed = False
        self._stored = _Rejoined(b"", None)

    @property
    def bytes_read(self) -> int:
        """Of the file as it is stored."""
        return self._stored.consumed

    def chunks(self) -> Iterator[bytes]:
        """An empty chunk says that a pipe or a terminal has paused. What is UTF-8 already is not checked here."""
        chunks = self._unpacked()
        head = next(chunks, b"")
        if _OTHER_ARCHIVE.match(head):
            raise InputError(
                f"{self.name}: this is an archive or a workbook; unpack it to plain, gzip, bzip2 or xz text"
            )
        encoding, mark = self._sniff(head)
        self.has_utf8_mark = mark == codecs.BOM_UTF8
        if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            yield from filter(None, [head[len(mark) :]])
            yield from chunks
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            yield from filter(None, [decoder.decode(head[len(mark) :]).encode()])
            for chunk in chunks:
                if (text := decoder.decode(chunk)) or not chunk:
                    yield text.encode()
            yield from filter(None, [decoder.decode(b"", final=True).encode()])
        except UnicodeDecodeError as error:
            yield from filter(None, [error.object[: error.start].decode(encoding, "replace").encode()])
            raise UnreadableError(
                f"byte 0x{error.object[error.start]:02x} is not valid {encoding}; {NAME_ENCODING}"
            ) from None
        except UnicodeError as error:
            raise UnreadableError(f"{error}; {NAME_ENCODING}") from None

    def _unpacked(self) -> Iterator[bytes]:
        # Unbuffered, so that `select` sees all that is waiting, and a thread that is reading holds no lock at exit.
        stdin = (
            nullcontext(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)) if self._path == STANDARD_STREAM else None
        )
        stream: Any
        with stdin or open(self._path, "rb", buffering=0) as stream:
            self.is_typed, head = stream.isatty(), b""
            while len(head) < _SNIFFED_BYTES and not head.endswith(b"\n") and (more := stream.read(_CHUNK_BYTES)):
                head += more
            if not head:
                return
            self._stored = _Rejoined(head, stream)
            if module := next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)), None):
                yield from _decompressed(module, self._stored)
                return
            can_pause = self._is_live and _can_pause(stream)
            while chunk := self._stored.read(max(_CHUNK_BYTES, len(head))):
                yield chunk
                if can_pause and not select.select([stream], [], [], 0 if self.is_typed else _IDLE_SECONDS)[0]:
                    yield b""

    def _sniff(self, head: bytes) -> tuple[str, bytes]:
        """The encoding, and the byte-order mark that showed it."""
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if head.startswith(mark):
                return encoding, mark
        if self._encoding is not None:
            return self._encoding, b""
        # Without a mark, UTF-16 shows as zero bytes on one side of its spaces and line ends.
        even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
        if max(even, odd) > max(10 * min(even, odd), len(head[:4096]) // 40, 1):
            return ("utf-16-be" if even > odd else "utf-16-le"), b""
        return "utf-8", b""


def _can_pause(stream: Any) -> bool:
    try:
        return os.name == "posix" and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except OSError:
        return False


def _decompressed(name: str, stored: _Rejoined) -> Iterator[bytes]:
    module = import_module(name)
    try:
        with module.open(stored) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise UnreadableError(f"the compressed data is cut short or damaged ({error}); fetch the file again") from None
