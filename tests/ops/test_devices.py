"""The torch path as a GPU would meet it."""

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from tests.oracles import CallCounter

STEPS, STATES = 12, 4
SHAPES = {
    torchhmm.viterbi: (STATES,) * 2,
    torchhmm.log_partition: (STATES,) * 2,
    torchhmm.forward_backward: (STATES,) * 2,
    torchhmm.second_order_viterbi: (STATES + 1,) * 3,
    torchhmm.second_order_forward_backward: (STATES + 1,) * 3,
}
every_function = pytest.mark.parametrize("function", SHAPES)


def arguments_for(function, batch, steps=STEPS, device="cpu"):
    torch.manual_seed(0)
    lengths = torch.arange(batch) % (steps + 1)
    return torch.randn(batch, steps, STATES).to(device), torch.randn(SHAPES[function]).to(device), lengths.to(device)


def tensors_of(result):
    return result if isinstance(result, tuple) else (result,)


@every_function
def test_runs_on_the_meta_device(function):
    found = tensors_of(function(*arguments_for(function, 20, device="meta")))
    expected = tensors_of(function(*arguments_for(function, 20), backend="torch"))
    assert [(tensor.device.type, tensor.shape, tensor.dtype) for tensor in found] == [
        ("meta", tensor.shape, tensor.dtype) for tensor in expected
    ]


def count(function, batch, steps):
    arguments = arguments_for(function, batch, steps)
    with CallCounter() as counter:
        function(*arguments, backend="torch")
    return counter


@every_function
def test_operator_calls_do_not_grow_with_the_batch(function):
    assert count(function, 26, STEPS).calls == count(function, 520, STEPS).calls


@every_function
def test_host_reads_do_not_grow_with_the_length(function):
    assert count(function, 64, 5).reads == count(function, 64, 50).reads


@every_function
def test_fused_is_refused_off_the_cpu(function):
    with pytest.raises(ValueError, match="runs on the CPU"):
        function(*arguments_for(function, 2, device="meta"), backend="fused")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every_function
def test_cuda_agrees_with_the_cpu(function):
    found = function(*arguments_for(function, 40, device="cuda"))
    assert_close(found, function(*arguments_for(function, 40)), check_device=False, rtol=1e-4, atol=1e-4)
