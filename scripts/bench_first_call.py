"""How long each layer's first call takes, with an empty kernel cache and with a full one; and a race for the cache."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from timing import IS_QUICK, print_heading, print_row, run_parts

ROUNDS = 1 if IS_QUICK else 3
RACES = 1 if IS_QUICK else 20

OPENING = """
import sys, time, torch, torchhmm
from torchhmm import nn
scores = torch.randn(8, 20, 18, requires_grad=True)
tags = torch.randint(18, (8, 20))
crf, hmm, pcfg, mlpg = nn.CRF(18), nn.HMM(4, nn.Gaussian(4, 18)), nn.PCFG(4, 18), nn.MLPG(torch.ones(18))
"""
CALLS = {
    "CRF loss and backward": "crf(scores, tags).backward()",
    "CRF decoding": "crf.decode(scores)",
    "HMM likelihood and backward": "hmm(scores).sum().backward()",
    "MLPG and backward": "mlpg(scores).sum().backward()",
    "PCFG likelihood and backward": "pcfg(scores).sum().backward()",
}
# Processes compile the same kernels for different types, which Numba alone could save under one name.
RACER = """
for name in sys.argv[1:]:
    emissions = scores.detach().to(getattr(torch, name))
    transitions = emissions[0, :18]
    for function in (torchhmm.viterbi, torchhmm.log_partition):
        torch.testing.assert_close(function(emissions, transitions), function(emissions, transitions, backend="torch"))
"""


def start(program: str, cache: str, *arguments: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", OPENING + program, *arguments]
    return subprocess.Popen(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, stdout=subprocess.PIPE)


def first_call(data: Path, device: str) -> None:
    print_heading("first call, seconds", "empty cache", "full cache")
    for name, call in CALLS.items():
        program = f"started = time.perf_counter()\n{call}\nprint(time.perf_counter() - started)"
        rounds = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                rounds.append([float(start(program, cache).communicate()[0]) for _ in ("empty", "full")])
        print_row(name, *(f"{median(seconds):.1f}" for seconds in zip(*rounds, strict=True)))


def race(data: Path, device: str) -> None:
    failures = 0
    for _ in range(RACES):
        with tempfile.TemporaryDirectory() as cache:
            racers = [start(RACER, cache, dtype) for dtype in ("float32", "float64") * 2]
            failures += sum(racer.wait() != 0 for racer in racers)
            if start(RACER, cache, "float32", "float64").wait() != 0:
                failures += 1
    print_heading("four processes on one empty cache, then a fifth: rounds", "failures")
    print_row(RACES, failures)


if __name__ == "__main__":
    run_parts(__doc__, first_call, race, quick=[first_call])
