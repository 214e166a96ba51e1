"""Models and kernels in other processes and threads. Each program runs in a Python of its own.

The manual's page on workers runs `datasets.map` and a Spark job.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
# Torch's threads have run before any worker starts, as they have in a real program.
OPENING = """
import torch, torchhmm
torch.set_num_threads(2)
torch.randn(600, 600).exp() @ torch.randn(600, 600)
tagger = torchhmm.load("en-upos")
"""
TAGS = "[['PRON', 'VERB', 'PUNCT']]"


@pytest.fixture
def run(tmp_path):
    def output_of(program, opening=OPENING):
        (tmp_path / "program.py").write_text(opening + program)
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        finished = subprocess.run(
            [sys.executable, "program.py"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.strip()

    return output_of


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_of_workers(run, method):
    if method == "fork" and sys.platform != "linux":
        pytest.skip("forking is safe only on Linux")
    program = f"""
import multiprocessing
def work(tagger):
    torch.randn(600, 600).exp() @ torch.randn(600, 600)
    return tagger.tag([["We", "won", "."]])
if __name__ == "__main__":
    with multiprocessing.get_context("{method}").Pool(1) as pool:
        print(pool.apply_async(work, (tagger,)).get(100) == work(tagger), work(tagger))
"""
    assert run(program) == f"True {TAGS}"


def test_a_thread_that_outlives_the_main_one(run):
    program = """
import threading
emissions, transitions = torch.randn(512, 100, 40), torch.randn(40, 40)
expected = torchhmm.viterbi(emissions, transitions).paths
def later():
    threading.main_thread().join()
    print(torch.equal(torchhmm.viterbi(emissions, transitions).paths, expected), end=" ")
    print(tagger.tag([["We", "won", "."]] * 50_000)[-1:])
threading.Thread(target=later).start()
"""
    assert run(program) == f"True {TAGS}"


@pytest.mark.parametrize(
    "removal",
    [
        "import numba.core.caching; del numba.core.caching.FunctionCache",
        "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary",
        "import numba.core.typing.templates as templates; del templates.infer_global",
    ],
)
def test_a_missing_private_name_costs_no_answer(run, removal):
    pytest.importorskip("numba")
    opening = f"""
import numba, torch
numba.njit(lambda: 0)()  # so that Numba has finished its own imports
{removal}
del torch._C._are_functorch_transforms_active
import torchhmm
"""
    program = "print(torchhmm.viterbi(torch.eye(3)[None], torch.zeros(3, 3)).paths.tolist())"
    assert run(program, opening) == "[[0, 1, 2]]"
