"""Finding text files and decoding them into lines, however they were saved."""

import codecs
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from torchhmm.storage.errors import InputError, error_at

PathLike = str | os.PathLike[str]

STANDARD_STREAM = "-"
MAX_LINE_CHARACTERS = 10_000_000

_BLOCK_BYTES = 1 << 18
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_ARCHIVE = re.compile(rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ\x00|PK\x03\x04|\x28\xb5\x2f\xfd")
_UNDECODED = re.compile("[\udc80-\udcff]")
_NAME_ENCODING = "name the file's encoding with --encoding (such as cp1252)"
_NOT_DATA = re.compile(r"\.|(readme|licen[cs]e|copying|changelog|contributing)(\.\w+)?$", re.IGNORECASE)
# str.splitlines would also cut at U+2028, U+0085 and form feeds, which may stand inside a token.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def split_lines(text: str) -> list[str]:
    """The lines of a text, each with its LF, CRLF or CR."""
    return _LINE.findall(text)


def find_files(paths: PathLike | Iterable[PathLike]) -> list[str]:
    """Replace each folder by the files below it in name order, less hidden files, READMEs and licences."""
    files = []
    for path in (os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)):
        if path == STANDARD_STREAM or not os.path.isdir(path):
            if path != STANDARD_STREAM and not os.path.exists(path):
                raise InputError(f"{path}: no such file or folder; check the path")
            files.append(path)
            continue
        below = [
            str(file)
            for file in sorted(Path(path).rglob("*"))
            if file.is_file() and not any(map(_NOT_DATA.match, file.relative_to(path).parts))
        ]
        if not below:
            raise InputError(f"{path}: the folder holds no data files; check the path")
        files += below
    return files


class TextFile:
    """A file, or standard input for "-", read as lines that keep their line ends.

    A byte-order mark decides the encoding; failing that `encoding` does; failing that it is UTF-8. With `comment_mark`,
    lines that begin with it need not be valid UTF-8, as published grammars' credits often are not.
    """

    def __init__(self, path: str, encoding: str | None = None, comment_mark: str | None = None) -> None:
        if encoding is not None:
            try:
                "a".encode(encoding)
            except LookupError:
                raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16") from None
        self.path = path
        self.name = "<stdin>" if path == STANDARD_STREAM else path
        self.encoding = encoding
        self.has_utf8_mark = False
        self._comment_mark = comment_mark

    def lines(self) -> Iterator[str]:
        return self._lines() if self._comment_mark is None else self._checked_lines(self._comment_mark)

    def _checked_lines(self, comment_mark: str) -> Iterator[str]:
        for number, line in enumerate(self._lines(), start=1):
            if not line.lstrip().startswith(comment_mark) and (stray := _UNDECODED.search(line)):
                raise error_at(
                    self.name, number, f"byte 0x{ord(stray[0]) & 0xFF:02x} is not valid utf-8; {_NAME_ENCODING}"
                )
            yield line

    def _lines(self) -> Iterator[str]:
        count = 0
        unfinished = ""
        try:
            for text in self._decoded_blocks():
                text, nul, _ = text.partition("\0")
                lines = split_lines(unfinished + text)
                if lines and len(lines[0]) > MAX_LINE_CHARACTERS:
                    message = f"the line is longer than {MAX_LINE_CHARACTERS:,} characters; break it up"
                    raise error_at(self.name, count + 1, message)
                # A final CR is held back as well: its LF may open the next block.
                unfinished = lines.pop() if lines and lines[-1][-1] != "\n" else ""
                count += len(lines)
                yield from lines
                if nul:
                    message = "a NUL byte: this is not a text file, or it needs --encoding (such as utf-16-le)"
                    raise error_at(self.name, count + 1 + unfinished.endswith("\r"), message)
        except UnicodeError as error:
            cause = str(error)
            if isinstance(error, UnicodeDecodeError):
                cause = f"byte 0x{error.object[error.start]:02x} is not valid {error.encoding}"
            message = f"{cause}; {_NAME_ENCODING}"
            raise error_at(self.name, count + 1 + unfinished.endswith("\r"), message) from None
        if unfinished:
            yield unfinished

    def _decoded_blocks(self) -> Iterator[str]:
        """Yields all the text before an undecodable byte, so that the error can name its line."""
        from_pipe = self.path == STANDARD_STREAM
        stream: Any
        with nullcontext(sys.stdin.buffer) if from_pipe else open(self.path, "rb") as stream:
            block = stream.read(4)
            if len(block) == 4:
                block += stream.read1(_BLOCK_BYTES)
            encoding, mark = self._sniff(block)
            self.has_utf8_mark = mark == codecs.BOM_UTF8
            decoder = codecs.getincrementaldecoder(encoding)(
                "surrogateescape" if self._comment_mark and encoding == "utf-8" else "strict"
            )
            block = block[len(mark) :]
            while True:
                try:
                    yield decoder.decode(block, final=not block)
                except UnicodeDecodeError as error:
                    yield error.object[: error.start].decode(encoding, "replace")
                    error.encoding = encoding
                    raise
                if not block:
                    return
                block = stream.read1(_BLOCK_BYTES)

    def _sniff(self, head: bytes) -> tuple[str, bytes]:
        """The encoding, and the byte-order mark that showed it."""
        if _ARCHIVE.match(head):
            raise InputError(f"{self.name}: this is a compressed file or a workbook; unpack it to plain text")
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if head.startswith(mark):
                return encoding, mark
        if self.encoding is not None:
            return self.encoding, b""
        # Without a mark, UTF-16 shows as zero bytes on one side of its spaces and line ends.
        even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
        if max(even, odd) > max(10 * min(even, odd), len(head[:4096]) // 40, 1):
            return ("utf-16-be" if even > odd else "utf-16-le"), b""
        return "utf-8", b""
