"""What the benchmarks share: a command line, a clock that waits for the device, and Markdown tables."""

import gc
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import corpora
import torch

IS_QUICK = "--quick" in sys.argv
"""One round, on less data: enough to see that a change has broken nothing, and not a figure to publish."""

Part = Callable[[Path, str], None]
"""Takes the corpus folder and the device, and prints tables."""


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


def run_measured(command: list[Any]) -> tuple[float, int]:
    """A process's seconds, and its peak resident bytes."""
    # A child's peak starts from its parent's size, so a small process stands between.
    launcher = (
        "import os, sys, time; started = time.perf_counter(); "
        "_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0); "
        "print(time.perf_counter() - started, usage.ru_maxrss); sys.exit(bool(status))"
    )
    printed = subprocess.run([sys.executable, "-c", launcher, *map(str, command)], check=True, stdout=subprocess.PIPE)
    seconds, peak = printed.stdout.split()[-2:]
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def run_parts(description: str | None, *parts: Part, quick: Sequence[Part]) -> None:
    """A benchmark's command line. `quick` has the parts that --quick runs."""
    by_name = {part.__name__: part for part in parts}
    parser = corpora.argument_parser(description)
    parser.add_argument("--only", nargs="+", choices=list(by_name))
    parser.add_argument("--quick", action="store_true", help="one round of the main parts, on less data")
    parser.add_argument("--device", default="cpu")
    parser.allow_abbrev = False
    arguments = parser.parse_args()
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, device {arguments.device}; "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )
    chosen = quick if IS_QUICK else parts
    if arguments.only:
        chosen = [by_name[name] for name in arguments.only]
    for part in chosen:
        part(arguments.data, arguments.device)


def print_heading(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
