"""Finding text files, and cutting them into lines or into blocks of whole records."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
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
# From this size NumPy counts the lines, in pieces of this size, which fit the cache.
_MANY_BYTES = 1 << 18
_SAMPLE_LINES = 200
_SAMPLE_BYTES = 1 << 16
# In UTF-8, every byte but these begins a character.
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_NOT_DATA = re.compile(r"\.|(readme|licen[cs]e|copying|changelog|contributing)(\.\w+)?$", re.IGNORECASE)
_DESCRIPTION = re.compile(r"(CONTENTS|AUTHORS|CITATION|MANIFEST|NOTICE)(\.\w+)?|citation\.bib|stats\.xml|eval\.log")
_INDEX_SAMPLE_BYTES = 4096
_INDEX_SAMPLE_LINES = 5
# str.splitlines would also cut at U+2028, U+0085 and form feeds, which may stand inside a token.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def split_lines(text: str) -> list[str]:
    """The lines of a text, each with its LF, CRLF or CR."""
    return _LINE.findall(text)


def suffix_of(path: str) -> str:
    """A file name's suffix in lower case, ignoring that of any compression: ".txt" for "a.TXT.gz"."""
    return Path(_COMPRESSED.sub("", path)).suffix.lower()


def find_files(paths: PathLike | Iterable[PathLike]) -> list[str]:
    """Replace each folder by the files below it in name order, less hidden files and those that describe it."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files = []
    for path in [os.fspath(given) for given in paths]:
        if path != STANDARD_STREAM and os.path.isdir(path):
            files += _data_files_below(path)
        elif path == STANDARD_STREAM or os.path.exists(path):
            files.append(path)
        else:
            raise InputError(f"{path}: no such file or folder; check the path")
    return files


def _data_files_below(folder: str) -> list[str]:
    files = []
    descriptions = []
    for path in sorted(Path(folder).rglob("*")):
        if not path.is_file() or any(map(_NOT_DATA.match, path.relative_to(folder).parts)):
            continue
        if _describes_its_folder(path):
            descriptions.append(str(path.relative_to(folder)))
        else:
            files.append(str(path))
    if not files:
        raise InputError(f"{folder}: the folder holds no data files; check the path")
    if descriptions:
        message = f"{folder}: passed over what only describes the corpus ({', '.join(descriptions)})"
        warnings.warn(f"{message}; to read such a file, name it", stacklevel=1)
    return files


def _describes_its_folder(path: Path) -> bool:
    """Whether a file is a table of contents, a list of credits, or an index whose lines name the files beside it."""
    if _DESCRIPTION.fullmatch(path.name):
        return True
    with path.open("rb") as stream:
        lines = stream.read(_INDEX_SAMPLE_BYTES).splitlines()
    names = [line.split()[0].decode("utf-8", "replace") for line in lines if line.strip()][:_INDEX_SAMPLE_LINES]
    return len(names) > 1 and all(_names_a_file(name, path.parent) for name in names)


def _names_a_file(word: str, folder: Path) -> bool:
    # Rows and files may both be numbered.
    return not word.isdigit() and os.path.isfile(os.path.join(folder, word))


def end_of_match(pattern: re.Pattern[bytes], data: bytearray | bytes, start: int) -> int | None:
    """Where the pattern's first match from `start` ends. With the pattern given, this is a `RecordEnd`."""
    match = pattern.search(data, start)
    return match.end() if match else None


line_end: RecordEnd = partial(end_of_match, LINE_END)
"""The `RecordEnd` of formats with a record on each line."""


def blank_line_end(padding: bytes = b"") -> RecordEnd:
    """The `RecordEnd` of formats with a blank line after each record. That line may hold `padding` and white space."""
    blank_line = re.compile(rb"(?:\n|\r\n|\r(?!\n))[ \t%b]*+(?:%b)" % (padding, LINE_END.pattern))
    return partial(end_of_match, blank_line)


def _count_line_ends(data: bytearray | bytes) -> int:
    has_crs = b"\r" in data
    if len(data) < _MANY_BYTES:
        lone_crs = data.count(b"\r") - data.count(b"\r\n") if has_crs else 0
        return data.count(b"\n") + lone_crs
    # NumPy counts ten times as fast. It is imported here, since `--help` should not wait for it to load.
    import numpy as np

    all_bytes = np.frombuffer(data, np.uint8)
    line_ends = 0
    for first in range(0, len(all_bytes), _MANY_BYTES):
        # One byte more shows whether a CR at the piece's end has an LF.
        piece = all_bytes[first : first + _MANY_BYTES + 1]
        is_lf = piece == ord("\n")
        line_ends += int(np.count_nonzero(is_lf[:_MANY_BYTES]))
        if has_crs:
            is_cr = piece == ord("\r")
            line_ends += int(np.count_nonzero(is_cr[:_MANY_BYTES]) - np.count_nonzero(is_cr[:-1] & is_lf[1:]))
    return line_ends


def _count_characters(data: bytes) -> int:
    return len(data if data.isascii() else data.translate(None, _CONTINUATION_BYTES))


class Block(NamedTuple):
    """Whole records of a file, in what should be UTF-8."""

    name: str
    """The file's name, for messages."""
    data: bytes
    line: int
    """The number of its first line."""
    offset: int
    """How many characters come before it, if the reader was asked to count them."""

    def text(self, comment_mark: str | None = None) -> str:
        """The bytes decoded, or an error that names the line of a NUL or an invalid byte.

        Lines that begin with `comment_mark` need not be valid UTF-8, as grammars' credits often are not.
        """
        nul = self.data.find(0)
        if nul >= 0:
            raise self._error(nul, "a NUL byte: this is not a text file, or it needs --encoding (such as utf-16-le)")
        try:
            return self.data.decode()
        except UnicodeDecodeError as error:
            stray = error.start
        if comment_mark is not None:
            return "".join(self._decode_by_line(comment_mark.encode()))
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
        offset = self.offset + _count_characters(head) if counts_characters else self.offset
        return Block(name=self.name, data=self.data[size:], line=self.line + _count_line_ends(head), offset=offset)

    def _decode_by_line(self, comment_mark: bytes) -> Iterator[str]:
        for number, line in enumerate(self.data.splitlines(keepends=True), self.line):
            if line.lstrip().startswith(comment_mark):
                yield line.decode("utf-8", "surrogateescape")
            else:
                yield self._replace(data=line, line=number).text()

    def _error(self, place: int, message: str) -> InputError:
        return error_at(self.name, self.line + _count_line_ends(self.data[:place]), message)


class Cuts(NamedTuple):
    """Where a format's text may be cut into blocks."""

    record_end: RecordEnd = line_end
    counts_characters: bool = False
    """Whether the format's reader needs `Block.offset`."""
    seems_whole: Callable[[bytes | bytearray], bool] | None = None
    """Whether whole lines, after which a pipe has paused, may be answered although no record is known to end."""
    likely_end: RecordEnd | None = None
    """A guess at the end of a broken record, which may have swallowed those after it."""

    def halves(self, block: Block, is_broken: bool) -> tuple[Block, Block] | None:
        """The block cut in two between records, or None if it is one record."""
        cut = _inner_cut(block.data, self.record_end)
        if cut is None and is_broken and self.likely_end is not None:
            cut = _inner_cut(block.data, self.likely_end)
        if cut is None:
            return None
        return block._replace(data=block.data[:cut]), block.after(cut, self.counts_characters)


BY_LINE = Cuts()


def _inner_cut(data: bytes, record_end: RecordEnd) -> int | None:
    """A record's end before that of the text. It is looked for from the middle, then from a quarter, and so on."""
    start = len(data)
    while start > 0:
        start //= 2
        end = record_end(data, start)
        if end and end < len(data):
            return end
    return None


class TextFile:
    """A file, or standard input for "-", to be read once. `Decoder` and `Block.text` explain the options."""

    def __init__(
        self, path: str, encoding: str | None = None, comment_mark: str | None = None, is_live: bool = False
    ) -> None:
        # A stray byte in a comment says nothing of the rest.
        self.decoder = Decoder(path, encoding, is_live, may_guess=comment_mark is None)
        self.path = path
        self.name = self.decoder.name
        self._comment_mark = comment_mark
        self._chunks = self.decoder.chunks()
        self._waiting = bytearray()
        """What has been read, and not yet given out in a block."""
        self._place = Block(name=self.name, data=b"", line=1, offset=0)
        """An empty block at the place where the waiting bytes begin."""
        self._open_line_bytes = 0
        """How many of the waiting bytes follow the last line end."""
        self._is_paused = False
        self._is_over = False
        self._failure: str | None = None
        """Why the file could not be read to its end. This is raised once the sound blocks have been given out."""

    def sample(self) -> list[str]:
        """The first lines, without using them up. Of a pipe that has paused, only those that have come."""
        while not self._is_over and not self._has_sample():
            self._read_chunk()
        is_complete = self._is_over and not self._failure
        whole_lines = self._waiting if is_complete else self._waiting[: self._whole_line_bytes()]
        head = whole_lines[: line_end(whole_lines, _SAMPLE_BYTES)]
        return split_lines(head.decode("utf-8", "replace"))[:_SAMPLE_LINES]

    def lines(self) -> Iterator[str]:
        """The lines, each with its line end."""
        for block in self.blocks(_BLOCK_BYTES):
            yield from split_lines(block.text(self._comment_mark))

    def blocks(self, size: int = _BLOCK_BYTES, cuts: Cuts = BY_LINE) -> Iterator[Block]:
        """The text in blocks, each of which runs to the first record end past `size` bytes.

        So the cuts depend on the text alone, except that a block also ends where a live pipe pauses.
        """
        waiting = self._waiting
        next_search = size
        while not self._is_over or len(waiting) > size:
            end = None
            if len(waiting) > next_search or self._is_over:
                end = cuts.record_end(waiting, size)
                # Searching again only when there is twice as much keeps a long record's cost linear.
                next_search = min(2 * len(waiting), MAX_RECORD_BYTES)
            if end is None and len(waiting) > MAX_RECORD_BYTES:
                cause = f"the sentence that starts here runs past {MAX_RECORD_BYTES:,} bytes"
                raise error_at(self.name, self._place.line, f"{cause}; check --format, or end it")
            if end is None and self._is_paused:
                end = self._end_at_pause(cuts)
            if end:
                next_search = size
                yield self._take(end, cuts.counts_characters)
            elif self._is_over:
                break
            else:
                self._read_chunk()
        if self._failure is not None:
            raise error_at(self.name, self._place.line + _count_line_ends(waiting), self._failure)
        if waiting:
            yield self._take(len(waiting), cuts.counts_characters)

    def _whole_line_bytes(self) -> int:
        return len(self._waiting) - self._open_line_bytes

    def _has_sample(self) -> bool:
        size = self._whole_line_bytes()
        if not self._is_paused:
            return size > _SAMPLE_BYTES + 1
        if self.decoder.is_typed and size > 0:
            return True
        # Blank lines and comments say too little about the format.
        return any(line.strip() and not line.startswith(b"#") for line in self._waiting[:size].splitlines())

    def _end_at_pause(self, cuts: Cuts) -> int:
        """How many of the waiting bytes can be answered without waiting for more."""
        ends_with_line = self._open_line_bytes == 0
        if cuts.seems_whole and ends_with_line and (self.decoder.is_typed or cuts.seems_whole(self._waiting)):
            return len(self._waiting)
        end = 0
        while next_end := cuts.record_end(self._waiting, end):
            end = next_end
        return end

    def _take(self, end: int, counts_characters: bool) -> Block:
        with memoryview(self._waiting) as view:
            block = self._place._replace(data=bytes(view[:end]))
        del self._waiting[:end]
        self._place = block.after(end, counts_characters)
        return block

    def _read_chunk(self) -> None:
        try:
            chunk = next(self._chunks, None)
        except UnreadableError as error:
            chunk = None
            self._failure = str(error)
        self._is_over = chunk is None
        self._is_paused = chunk == b""
        if not chunk:
            return
        if self._makes_line_too_long(chunk):
            self._is_over = True
            self._failure = f"the line is longer than {MAX_LINE_BYTES:,} bytes; break it up"
            return
        last_line_end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        if last_line_end < 0:
            self._open_line_bytes += len(chunk)
        else:
            self._open_line_bytes = len(chunk) - 1 - last_line_end
        self._waiting += chunk

    def _makes_line_too_long(self, chunk: bytes) -> bool:
        room = MAX_LINE_BYTES - self._open_line_bytes
        if len(chunk) <= room:
            return False
        rest_of_line = re.split(rb"[\r\n]", chunk, maxsplit=1)[0]
        return len(rest_of_line) > room
