"""What the benchmarks share: a clock that waits for the device, and Markdown tables."""

import gc
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import torch


def timed(function: Callable[[], Any], device: str = "cpu", *, collect: bool = True) -> tuple[float, Any]:
    """Seconds taken, and the result."""

    def wait() -> None:
        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize(device)

    if collect:
        gc.collect()
    wait()
    started = time.perf_counter()
    result = function()
    wait()
    return time.perf_counter() - started, result


def print_machine(device: str) -> None:
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, device {device}; "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )


def print_heading(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
