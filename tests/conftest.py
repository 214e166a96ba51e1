import io
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.support import devices, toy
from tests.support.examples import QUICK_EXAMPLES
from torchhmm.cli import run
from torchhmm.ops.backend import fused_available, triton_mode

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.register_profile("thorough", deadline=None, max_examples=3000, database=None)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=QUICK_EXAMPLES)
settings.load_profile("seeded")

SLOW_FIXTURES = ("data", "standin", "gpu", "triton")


def pytest_addoption(parser):
    parser.addoption("--data", default=os.environ.get("TORCHHMM_DATA"), help="folder of the real corpora")
    parser.addoption("--standin", default=os.environ.get("TORCHHMM_STANDIN"), help="folder of the stand-in device")
    parser.addoption("--quick", action="store_true", help="few examples; no corpus, no GPU, and nothing marked slow")


def pytest_configure(config):
    if config.getoption("--quick"):
        settings.load_profile("quick")
    else:
        devices.load_standin(config.getoption("--standin"))


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=list(filter(is_slow, items)))
        items[:] = [item for item in items if not is_slow(item)]


def is_slow(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    if any(isinstance(value, str) and value.startswith("gpu-") for value in parameters):
        return True
    return item.get_closest_marker("slow") or any(name in item.fixturenames for name in SLOW_FIXTURES)


@pytest.fixture(scope="session")
def standin():
    """The module of a device that keeps a GPU's rules, and counts what it is asked to do."""
    if "standin" not in sys.modules:
        pytest.skip("needs the stand-in device, and no real GPU: set TORCHHMM_STANDIN or pass --standin")
    return sys.modules["standin"]


@pytest.fixture(scope="session")
def gpu(request):
    """A real GPU, or else the stand-in."""
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    request.getfixturevalue("standin")
    return torch.device("standin", 0)


@pytest.fixture(scope="session")
def triton():
    if triton_mode() == "missing":
        pytest.skip("needs Triton")


@pytest.fixture(scope="session", params=["torch", "fused"], ids=["gpu-torch", "gpu-triton"])
def gpu_backend(request, gpu):
    if request.param == "fused":
        request.getfixturevalue("triton")
    return request.param


def _engine(request):
    if request.param == "scan":
        return devices.Engine(scan=True)
    if request.param == "fused" and not fused_available():
        pytest.skip("needs Numba")
    if request.param == "gpu-triton":
        request.getfixturevalue("triton")
    device = request.getfixturevalue("gpu") if request.param.startswith("gpu") else "cpu"
    return devices.Engine(device, backend="torch" if request.param.endswith("torch") else "fused")


@pytest.fixture(scope="session", params=["torch", "fused", "gpu-torch", "gpu-triton"])
def engine(request):
    """Each backend on each device. The interpreter takes milliseconds a step, so this is for small inputs."""
    return _engine(request)


@pytest.fixture(scope="session", params=["torch", "fused", "gpu-torch", "gpu-triton", "scan"])
def any_route(request):
    """The same, and the chain's scan."""
    return _engine(request)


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
