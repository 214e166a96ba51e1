"""Real pipes, kills and ranks, on this machine's loopback."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchhmm
from tests.support import toy

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and POSIX signals")]

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--monitor-interval=0.05"]


def test_a_line_is_answered_before_the_next_comes(shell):
    command = [sys.executable, "-m", "torchhmm", "tag", "-m", "model"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=ENVIRONMENT, bufsize=0
    ) as process:
        for line, answer in [(b"Stop!\n", b"Stop/VERB !/PUNCT\n"), (b"The dog\n", b"The/DET dog/NOUN\n")]:
            process.stdin.write(line)
            assert select.select([process.stdout], [], [], 60)[0]
            assert process.stdout.readline() == answer


def rank_process(launcher, rank):
    for children in Path(f"/proc/{launcher.pid}/task").glob("*/children"):
        for child in children.read_text().split():
            if f"\0RANK={rank}\0".encode() in b"\0" + Path(f"/proc/{child}/environ").read_bytes():
                return int(child)
    raise LookupError(rank)


def test_two_ranks_write_what_one_does_although_one_is_killed(shell):
    Path("in").write_text("".join(" ".join(words) + "\n" for words in toy.words_of(toy.shuffled(5000))) * 60)
    arguments = "tag -m model --pretokenized in --backend torch"
    command = [*TORCHRUN, "--max-restarts=1", "-m", "torchhmm", *arguments.split(), "-o", "out"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as launcher:
        while not (os.path.exists(".out.journal") and Path(".out.journal").read_text().count("\n") > 1):
            assert launcher.poll() is None, launcher.stderr.read()
            time.sleep(0.005)
        os.kill(rank_process(launcher, 1), signal.SIGKILL)
        assert not os.path.exists("out")
        messages = launcher.communicate(timeout=120)[1]
    assert launcher.returncode == 0, messages
    assert Path("out").read_text() == shell(arguments.replace("torch", "auto"))[1]


def test_two_ranks_learn_what_one_does(shell):
    """Runs `tests/streaming/on_each_rank.py`, whose checks share one start-up."""
    Path("big.txt").write_text(toy.as_columns(toy.chunked(toy.shuffled(9000))))
    Path("bad.txt").write_text("the dog barks\n" * 100_000 + "\0\n")
    launcher = subprocess.run(
        [*TORCHRUN, "-m", "tests.streaming.on_each_rank"], env=ENVIRONMENT, capture_output=True, text=True, timeout=240
    )
    assert "torchhmm: bad.txt:100001: a NUL byte" in launcher.stderr, launcher.stderr
    assert launcher.stderr.count("Trained on") == 1

    assert shell("train tagger big.txt --input-column 2 -o alone")[0] == 0
    assert Path("shared").read_bytes() == Path("alone").read_bytes()

    from tests.streaming.on_each_rank import TEXT, fitted_hmm

    adapted = torchhmm.load("model").adapt(TEXT, weight=1).tag_with_confidence(TEXT[:1])[0]
    history, hmm = fitted_hmm(slice(None), distributed=False)
    for rank in range(2):
        results = json.loads(Path(f"rank{rank}.json").read_text())
        assert results["confidences"] == pytest.approx([confidence for _, confidence in adapted], abs=1e-5)
        assert results["history"] == pytest.approx(history, rel=1e-5)
        assert results["history_from_one"] == pytest.approx(history, rel=1e-5)
        torch.testing.assert_close(torch.tensor(results["means"]), hmm.emissions.means.detach(), atol=1e-4, rtol=0)
