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

# A rank may wait this long for a slow reader of the output. One that dies is noticed at once, by its socket.
PATIENCE = timedelta(days=7)
_gloo_twins: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class LostRankError(ConnectionError):
    """Another process of the job has stopped."""


class Ranks(NamedTuple):
    """By default, one process on its own."""

    rank: int = 0
    size: int = 1
    group: Any = None

    @classmethod
    def of(cls, distributed: bool) -> "Ranks":
        """Those of the default process group, if `distributed`."""
        if not distributed:
            return cls()
        if not dist.is_available() or not dist.is_initialized():
            raise InputError("distributed=True needs a process group; call torch.distributed.init_process_group first")
        group = dist.group.WORLD
        if "gloo" not in dist.get_backend():
            if group not in _gloo_twins:
                _gloo_twins[group] = dist.new_group(backend="gloo", timeout=PATIENCE)
            group = _gloo_twins[group]
        return cls(dist.get_rank(), dist.get_world_size(), group)

    def gather(self, content: Any) -> list[Any]:
        """Every rank's content, by way of JSON."""
        if self.size == 1:
            return [content]
        encoded = self.gather_rows(bytes_as_tensor(json.dumps(content).encode()))
        return [json.loads(own.numpy().tobytes()) for own in encoded]

    def gather_rows(self, rows: Tensor) -> list[Tensor]:
        """Every rank's [n, ...], on the CPU. Only n may differ."""
        if self.size == 1:
            return [rows.cpu()]
        sizes = torch.zeros(self.size, dtype=torch.int64)
        sizes[self.rank] = len(rows)
        with watching_ranks():
            dist.all_reduce(sizes, group=self.group)
            gathered = [torch.empty(size, *rows.shape[1:], dtype=rows.dtype) for size in sizes.tolist()]
            gathered[self.rank].copy_(rows)
            for rank, own in enumerate(gathered):
                dist.broadcast(own, rank, self.group)
        return gathered

    def add_up(self, tensors: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
        """The sums over all ranks, on `device`. A rank that had no data gives no tensors."""
        if self.size == 1:
            return dict(tensors)
        kinds = {name: [tensor.shape, str(tensor.dtype).removeprefix("torch.")] for name, tensor in tensors.items()}
        totals = {}
        for name, (shape, dtype) in max(self.gather(kinds), key=len).items():
            total = torch.zeros(shape, dtype=getattr(torch, dtype))
            if name in tensors:
                total.copy_(tensors[name])
            with watching_ranks():
                dist.all_reduce(total.view(torch.uint8) if dtype == "bool" else total, group=self.group)
            # MPS has no float64, so such sums stay on the CPU, where they were made.
            totals[name] = total if dtype == "float64" and device.type == "mps" else total.to(device)
        return totals

    def broadcast(self, tensors: Mapping[str, Tensor], source: int, device: torch.device) -> dict[str, Tensor]:
        """The tensors of one rank, whose shapes the others need not know."""
        return self.add_up(tensors if self.rank == source else {}, device)


def bytes_as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(bytearray(data), np.uint8))


@contextmanager
def watching_ranks() -> Iterator[None]:
    """Turns the failure of an exchange into `LostRankError`."""
    try:
        yield
    except RuntimeError as error:
        raise LostRankError("another rank has stopped") from error
