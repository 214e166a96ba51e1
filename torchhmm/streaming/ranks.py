"""Joining the processes that torchrun has started, and sending their answers to rank 0."""

import time

import torch
import torch.distributed as dist

from torchhmm.nn.distributed import PATIENCE, Ranks, bytes_as_tensor, watching_ranks

_POLL_SECONDS = 0.005


def join_ranks() -> Ranks:
    """The processes that torchrun has started."""
    if not dist.is_initialized():
        store, rank, size = next(dist.rendezvous("env://"))
        # torchrun's store outlives a restart, and would hand out the addresses of the ranks that died.
        store = dist.PrefixStore(f"torchhmm/{_attempt(store, rank, size)}", store)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=PATIENCE)
    return Ranks.of(True)


def send_to_leader(ranks: Ranks, data: bytes) -> None:
    with watching_ranks():
        dist.send(torch.tensor([len(data)]), 0, ranks.group)
        if data:
            dist.send(bytes_as_tensor(data), 0, ranks.group)


def receive_from(ranks: Ranks, rank: int) -> bytes:
    size = torch.tensor([0])
    with watching_ranks():
        dist.recv(size, rank, ranks.group)
        data = torch.empty(int(size), dtype=torch.uint8)
        if len(data):
            dist.recv(data, rank, ranks.group)
    return data.numpy().tobytes()


def _attempt(store: "dist.Store", rank: int, size: int) -> int:
    """A number that this start's ranks share, and no earlier start's had. Machines count restarts differently."""
    if rank == 0:
        attempt = store.add("torchhmm/attempts", 1)
        answered = [0] * size
        # A dead rank's ticket may be answered too, so only those who confirm this attempt count.
        while store.add(f"torchhmm/confirmed/{attempt}", 0) < size - 1:
            for other in range(1, size):
                if (ticket := store.add(f"torchhmm/tickets/{other}", 0)) > answered[other]:
                    store.set(f"torchhmm/answers/{other}/{ticket}", str(attempt))
                    answered[other] = ticket
            time.sleep(_POLL_SECONDS)
        return attempt
    ticket = store.add(f"torchhmm/tickets/{rank}", 1)
    attempt = int(store.get(f"torchhmm/answers/{rank}/{ticket}"))
    store.add(f"torchhmm/confirmed/{attempt}", 1)
    return attempt
