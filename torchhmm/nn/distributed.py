"""The processes of a torch.distributed job. They exchange JSON, bytes and tensors over gloo, and no pickles."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchhmm.storage.errors import InputError

Json = Any
"""What `json` can write and read back. Only the caller knows more."""

# A rank may wait this long for a slow reader of the output. One that dies is noticed at once, by its socket.
PATIENCE = timedelta(days=7)
# For each process group that lacks gloo, a gloo group of the same ranks.
_gloo_twins: "WeakKeyDictionary[dist.ProcessGroup, dist.ProcessGroup]" = WeakKeyDictionary()


class LostRankError(ConnectionError):
    """Another process of the job has stopped."""


class Ranks(NamedTuple):
    """This process's `rank` among `size` processes, and their gloo `group`. By default, one process on its own."""

    rank: int = 0
    size: int = 1
    group: "dist.ProcessGroup | None" = None

    @classmethod
    def of(cls, distributed: bool) -> "Ranks":
        """The ranks of the default process group if `distributed`, and otherwise this process alone."""
        if not distributed:
            return cls()
        if not dist.is_available() or not dist.is_initialized():
            raise InputError("distributed=True needs a process group; call torch.distributed.init_process_group first")
        return cls(rank=dist.get_rank(), size=dist.get_world_size(), group=_gloo_group())

    def gather(self, content: Json) -> list[Json]:
        """Every rank's content, by way of JSON."""
        if self.size == 1:
            return [content]
        message = bytes_as_tensor(json.dumps(content).encode())
        return [json.loads(received.numpy().tobytes()) for received in self.gather_rows(message)]

    def gather_rows(self, rows: Tensor) -> list[Tensor]:
        """Every rank's `rows` [n, ...], on the CPU. Only n may differ."""
        if self.size == 1:
            return [rows.cpu()]
        sizes = torch.zeros(self.size, dtype=torch.int64)
        sizes[self.rank] = len(rows)
        with watching_ranks():
            dist.all_reduce(sizes, group=self.group)
            gathered = [torch.empty(size, *rows.shape[1:], dtype=rows.dtype) for size in sizes.tolist()]
            gathered[self.rank].copy_(rows)
            for rank, rows_of_rank in enumerate(gathered):
                dist.broadcast(rows_of_rank, rank, self.group)
        return gathered

    def add_up(self, tensors: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
        """Each named tensor's sum over all ranks, on `device`. A rank that had no data gives no tensors."""
        if self.size == 1:
            return dict(tensors)
        layouts = {name: [tensor.shape, str(tensor.dtype).removeprefix("torch.")] for name, tensor in tensors.items()}
        fullest_layouts = max(self.gather(layouts), key=len)
        totals = {}
        for name, (shape, dtype) in fullest_layouts.items():
            total = torch.zeros(shape, dtype=getattr(torch, dtype))
            if name in tensors:
                total.copy_(tensors[name])
            with watching_ranks():
                dist.all_reduce(total.view(torch.uint8) if dtype == "bool" else total, group=self.group)
            # MPS has no float64, so such sums stay on the CPU, where they were made.
            totals[name] = total if dtype == "float64" and device.type == "mps" else total.to(device)
        return totals

    def broadcast(self, tensors: Mapping[str, Tensor], source: int, device: torch.device) -> dict[str, Tensor]:
        """The tensors of rank `source`, whose shapes the others need not know."""
        return self.add_up(tensors if self.rank == source else {}, device)


def _gloo_group() -> "dist.ProcessGroup":
    """The default process group if it has gloo, and otherwise a twin of it that does."""
    world = dist.group.WORLD
    assert world is not None
    if "gloo" in dist.get_backend():
        return world
    if world not in _gloo_twins:
        _gloo_twins[world] = dist.new_group(backend="gloo", timeout=PATIENCE)
    return _gloo_twins[world]


def bytes_as_tensor(content: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(bytearray(content), np.uint8))


@contextmanager
def watching_ranks() -> Iterator[None]:
    """Turns the failure of an exchange into `LostRankError`."""
    try:
        yield
    except RuntimeError as error:
        raise LostRankError("another rank has stopped") from error
