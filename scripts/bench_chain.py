"""Viterbi, forward-backward and the CRF beside their peers, on real sentence lengths. Needs the `bench` extra."""

import multiprocessing
import random
import re
import sys
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

import chain_peers
import corpora
import torch
from timing import IS_QUICK, print_heading, print_row, run_parts, timed

import torchhmm

# Multiply-adds per position and pair of states that each task needs, whatever a kernel really does.
PRODUCTS = {"viterbi": 1, "forward-backward": 3, "loss": 3, "decode": 1}
SHAPES = [(17, 1), (17, 32), (45, 32)] if IS_QUICK else list(product((17, 45, 256), (1, 32, 512)))
ROUNDS = 1 if IS_QUICK else 9


def make_batch(lengths: list[int], states: int, device: str) -> chain_peers.Batch:
    size, steps = len(lengths), max(lengths)
    scores = (
        2 * torch.randn(size, steps, states),
        torch.randn(states, states).log_softmax(1),
        torch.randn(states).log_softmax(0),
    )
    known = torch.tensor(lengths)
    extras = (torch.arange(steps) < known[:, None], torch.randint(states, (size, steps)))
    return chain_peers.Batch(
        *(tensor.to(device) for tensor in scores), known, *(tensor.to(device) for tensor in extras)
    )


def check_agreement(name: str, task: str, answer, expected) -> None:
    if task in ("viterbi", "decode"):
        # Paths within float32 rounding of each other may swap places.
        assert (answer.cpu() != expected.cpu()).float().mean() < 0.002, f"{name} finds other paths"
    else:
        torch.testing.assert_close(answer, expected, rtol=1e-3, atol=1e-3, check_dtype=False, check_device=False)


def rounds_for(seconds: float) -> int:
    """Slow contestants get fewer."""
    if seconds < 0.1:
        return ROUNDS
    return min(ROUNDS, 3) if seconds < 10 else 1


def race(task: str, contestants: dict, device: str) -> dict[str, list[float]]:
    """Each contestant's seconds per batch in every round; a peer far behind the fastest sits the rounds out."""

    def seconds(name: str, repeats: int) -> float:
        runs = [tasks[task][0] for tasks in contestants[name]] * repeats
        return timed(lambda: [run() is None for run in runs], device, collect=False)[0] / len(runs)

    times, expected = {}, None
    for name, (first, *_) in contestants.items():
        run, answer = first[task]
        taken, result = timed(run, device)
        expected = answer(result) if expected is None else expected
        check_agreement(name, task, answer(result), expected)
        # A first run includes warming up, which matters only when it is short.
        is_slow = taken > 0.5 and name in chain_peers.PEERS
        times[name] = [taken if is_slow else min(seconds(name, 1) for _ in range(3 if taken < 0.05 else 1))]
    best_peer = min(times[name][0] for name in times if name in chain_peers.PEERS)
    close = [name for name in times if name not in chain_peers.PEERS or times[name][0] < 2 * best_peer]
    repeats = {name: max(int(0.03 / (times[name][0] * len(contestants[name]))), 1) for name in close}
    count = rounds_for(best_peer)
    rounds = [{name: seconds(name, repeats[name]) for name in close} for _ in range(count)]
    return times | {name: [lap[name] for lap in rounds] for name in close}


def milliseconds(times: list[float]) -> str:
    value = 1000 * median(times)
    return f"{value:.3g}" if value < 1000 else f"{value:,.0f}"


def speed(data: Path, device: str) -> None:
    lengths = [len(sentence) for sentence in corpora.penn(data)[0] if len(sentence) > 1]
    square = torch.randn(2048, 2048, device=device)
    matmul_rate = 2048**3 / min(timed(partial(torch.mm, square, square), device)[0] for _ in range(8))
    print(f"\nMatrix multiply: {2 * matmul_rate / 1e9:.0f} GFLOP/s in float32")
    rows: dict[str, list[list[str]]] = {task: [] for task in PRODUCTS}
    for states, size in SHAPES:
        print(f"{states} states, batch {size}", file=sys.stderr)
        torch.manual_seed(0)
        chance = random.Random(0)
        batches = [make_batch(chance.sample(lengths, size), states, device) for _ in range({1: 16, 32: 3}.get(size, 1))]
        contestants = {
            backend: [chain_peers.ours(batch, backend) for batch in batches] for backend in ("auto", "torch")
        }
        for name, prepare in chain_peers.PEERS.items():
            try:
                contestants[name] = list(map(prepare, batches))
            except (ImportError, OSError, MemoryError) as error:
                print(f"{name} does not run with {states} states and batch {size}: {error}", file=sys.stderr)
        positions = sum(int(batch.lengths.sum()) for batch in batches) / len(batches)
        for task in PRODUCTS:
            times = race(task, {name: tasks for name, tasks in contestants.items() if task in tasks[0]}, device)
            peers = {name: times[name] for name in chain_peers.PEERS if name in times}
            fastest = min(peers.values(), key=median)
            cells = [states, size]
            for backend in ("auto", "torch"):
                ratio = median(slow / fast for slow, fast in zip(fastest, times[backend], strict=False))
                share = 100 * PRODUCTS[task] * positions * states**2 / median(times[backend]) / matmul_rate
                shown_ratio = f"{ratio:.1f}×" if ratio >= 0.1 else f"{ratio:.1g}×"
                shown_share = f"{share:.1f}%" if share >= 0.05 else "under 0.1%"
                cells += [milliseconds(times[backend]), shown_ratio, shown_share]
            names = chain_peers.PEERS if task in ("viterbi", "forward-backward") else ["pytorch-crf"]
            rows[task].append([*cells, *(milliseconds(peers[name]) if name in peers else "" for name in names)])
    for task, table in rows.items():
        names = list(chain_peers.PEERS)[: len(table[0]) - 8]
        print_heading(f"{task}: states", "batch", "default", "ratio", "share", "torch path", "ratio", "share", *names)
        for cells in table:
            print_row(*cells)


def peak_growth(task: str, backend: str, size: int, steps: int, states: int, device: str) -> float:
    """The most extra memory that one call holds, in emission tensors. On the CPU this needs Linux."""

    def kilobytes(field: str) -> int:
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    chain_peers.ours(make_batch([steps] * 2, states, device), backend)[task][0]()
    batch = make_batch([steps] * size, states, device)
    run, _ = chain_peers.ours(batch, backend)[task]
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        run()
        return (torch.cuda.max_memory_allocated(device) - before) / batch.emissions.nbytes
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    run()
    return 1024 * (kilobytes("VmHWM") - before) / batch.emissions.nbytes


def memory(data: Path, device: str) -> None:
    tasks = list(product(("viterbi", "forward-backward", "loss"), ("auto", "torch")))
    print_heading("peak memory / emissions: B × T × K", *(f"{task}, {backend}" for task, backend in tasks))
    # Each figure gets a fresh process, whose allocator has nothing to hand out again.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for shape in ((512, 60, 45), (5120, 60, 45), (512, 600, 45), (512, 60, 450)):
            growths = (pool.apply(peak_growth, (*task, *shape, device)) for task in tasks)
            print_row(" × ".join(map(str, shape)), *(f"{growth:.1f}" for growth in growths))


def long_chains(data: Path, device: str) -> None:
    def lap(function, *arguments, **options) -> str:
        return milliseconds([timed(partial(function, *arguments, **options), device)[0] for _ in range(3)])

    functions = (torchhmm.viterbi, torchhmm.forward_backward)
    print_heading("one long row, ms", "viterbi", "forward-backward")
    for states in (1000, 2000, 4000, 8000):
        emissions, band = torch.randn(1, 2000, states, device=device), torch.randn(states, 2, device=device)
        print_row(
            f"left to right, T = 2,000, K = {states:,}",
            *(lap(function, emissions, torchhmm.Banded(band)) for function in functions),
        )
    emissions, transitions = torch.randn(1, 100_000, 4, device=device), torch.randn(4, 4, device=device)
    for name, options in {"default": {}, "torch path": {"backend": "torch"}, "scan": {"scan": True}}.items():
        print_row(
            f"T = 100,000, K = 4, {name}", *(lap(function, emissions, transitions, **options) for function in functions)
        )


if __name__ == "__main__":
    run_parts(__doc__, speed, memory, long_chains, quick=[speed])
