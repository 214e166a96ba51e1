import io
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests import toy
from torchhmm.cli import run
from torchhmm.ops.backend import fused_available

# Numba's cache is not safe for two processes that compile at once.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / "__pycache__" / worker)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.register_profile("thorough", deadline=None, max_examples=3000, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--data", default=os.environ.get("TORCHHMM_DATA"), help="folder of the real corpora")


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if not folder:
        pytest.skip("needs the real corpora: set TORCHHMM_DATA or pass --data")
    return Path(folder).absolute()


@pytest.fixture(scope="session", params=["torch", "fused"])
def backend(request):
    if request.param == "fused" and not fused_available():
        pytest.skip("needs Numba")
    return request.param


@pytest.fixture(scope="session", params=["torch", "fused", "scan"])
def route(request):
    """Keyword arguments for each way of running a chain."""
    if request.param == "fused" and not fused_available():
        pytest.skip("needs Numba")
    return {"scan": True} if request.param == "scan" else {"backend": request.param}


@pytest.fixture
def shell(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder that holds train.txt, and a model trained on it."""

    def call(command, text=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return run(command.split()), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    Path("train.txt").write_text("".join(" ".join(map("/".join, pairs)) + "\n" for pairs in toy.SENTENCES))
    status, output, message = call("train tagger train.txt -o model")
    assert (status, output) == (0, "")
    assert "48 words in 10 sentences" in message
    return call
