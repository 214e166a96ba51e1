"""What `nn.PCFG.decode` and `nn.PCFG.marginals` cost, with 30 nonterminals, 60 preterminals and 16 sentences.

The counts come from the stand-in device, and are not measurements of a GPU.
"""

import os
import sys
import time
import weakref
from functools import partial
from importlib import import_module
from pathlib import Path

import torch
from timing import IS_QUICK, print_heading, print_row, run_parts, timed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchhmm.nn import PCFG

NONTERMINALS, PRETERMINALS, BATCH = 30, 60, 16
WORDS = (20,) if IS_QUICK else (20, 40)
ROUNDS = 1 if IS_QUICK else 3


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by the tensors that operators made. An operator's own scratch space is not seen."""

    def __init__(self):
        super().__init__()
        self.held = self.peak = 0

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        results = operator(*arguments, **(keywords or {}))
        for storage in storages(results) - storages((arguments, keywords)):
            self.held += storage.nbytes()
            weakref.finalize(storage, self.release, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return results

    def release(self, size):
        self.held -= size


def storages(values):
    return {value.untyped_storage() for value in tree_leaves(values) if isinstance(value, torch.Tensor)}


def works(device):
    """(method, words, work), with shared rules and sentences of one length."""
    for words in WORDS:
        torch.manual_seed(0)
        layer = PCFG(NONTERMINALS, PRETERMINALS).to(device)
        terminals = torch.randn(BATCH, words, PRETERMINALS).to(device)
        for method in ("decode", "marginals"):
            yield f"`{method}`", words, partial(getattr(layer, method), terminals)


def counts(_data: Path, _device: str) -> None:
    if not os.environ.get("TORCHHMM_STANDIN"):
        print("counts skipped: set TORCHHMM_STANDIN to the folder of the stand-in device")
        return
    sys.path.append(os.environ["TORCHHMM_STANDIN"])
    standin = import_module("standin")
    print_heading("on the stand-in", "words", "launches", "waits", "touched", "peak memory")
    for method, words, work in works("standin"):
        cost = standin.cost(work)
        with PeakMemory() as memory:
            work()
        sizes = f"{cost.bytes_touched / 1e9:.2f} GB", f"{memory.peak / 1e6:,.0f} MB"
        print_row(method, words, f"{cost.launches:,}", cost.waits, *sizes)


def speed(_data: Path, device: str) -> None:
    print_heading(f"on {device}, best of {ROUNDS}", "words", "elapsed, ms", "process time, ms")
    for method, words, work in works(device):
        elapsed, process = [], []
        for _ in range(ROUNDS):
            started = time.process_time()
            elapsed.append(timed(work, device, collect=False)[0])
            process.append(time.process_time() - started)
        print_row(method, words, f"{1e3 * min(elapsed):,.0f}", f"{1e3 * min(process):,.0f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    # The stand-in must be loaded before the first backward pass, so the counts come first.
    run_parts(__doc__, counts, speed, quick=[counts, speed])
