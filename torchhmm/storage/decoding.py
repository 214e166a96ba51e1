"""Reads any text file, however it was compressed and encoded, as chunks of UTF-8."""

import codecs
import io
import os
import re
import select
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from itertools import chain
from typing import BinaryIO

from torchhmm.storage import parquet
from torchhmm.storage.code_pages import UTF8_TEXT, guess_code_page
from torchhmm.storage.errors import InputError

STANDARD_STREAM = "-"
NAME_ENCODING = "name the file's encoding with --encoding (such as cp1252 or cp1256)"
"""The remedy that ends every message about a byte that cannot be decoded."""

_CHUNK_BYTES = 1 << 18
# The longest of the signatures by which compressed files are recognised.
_SIGNATURE_BYTES = 10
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
# The module that unpacks a file, and the signature with which the file begins.
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\x00"}
# Zip (as workbooks are), Zstandard, gzip inside another compression, and tar.
_OTHER_ARCHIVE = re.compile(rb"PK\x03\x04|\x28\xb5\x2f\xfd|\x1f\x8b|.{257}ustar[\0 ]", re.DOTALL)

# Without a mark, UTF-16 shows as zero bytes on one side of its spaces and line ends. In a sample of the file, that
# side must have more than ten times the other's zeros, and more than one zero for every forty bytes.
_UTF16_SAMPLE_BYTES = 4096
_UTF16_ZERO_RATIO = 10
_UTF16_BYTES_PER_ZERO = 40


class UnreadableError(Exception):
    """The rest of a file cannot be read. The text so far was sound, and whoever counts its lines adds the place."""


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes have already been read, with those bytes put back in front."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = head
        self._rest = rest
        self.bytes_read = 0

    def read(self, size: int = -1) -> bytes:
        chunk = self._head[:size] or self._rest.read(size)
        self._head = self._head[len(chunk) :]
        self.bytes_read += len(chunk)
        return chunk


class Decoder:
    """Reads one file, or standard input for "-".

    A byte-order mark decides the encoding. Failing that `encoding` does, and failing that the file is taken for UTF-8,
    unless it looks like UTF-16 or, if `may_guess`, like a Windows code page. Pauses are reported only if `is_live`,
    which says that someone may be waiting for an answer.
    """

    def __init__(self, path: str, encoding: str | None, is_live: bool, may_guess: bool = True) -> None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16") from None
        self._path = path
        self._encoding = encoding
        self._is_live = is_live
        self._may_guess = may_guess
        self._stored = _Rejoined(b"", io.BytesIO())
        self.name = "<stdin>" if path == STANDARD_STREAM else path
        self.has_utf8_mark = False
        self.is_parquet = False
        self.is_typed = False
        """Whether the text comes from a terminal. Like the two above, this is known once a chunk has been read."""

    @property
    def bytes_read(self) -> int:
        """How much has been read of the file as it is stored, before unpacking and decoding."""
        return self._stored.bytes_read

    def chunks(self) -> Iterator[bytes]:
        """The text in UTF-8, without its byte-order mark. What is UTF-8 already is not checked here.

        An empty chunk says that a pipe or a terminal has paused.
        """
        chunks = self._unpacked_chunks()
        head = next(chunks, b"")
        if head.startswith(parquet.SIGNATURE):
            self.is_parquet = True
            yield from parquet.as_json_lines(self._path)
            return
        if self._path.lower().endswith(parquet.SUFFIX):
            raise InputError(f"{self.name}: this does not begin as Parquet does; fetch it again, or rename it")
        if _OTHER_ARCHIVE.match(head):
            raise InputError(
                f"{self.name}: this is an archive or a workbook; unpack it to plain, gzip, bzip2 or xz text"
            )
        encoding, mark = _detect_encoding(head, self._encoding)
        self.has_utf8_mark = mark == codecs.BOM_UTF8
        head = head.removeprefix(mark)
        if self._may_guess and encoding == "utf-8" and not mark and self._encoding is None:
            yield from self._in_likely_encoding(chain([head] if head else [], chunks))
        elif codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            if head:
                yield head
            yield from chunks
        else:
            yield from _transcoded(head, chunks, encoding)

    def _in_likely_encoding(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """The chunks as UTF-8. The first that goes beyond ASCII shows whether they are in a code page."""
        for chunk in chunks:
            if chunk.isascii():
                yield chunk
                continue
            code_page = None if _begins_as_utf8(chunk) else guess_code_page(chunk)
            if code_page is None:
                yield chunk
                yield from chunks
            else:
                warnings.warn(
                    f"{self.name}: not UTF-8, so read as {code_page}; if that is wrong, {NAME_ENCODING}", stacklevel=1
                )
                yield from _transcoded(chunk, _until_utf8(chunks, code_page), code_page)

    def _unpacked_chunks(self) -> Iterator[bytes]:
        """The file's bytes in its own encoding, decompressed if need be, with an empty chunk at each pause."""
        with _open_unbuffered(self._path) as stream:
            self.is_typed = stream.isatty()
            head = _read_head(stream)
            if not head:
                return
            self._stored = _Rejoined(head, stream)
            for module_name, signature in _COMPRESSIONS.items():
                if re.match(signature, head):
                    yield from _decompressed(module_name, self._stored)
                    return
            can_pause = self._is_live and _can_pause(stream)
            idle_seconds = 0 if self.is_typed else _IDLE_SECONDS
            while chunk := self._stored.read(max(_CHUNK_BYTES, len(head))):
                yield chunk
                if can_pause and _is_silent(stream, idle_seconds):
                    yield b""


def _open_unbuffered(path: str) -> AbstractContextManager[BinaryIO]:
    # Unbuffered, so that `select` sees all that is waiting, and a thread that is reading holds no lock at exit.
    if path == STANDARD_STREAM:
        return nullcontext(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))
    return open(path, "rb", buffering=0)


def _read_head(stream: BinaryIO) -> bytes:
    """Enough bytes to recognise a compressed file. A shorter line will do, since a pipe may pause after it."""
    head = b""
    while len(head) < _SIGNATURE_BYTES and not head.endswith(b"\n"):
        chunk = stream.read(_CHUNK_BYTES)
        if not chunk:
            break
        head += chunk
    return head


def _can_pause(stream: BinaryIO) -> bool:
    try:
        return os.name == "posix" and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except OSError:
        return False


def _is_silent(stream: BinaryIO, seconds: float) -> bool:
    readable, _, _ = select.select([stream], [], [], seconds)
    return not readable


def _decompressed(module_name: str, stored: _Rejoined) -> Iterator[bytes]:
    module = import_module(module_name)
    try:
        with module.open(stored) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise UnreadableError(f"the compressed data is cut short or damaged ({error}); fetch the file again") from None


def _detect_encoding(head: bytes, named_encoding: str | None) -> tuple[str, bytes]:
    """The encoding of a file that begins with `head`, and its byte-order mark, which may be empty."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, mark
    if named_encoding is not None:
        return named_encoding, b""
    sample = head[:_UTF16_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > max(_UTF16_ZERO_RATIO * fewer, len(sample) // _UTF16_BYTES_PER_ZERO, 1):
        return ("utf-16-be" if even_zeros > odd_zeros else "utf-16-le"), b""
    return "utf-8", b""


def _begins_as_utf8(chunk: bytes) -> bool:
    """Whether the chunk is UTF-8, whose last character may go on in the next."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(chunk)
    except UnicodeDecodeError:
        return False
    return True


def _until_utf8(chunks: Iterator[bytes], code_page: str) -> Iterator[bytes]:
    """The chunks, checked for UTF-8, which a code page would garble in silence."""
    for chunk in chunks:
        match = UTF8_TEXT.search(chunk)
        if match is None:
            yield chunk
            continue
        if match.start():
            yield chunk[: match.start()]
        raise UnreadableError(f"this is UTF-8, but earlier lines are {code_page}; save the file in one encoding")


def _transcoded(head: bytes, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """`head` and then `chunks`, as UTF-8. Only a pause gives an empty chunk."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        if text := decoder.decode(head):
            yield text.encode()
        for chunk in chunks:
            text = decoder.decode(chunk)
            if text or not chunk:
                yield text.encode()
        if text := decoder.decode(b"", final=True):
            yield text.encode()
    except UnicodeDecodeError as error:
        # The text before the bad byte still goes out, so that the byte's line can be counted.
        if text := error.object[: error.start].decode(encoding, "replace"):
            yield text.encode()
        bad_byte = error.object[error.start]
        raise UnreadableError(f"byte 0x{bad_byte:02x} is not valid {encoding}; {NAME_ENCODING}") from None
    except UnicodeError as error:
        raise UnreadableError(f"{error}; {NAME_ENCODING}") from None
