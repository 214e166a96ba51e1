"""Answers a block that holds a bad record, or is too much for the device, in ever smaller parts."""

import json
from collections import Counter

from torchhmm.storage.errors import LineError, error_at
from torchhmm.storage.text import Block
from torchhmm.streaming.batches import is_out_of_memory
from torchhmm.streaming.work import BAD_RECORDS, Answer, Tally, Work


def answer_block(work: Work, block: Block, bytes_read: int, keep_going: bool) -> Answer:
    """With `keep_going`, a single record that cannot be answered is counted and passed through to the output."""
    problem = None
    try:
        return work.answer(block, bytes_read)
    except LineError as error:
        if not keep_going:
            raise
        problem = str(error)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    # Only here, outside the handlers, has the traceback let go of the tensors.
    if halves := work.cuts.halves(block, is_broken=problem is not None):
        first, second = (answer_block(work, half, bytes_read, keep_going) for half in halves)
        return first.then(second)
    if problem is None:
        too_large = error_at(block.name, block.line, "out of memory on this record alone; break it up")
        if not keep_going:
            raise too_large
        problem = str(too_large)
    tally = Tally(counts=Counter([BAD_RECORDS]), examples={BAD_RECORDS: problem})
    return Answer(data=_passed_through(work, block, problem), tally=tally)


def _passed_through(work: Work, block: Block, problem: str) -> bytes:
    if work.passes_as_json:
        fields = {"problem": problem, "record": block.data.decode("utf-8", "backslashreplace")}
        return json.dumps(fields).encode() + b"\n"
    return block.data if block.data.endswith((b"\n", b"\r")) else block.data + b"\n"
