import pytest
import torch

from torchhmm.doctor import kernels, timings
from torchhmm.ops.kernels import trust


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(timings, "WORDS", 30_000)
    monkeypatch.setattr(timings, "_MIN_SECONDS", 1e-9)


@pytest.mark.slow
def test_the_cpu_is_checked_and_timed(shell):
    pytest.importorskip("numba")
    status, output, _ = shell("doctor --device cpu")
    assert status == 0
    assert output.count("agrees") == 6
    for expected in (torch.__version__, "Numba kernels", "file to file", "CRF decoding", "All is well"):
        assert expected in output


def test_a_gpu_is_checked_and_timed_beside_the_cpu(shell, gpu, triton):
    status, output, _ = shell(f"doctor --device {gpu}")
    assert (status, output.count("agrees"), output.count("same")) == (0, 4, 4)


@pytest.mark.slow
def test_a_faulty_kernel_is_named(shell, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(trust, "_faults", {})
    odd_check = kernels._agreement_check("odd", lambda backend: [torch.tensor(backend == "torch")])
    monkeypatch.setattr(kernels, "_CPU_CHECKS", [odd_check])
    status, output, message = shell("doctor --device cpu")
    assert status == 1
    assert "odd FAILS" in " ".join(output.split())
    assert "--backend torch" in message


def test_a_wrong_answer_is_shown(shell, gpu, monkeypatch):
    monkeypatch.setattr(kernels, "why_no_kernels", lambda device: "none are wanted")
    monkeypatch.setattr(timings, "_crf_decoding", lambda device: lambda: device.type.encode())
    status, output, _ = shell(f"doctor --device {gpu}")
    assert (status, output.count("DIFFERENT"), output.count("No kernels to check")) == (1, 1, 1)


def test_a_missing_device_gets_one_line(shell):
    status, output, message = shell("doctor --device cuda:99")
    assert (status, output, message.count("\n")) == (1, "", 1)
