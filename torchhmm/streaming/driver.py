"""The one loop behind `tag`, `parse` and `diacritize`.

A thread cuts the input into blocks and sends them to the device, the caller's thread answers them, and a third writes
the answers in order.
The cuts depend on the text alone. So a resumed run, and each of N ranks that takes every Nth block, has the very
blocks of an unbroken run in one process.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, Block, TextFile
from torchhmm.storage.writing import is_stream
from torchhmm.streaming.batches import is_out_of_memory
from torchhmm.streaming.heap import release_free_memory
from torchhmm.streaming.journal import AFRESH, difference
from torchhmm.streaming.output import Output
from torchhmm.streaming.ranks import receive_from, send_to_leader
from torchhmm.streaming.recovery import answer_block
from torchhmm.streaming.threads import Behind, ahead
from torchhmm.streaming.work import BAD_RECORDS, PIPE_AMONG_RANKS, Answer, Job, Settings, Tally, Work
from torchhmm.version import __version__

RESUMABLE = "--resume goes on from here"
"""Added as a note to whatever stops a run that has finished some of its work."""

_BLOCKS_BETWEEN_RELEASES = 16

Report = Callable[[int, Tally], None]
"""Told how many bytes of the input, as it is stored, are done."""


class Run(NamedTuple):
    paths: list[str]
    output: str
    encoding: str | None = None
    resume: bool = False
    keep_going: bool = False


class _Piece(NamedTuple):
    number: int
    work: Work
    block: Block
    bytes_read: int
    stored_bytes_read: int
    checksum: int
    """Of all the input so far."""


def drive(job: Job, run: Run, settings: Settings, ranks: Ranks, report: Report = lambda *_: None) -> Tally:
    """Only rank 0 writes, reports, raises errors in the input, and returns the counts."""
    if ranks.size > 1 and any(map(is_stream, run.paths)):
        raise InputError(PIPE_AMONG_RANKS)
    described = (
        json.loads(json.dumps(_describe(job, run, settings))) if ranks.size > 1 or not is_stream(run.output) else {}
    )
    if ranks.size > 1:
        # Each machine may have a copy of the input, with its own path and times.
        own = described | {"the input": [size for _, size, _ in described["the input"]]}
        for rank, other in enumerate(gathered := ranks.gather(own)):
            if other != gathered[0]:
                raise InputError(f"{difference(other, gathered[0])} is not the same for ranks 0 and {rank}")
    if ranks.rank > 0:
        _help(job, run, ranks)
        return Tally()
    output = Output(run.output, described, run.resume)
    try:
        if output.start.tally.counts[BAD_RECORDS] and not run.keep_going:
            raise InputError(f"{run.output}: cannot resume without --keep-going, which has passed records; {AFRESH}")
        _lead(job, run, ranks, output, report)
        output.finish()
    except BaseException as error:
        if isinstance(error, OSError) and error.errno and error.filename is None and run.output != STANDARD_STREAM:
            error.filename = run.output
        if output.abandon() and not isinstance(error, InputError):
            error.add_note(RESUMABLE)
        raise
    ranks.gather(None)
    return output.tally


def _describe(job: Job, run: Run, settings: Settings) -> dict[str, Any]:
    def stamp(path: str) -> list[Any]:
        status = None if is_stream(path) else os.stat(path)
        return [status and os.path.realpath(path), status and status.st_size, status and status.st_mtime_ns]

    def digest(path: str) -> str | None:
        if is_stream(path):
            return None
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return {
        "torchhmm's version": [__version__, job.block_bytes],
        "the command": settings.command,
        "the input": list(map(stamp, run.paths)),
        "the model": list(map(digest, settings.models)),
        **{f"--{name.replace('_', '-')}": value for name, value in settings.options.items()},
    }


def _pieces(job: Job, run: Run) -> Iterator[_Piece]:
    number = bytes_read = stored = checksum = 0
    for index, path in enumerate(run.paths):
        work = job.open(TextFile(path, run.encoding, is_live=is_stream(run.output)), index == len(run.paths) - 1)
        for block in work.file.blocks(job.block_bytes, work.cuts):
            bytes_read, checksum = bytes_read + len(block.data), zlib.crc32(block.data, checksum)
            yield _Piece(number, work, block, bytes_read, stored + work.file.decoder.bytes_read, checksum)
            number += 1
            if number % _BLOCKS_BETWEEN_RELEASES == 0:
                release_free_memory()
        stored += work.file.decoder.bytes_read


def _preloaded(piece: _Piece) -> _Piece:
    work = piece.work
    if work.preload is None:
        return piece
    try:
        return piece._replace(work=work._replace(answer=work.preload(piece.block)))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return piece  # which is then sent in its turn, in parts if need be


def _lead(job: Job, run: Run, ranks: Ranks, output: Output, report: Report) -> None:
    def write(piece: _Piece, answer: Answer | None) -> None:
        output.write(answer or _received(ranks, piece), piece.checksum)
        report(piece.stored_bytes_read, output.tally)

    def is_to_answer(piece: _Piece) -> bool:
        return piece.number >= start.blocks and piece.number % ranks.size == 0

    start, seen = output.start, 0
    prepared = (_preloaded(piece) if is_to_answer(piece) else piece for piece in _pieces(job, run))
    changed = InputError(f"{run.output}: cannot resume, since the input changed; {AFRESH}")
    ranks.gather(start.blocks)
    writer = Behind(2 * ranks.size)
    try:
        with closing(ahead(prepared)) as pieces:
            for seen, piece in enumerate(pieces, 1):
                if seen == start.blocks and piece.checksum != start.input_checksum:
                    raise changed
                if seen > start.blocks:
                    answer = None
                    if is_to_answer(piece):
                        answer = answer_block(piece.work, piece.block, piece.bytes_read, run.keep_going)
                    writer.submit(partial(write, piece._replace(block=piece.block._replace(data=b"")), answer))
    except (InputError, OSError):
        # What came before is still written, and an earlier error on another rank comes first.
        writer.finish()
        raise
    writer.finish()
    if seen < start.blocks:
        raise changed


def _help(job: Job, run: Run, ranks: Ranks) -> None:
    def send(header: dict[str, Any], data: bytes = b"") -> None:
        send_to_leader(ranks, json.dumps(header).encode())
        send_to_leader(ranks, data)

    first, sender = ranks.gather(None)[0], Behind()
    own = (piece for piece in _pieces(job, run) if piece.number >= first and piece.number % ranks.size == ranks.rank)
    try:
        for piece in ahead(map(_preloaded, own)):
            data, tally = answer_block(piece.work, piece.block, piece.bytes_read, run.keep_going)
            sender.submit(partial(send, {"checksum": piece.checksum, "tally": tally.to_json()}, bytes(data)))
    except InputError as error:
        sender.submit(partial(send, {"error": str(error)}))
    sender.finish()
    # Leaving early would have torchrun stop rank 0 before it has written, or said what is wrong.
    ranks.gather(None)


def _received(ranks: Ranks, piece: _Piece) -> Answer:
    rank = piece.number % ranks.size
    header, data = json.loads(receive_from(ranks, rank)), receive_from(ranks, rank)
    if "error" in header:
        raise InputError(header["error"])
    if header["checksum"] != piece.checksum:
        raise InputError(f"{piece.block.name}: ranks 0 and {rank} read different text; give every machine the same")
    return Answer(data, Tally.from_json(header["tally"]))
