"""Finding text files, and cutting them into lines or into blocks of whole records."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchhmm.storage.decoding import NAME_ENCODING, Decoder, UnreadableError
from torchhmm.storage.decoding import STANDARD_STREAM as STANDARD_STREAM
from torchhmm.storage.errors import InputError, error_at

PathLike = str | os.PathLike[str]
RecordEnd = Callable[[bytearray | bytes, int], int | None]
"""Given text that begins with a record, the first place after `start` at which a record is known to end."""

MAX_LINE_BYTES = 16_000_000
MAX_RECORD_BYTES = 64_000_000

# A final CR is not yet a line end: its LF may be still to come.
LINE_END = re.compile(rb"\r?\n|\r(?=[^\n])")

_BLOCK_BYTES = 1 << 18
_MANY_BYTES = 1 << 18
_SAMPLE_LINES, _SAMPLE_BYTES = 200, 1 << 16
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_NOT_DATA = re.compile(r"\.|(readme|licen[cs]e|copying|changelog|contributing)(\.\w+)?$", re.IGNORECASE)
# str.splitlines would also cut at U+2028, U+0085 and form feeds, which may stand inside a token.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def split_lines(text: str) -> list[str]:
    """The lines of a text, each with its LF, CRLF or CR."""
    return _LINE.findall(text)


def suffix_of(path: str) -> str:
    """In lower case, and ignoring that of any compression."""
    return Path(_COMPRESSED.sub("", path)).suffix.lower()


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


def line_end(data: bytearray | bytes, start: int) -> int | None:
    """The `RecordEnd` of formats with a record on each line."""
    return found.end() if (found := LINE_END.search(data, start)) else None


def blank_line_end(padding: bytes = b"") -> RecordEnd:
    """That of formats with a blank line after each record. A blank line may hold `padding` beside white space."""
    blank = re.compile(rb"(?:\n|\r\n|\r(?!\n))[ \t%b]*+(?:%b)" % (padding, LINE_END.pattern))
    return lambda data, start: found.end() if (found := blank.search(data, start)) else None


def _count_lines(data: bytearray | bytes) -> int:
    if len(data) < _MANY_BYTES:
        return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0)
    # NumPy counts ten times as fast, in pieces that fit the cache. `--help` should not wait for it to load.
    import numpy as np

    whole = np.frombuffer(data, np.uint8)
    has_crs = b"\r" in data
    lines = 0
    for first in range(0, len(whole), _MANY_BYTES):
        piece = whole[first : first + _MANY_BYTES + 1]
        is_lf = piece == ord("\n")
        lines += int(np.count_nonzero(is_lf[:_MANY_BYTES]))
        if has_crs:
            is_cr = piece == ord("\r")
            lines += int(np.count_nonzero(is_cr[:_MANY_BYTES]) - np.count_nonzero(is_cr[:-1] & is_lf[1:]))
    return lines


class Block(NamedTuple):
    """Whole records of a file, in what should be UTF-8."""

    name: str
    data: bytes
    line: int
    """The number of its first line."""
    offset: int
    """How many characters come before it, if the reader was asked to count them."""

    def text(self, comment_mark: str | None = None) -> str:
        """Lines that begin with `comment_mark` need not be valid UTF-8, as grammars' credits often are not."""
        if (nul := self.data.find(0)) >= 0:
            raise self._error(nul, "a NUL byte: this is not a text file, or it needs --encoding (such as utf-16-le)")
        try:
            return self.data.decode()
        except UnicodeDecodeError as error:
            stray = error.start
        if comment_mark is not None:
            lines = enumerate(self.data.splitlines(keepends=True), self.line)
            return "".join(
                line.decode("utf-8", "surrogateescape")
                if line.lstrip().startswith(comment_mark.encode())
                else self._replace(data=line, line=number).text()
                for number, line in lines
            )
        raise self._error(stray, f"byte 0x{self.data[stray]:02x} is not valid utf-8; {NAME_ENCODING}")

    def check(self) -> None:
        """Raises what `text` would."""
        if 0 in self.data or not self.data.isascii():
            self.text()

    def lines(self) -> list[str]:
        return split_lines(self.text())

    def after(self, size: int, counts_characters: bool = True) -> "Block":
        """What is left without the first `size` bytes."""
        head = self.data[:size]
        characters = counts_characters and len(head if head.isascii() else head.translate(None, _CONTINUATION_BYTES))
        return Block(self.name, self.data[size:], self.line + _count_lines(head), self.offset + characters)

    def _error(self, place: int, message: str) -> InputError:
        return error_at(self.name, self.line + _count_lines(self.data[:place]), message)


class Cuts(NamedTuple):
    """Where a format's text may be cut."""

    record_end: RecordEnd = line_end
    counts_characters: bool = False
    seems_whole: Callable[[bytes | bytearray], bool] | None = None
    """Whether whole lines, after which a pipe has paused, may be answered although no record is known to end."""
    likely_end: RecordEnd | None = None
    """For a broken record, which may have swallowed those after it."""

    def halves(self, block: Block, is_broken: bool) -> tuple[Block, Block] | None:
        """None if it is one record."""
        for find in filter(None, (self.record_end, self.likely_end if is_broken else None)):
            for start in (len(block.data) >> shift for shift in range(1, len(block.data).bit_length() + 1)):
                if (end := find(block.data, start)) and end < len(block.data):
                    return block._replace(data=block.data[:end]), block.after(end, self.counts_characters)
        return None


BY_LINE = Cuts()


class TextFile:
    """A file, or standard input for "-", to be read once."""

    def __init__(
        self, path: str, encoding: str | None = None, comment_mark: str | None = None, is_live: bool = False
    ) -> None:
        self.decoder = Decoder(path, encoding, is_live)
        self.path, self.name, self._comment_mark = path, self.decoder.name, comment_mark
        self._chunks, self._waiting = self.decoder.chunks(), bytearray()
        self._place = Block(self.name, b"", 1, 0)
        self._open_line = 0
        """How many of the waiting bytes follow the last line end."""
        self._is_paused = self._is_over = False
        self._failure: str | None = None

    def sample(self) -> list[str]:
        """The first lines, without using them up. Of a pipe that has paused, only those that have come."""
        while not self._is_over and not self._has_sample():
            self._read()
        whole = (
            self._waiting
            if self._is_over and not self._failure
            else self._waiting[: len(self._waiting) - self._open_line]
        )
        head = whole[: line_end(whole, _SAMPLE_BYTES)]
        return split_lines(head.decode("utf-8", "replace"))[:_SAMPLE_LINES]

    def lines(self) -> Iterator[str]:
        """Each with its line end."""
        for block in self.blocks(_BLOCK_BYTES):
            yield from split_lines(block.text(self._comment_mark))

    def blocks(self, size: int = _BLOCK_BYTES, cuts: Cuts = BY_LINE) -> Iterator[Block]:
        """Each runs to the first record end past `size` bytes, so the cuts depend on the text alone; or to a pause."""
        waiting, wanted = self._waiting, size
        while not self._is_over or len(waiting) > size:
            end = None
            if len(waiting) > wanted or self._is_over:
                # Searching again only when there is twice as much keeps a long record's cost linear.
                end, wanted = cuts.record_end(waiting, size), min(2 * len(waiting), MAX_RECORD_BYTES)
            if end is None and len(waiting) > MAX_RECORD_BYTES:
                message = (
                    f"the sentence that starts here runs past {MAX_RECORD_BYTES:,} bytes; check --format, or end it"
                )
                raise error_at(self.name, self._place.line, message)
            if end is None and self._is_paused:
                end = self._end_at_pause(cuts)
            if end:
                wanted = size
                yield self._take(end, cuts.counts_characters)
            elif self._is_over:
                break
            else:
                self._read()
        if self._failure is not None:
            raise error_at(self.name, self._place.line + _count_lines(waiting), self._failure)
        if waiting:
            yield self._take(len(waiting), cuts.counts_characters)

    def _has_sample(self) -> bool:
        whole = len(self._waiting) - self._open_line
        if self._is_paused:
            return any(line.strip() and not line.startswith(b"#") for line in self._waiting[:whole].splitlines()) or (
                self.decoder.is_typed and whole > 0
            )
        return whole > _SAMPLE_BYTES + 1

    def _end_at_pause(self, cuts: Cuts) -> int:
        if cuts.seems_whole and not self._open_line and (self.decoder.is_typed or cuts.seems_whole(self._waiting)):
            return len(self._waiting)
        end = 0
        while following := cuts.record_end(self._waiting, end):
            end = following
        return end

    def _take(self, end: int, counts_characters: bool) -> Block:
        with memoryview(self._waiting) as view:
            block = self._place._replace(data=bytes(view[:end]))
        del self._waiting[:end]
        self._place = block.after(end, counts_characters)
        return block

    def _read(self) -> None:
        try:
            chunk = next(self._chunks, None)
        except UnreadableError as error:
            chunk, self._failure = None, str(error)
        self._is_over, self._is_paused = chunk is None, chunk == b""
        if chunk:
            last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            is_long = self._open_line + len(chunk) > MAX_LINE_BYTES
            if is_long and self._open_line + len(re.split(rb"[\r\n]", chunk, maxsplit=1)[0]) > MAX_LINE_BYTES:
                self._is_over, self._failure = True, f"the line is longer than {MAX_LINE_BYTES:,} bytes; break it up"
                return
            self._open_line = len(chunk) - 1 - last + (self._open_line if last < 0 else 0)
            self._waiting += chunk
