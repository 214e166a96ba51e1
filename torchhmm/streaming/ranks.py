"""Joining the processes that torchrun has started, and sending their answers to rank 0."""

import json
import time
from typing import NamedTuple, TypedDict

import torch
import torch.distributed as dist

from torchhmm.nn.distributed import PATIENCE, Ranks, bytes_as_tensor, watching_ranks
from torchhmm.storage.errors import InputError
from torchhmm.streaming.work import Answer, Tally, TallyJson

_LEADER = 0
_POLL_SECONDS = 0.005


class _Header(TypedDict, total=False):
    """The JSON with which a message to rank 0 begins: an answer's checksum and tally, or else an error."""

    checksum: int
    tally: TallyJson
    error: str


class Received(NamedTuple):
    """Another rank's answer for a block."""

    answer: Answer
    input_checksum: int
    """The CRC-32 of the input as that rank has read it, up to the block's end."""


def join_ranks() -> Ranks:
    """Form a process group of the processes that torchrun has started, unless there is one already."""
    if not dist.is_initialized():
        store, rank, size = next(dist.rendezvous("env://"))
        # torchrun's store outlives a restart, and would hand out the addresses of the ranks that died.
        attempt = _announce_attempt(store, size) if rank == _LEADER else _ask_for_attempt(store, rank)
        attempt_store = dist.PrefixStore(f"torchhmm/{attempt}", store)
        dist.init_process_group("gloo", store=attempt_store, rank=rank, world_size=size, timeout=PATIENCE)
    return Ranks.of(distributed=True)


def _announce_attempt(store: "dist.Store", size: int) -> int:
    """Draw a number that no earlier start of the job had, and wait until every other rank has learnt it.

    The count of restarts would not do, since machines count them differently. Each other rank takes a numbered
    ticket, reads the attempt under that ticket, and confirms it.
    """
    attempt = store.add("torchhmm/attempts", 1)
    answered_tickets = [0] * size
    # A dead rank's ticket may be answered too, so only those who confirm this attempt count. Adding 0 reads a counter.
    while store.add(f"torchhmm/confirmed/{attempt}", 0) < size - 1:
        for rank in range(1, size):
            ticket = store.add(f"torchhmm/tickets/{rank}", 0)
            if ticket > answered_tickets[rank]:
                store.set(f"torchhmm/answers/{rank}/{ticket}", str(attempt))
                answered_tickets[rank] = ticket
        time.sleep(_POLL_SECONDS)
    return attempt


def _ask_for_attempt(store: "dist.Store", rank: int) -> int:
    ticket = store.add(f"torchhmm/tickets/{rank}", 1)
    attempt = int(store.get(f"torchhmm/answers/{rank}/{ticket}"))
    store.add(f"torchhmm/confirmed/{attempt}", 1)
    return attempt


def send_answer(ranks: Ranks, data: bytes, tally: Tally, input_checksum: int) -> None:
    """Send rank 0 the answer for this rank's next block."""
    _send_message(ranks, _Header(checksum=input_checksum, tally=tally.to_json()), data)


def send_error(ranks: Ranks, message: str) -> None:
    """Tell rank 0, in place of the next answer, what is wrong with the input."""
    _send_message(ranks, _Header(error=message), b"")


def receive_answer(ranks: Ranks, rank: int) -> Received:
    """On rank 0, wait for another rank's next answer. Raises InputError if that rank has sent an error."""
    header: _Header = json.loads(_receive_bytes(ranks, rank))
    data = _receive_bytes(ranks, rank)
    if "error" in header:
        raise InputError(header["error"])
    answer = Answer(data=data, tally=Tally.from_json(header["tally"]))
    return Received(answer=answer, input_checksum=header["checksum"])


def _send_message(ranks: Ranks, header: _Header, data: bytes) -> None:
    _send_bytes(ranks, json.dumps(header).encode())
    _send_bytes(ranks, data)


def _send_bytes(ranks: Ranks, data: bytes) -> None:
    with watching_ranks():
        dist.send(torch.tensor([len(data)]), _LEADER, ranks.group)
        if data:
            dist.send(bytes_as_tensor(data), _LEADER, ranks.group)


def _receive_bytes(ranks: Ranks, rank: int) -> bytes:
    size = torch.tensor([0])
    with watching_ranks():
        dist.recv(size, rank, ranks.group)
        data = torch.empty(int(size), dtype=torch.uint8)
        if len(data):
            dist.recv(data, rank, ranks.group)
    return data.numpy().tobytes()
