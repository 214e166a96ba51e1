"""The one loop behind `tag`, `parse` and `diacritize`.

A thread cuts the input into blocks and sends them to the device, the caller's thread answers them, and a third writes
the answers in order. Under torchrun, each of N ranks reads the whole input and answers every Nth block. Rank 0 leads:
the others send it their answers, and it alone writes.

The cuts depend on the text alone. So a resumed run, and each rank, has the very blocks of an unbroken run in one
process.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from typing import NamedTuple

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, Block, TextFile
from torchhmm.storage.writing import is_stream
from torchhmm.streaming.batches import is_out_of_memory
from torchhmm.streaming.description import Description, check_ranks_agree, describe_run
from torchhmm.streaming.heap import release_free_memory
from torchhmm.streaming.journal import AFRESH, Mark
from torchhmm.streaming.output import Output
from torchhmm.streaming.ranks import receive_answer, send_answer, send_error
from torchhmm.streaming.recovery import answer_block
from torchhmm.streaming.threads import Behind, ahead
from torchhmm.streaming.work import BAD_RECORDS, PIPE_AMONG_RANKS, Answer, Converter, Job, Settings, Tally, Work

RESUMABLE = "--resume goes on from here"
"""Added as a note to whatever stops a run that has finished some of its work."""

_BLOCKS_BETWEEN_RELEASES = 16
_WAITING_WRITES_PER_RANK = 2

Report = Callable[[int, Tally], None]
"""Told after each block how many bytes of the input, as it is stored, are done, and the counts so far."""


class Run(NamedTuple):
    """What a run reads and writes, and how it deals with failure."""

    paths: list[str]
    output: str
    encoding: str | None = None
    resume: bool = False
    """Whether to go on with a run to this output that was broken off."""
    keep_going: bool = False
    """Whether to pass bad records through and count them, rather than stop at the first."""
    convert: Converter | None = None
    """What the job's JSON Lines go through at the end. The output must then be an uncompressed file."""


class _Piece(NamedTuple):
    """A block and its place in the run. The sizes and the checksum cover all the input up to the block's end."""

    number: int
    """Counted from 0, through all the files."""
    work: Work
    block: Block
    bytes_read: int
    stored_bytes_read: int
    """The same before unpacking and decoding, as far as reading has come."""
    checksum: int


def drive(job: Job, run: Run, settings: Settings, ranks: Ranks, report: Report = lambda *_: None) -> Tally:
    """Answer every block of the input. Only rank 0 writes, reports, raises errors in the input, and returns counts."""
    is_shared = ranks.size > 1
    if is_shared and any(map(is_stream, run.paths)):
        raise InputError(PIPE_AMONG_RANKS)
    # Describing a run reads its models, which one process that writes to a stream can do without.
    needs_description = is_shared or not is_stream(run.output)
    description = describe_run(run.paths, settings, job.block_bytes) if needs_description else {}
    if is_shared:
        check_ranks_agree(description, run.paths, ranks)
    if ranks.rank == 0:
        tally = _lead(job, run, description, ranks, report)
    else:
        _help_leader(job, run, ranks)
        tally = Tally()
    # A rank that left early would have torchrun stop rank 0 before it has written, or said what is wrong.
    ranks.gather(None)
    return tally


def _lead(job: Job, run: Run, description: Description, ranks: Ranks, report: Report) -> Tally:
    """Rank 0's part: open the output, fill it, and finish it or leave it ready to be resumed."""
    output = Output(run.output, description, run.resume, run.convert)
    try:
        if output.start.tally.counts[BAD_RECORDS] and not run.keep_going:
            raise InputError(f"{run.output}: cannot resume without --keep-going, which has passed records; {AFRESH}")
        ranks.gather(output.start.blocks)  # tells the other ranks where to begin
        _fill(output, job, run, ranks, report)
        output.finish()
    except BaseException as error:
        if isinstance(error, OSError) and error.errno and error.filename is None and run.output != STANDARD_STREAM:
            error.filename = run.output
        can_resume = output.abandon()
        if can_resume and not isinstance(error, InputError):
            error.add_note(RESUMABLE)
        raise
    return output.tally


def _fill(output: Output, job: Job, run: Run, ranks: Ranks, report: Report) -> None:
    """Answer rank 0's blocks, and write them and the other ranks' in order."""

    def write(piece: _Piece, answer: Answer | None) -> None:
        output.write(_answer_from_helper(piece, ranks) if answer is None else answer, piece.checksum)
        report(piece.stored_bytes_read, output.tally)

    remaining = _after_mark(_pieces(job, run), output.start, run.output)
    prepared = (_preloaded(piece) if _is_mine(piece, ranks) else piece for piece in remaining)
    writer = Behind(_WAITING_WRITES_PER_RANK * ranks.size)
    try:
        with closing(ahead(prepared)) as pieces:
            for piece in pieces:
                answer = _answer(piece, run) if _is_mine(piece, ranks) else None
                # The input's bytes need not be kept while the answer waits to be written.
                emptied = piece._replace(block=piece.block._replace(data=b""))
                writer.submit(partial(write, emptied, answer))
    except (InputError, OSError):
        # What came before is still written, and an earlier error on another rank comes first.
        writer.finish()
        raise
    writer.finish()


def _help_leader(job: Job, run: Run, ranks: Ranks) -> None:
    """The part of every other rank: answer its blocks, and send rank 0 the answers or the first error."""
    blocks_done = ranks.gather(None)[0]
    my_pieces = (piece for piece in _pieces(job, run) if piece.number >= blocks_done and _is_mine(piece, ranks))
    sender = Behind()
    try:
        for piece in ahead(map(_preloaded, my_pieces)):
            answer = _answer(piece, run)
            sender.submit(partial(send_answer, ranks, bytes(answer.data), answer.tally, piece.checksum))
    except InputError as error:
        sender.submit(partial(send_error, ranks, str(error)))
    sender.finish()


def _pieces(job: Job, run: Run) -> Iterator[_Piece]:
    """Every block of every input file."""
    number = 0
    bytes_read = 0
    stored_bytes_of_earlier_files = 0
    checksum = 0
    for index, path in enumerate(run.paths):
        is_last = index == len(run.paths) - 1
        work = job.open(TextFile(path, run.encoding, is_live=is_stream(run.output)), is_last)
        if run.convert is not None:
            work = work._replace(passes_as_json=True)
        for block in work.file.blocks(job.block_bytes, work.cuts):
            bytes_read += len(block.data)
            checksum = zlib.crc32(block.data, checksum)
            yield _Piece(
                number=number,
                work=work,
                block=block,
                bytes_read=bytes_read,
                stored_bytes_read=stored_bytes_of_earlier_files + work.file.decoder.bytes_read,
                checksum=checksum,
            )
            number += 1
            if number % _BLOCKS_BETWEEN_RELEASES == 0:
                release_free_memory()
        stored_bytes_of_earlier_files += work.file.decoder.bytes_read


def _after_mark(pieces: Iterator[_Piece], mark: Mark, output_path: str) -> Iterator[_Piece]:
    """Skip the pieces that an earlier run has written, and check that they are the same as then."""
    if mark.blocks > 0:
        last_done = next(islice(pieces, mark.blocks - 1, None), None)
        if last_done is None or last_done.checksum != mark.input_checksum:
            raise InputError(f"{output_path}: cannot resume, since the input changed; {AFRESH}")
        del last_done  # whose block would otherwise be kept for the whole run
    yield from pieces


def _is_mine(piece: _Piece, ranks: Ranks) -> bool:
    return piece.number % ranks.size == ranks.rank


def _preloaded(piece: _Piece) -> _Piece:
    """The piece with its block sent to the device, if its work does that and the device has room."""
    work = piece.work
    if work.preload is None:
        return piece
    try:
        answer_preloaded = work.preload(piece.block)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return piece  # which is then sent in its turn, in parts if need be
    return piece._replace(work=work._replace(answer=answer_preloaded))


def _answer(piece: _Piece, run: Run) -> Answer:
    return answer_block(piece.work, piece.block, piece.bytes_read, run.keep_going)


def _answer_from_helper(piece: _Piece, ranks: Ranks) -> Answer:
    rank = piece.number % ranks.size
    received = receive_answer(ranks, rank)
    if received.input_checksum != piece.checksum:
        raise InputError(f"{piece.block.name}: ranks 0 and {rank} read different text; give every machine the same")
    return received.answer
