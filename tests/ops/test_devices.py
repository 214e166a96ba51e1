"""The torch path as a GPU would meet it."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from tests.support.oracles import CallCounter
from torchhmm.nn import CRF, HMM, Gaussian

STEPS, STATES = 12, 4
SHAPES = {
    torchhmm.viterbi: (STATES,) * 2,
    torchhmm.log_partition: (STATES,) * 2,
    torchhmm.forward_backward: (STATES,) * 2,
    torchhmm.posterior_decode: (STATES,) * 2,
    partial(torchhmm.kbest, k=3): (STATES,) * 2,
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
    actual = tensors_of(function(*arguments_for(function, 20, device="meta")))
    expected = tensors_of(function(*arguments_for(function, 20), backend="torch"))
    assert [(tensor.device.type, tensor.shape, tensor.dtype) for tensor in actual] == [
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


def reads_by_value(monkeypatch, run):
    """Reads through .cpu() do not reach the dispatcher when the tensor is on the CPU already."""
    reads, original = [], torch.Tensor.cpu
    with monkeypatch.context() as patch, CallCounter() as counter:
        patch.setattr(torch.Tensor, "cpu", lambda tensor: reads.append(1) or original(tensor))
        run()
    return counter.calls, counter.reads + len(reads)


@pytest.mark.parametrize("labels", [None, ["O", "B-X", "I-X", "B-Y"]], ids=["free", "BIO"])
def test_a_crf_step_reads_the_host_a_few_times_at_any_size(monkeypatch, labels):
    def cost(batch, steps):
        crf = CRF(STATES, backend="torch") if labels is None else CRF.from_labels(labels, backend="torch")
        emissions, _, lengths = arguments_for(torchhmm.viterbi, batch, steps)
        tags, mask = torch.zeros(batch, steps, dtype=torch.int64), torch.arange(steps) < lengths[:, None]
        return reads_by_value(monkeypatch, lambda: (crf(emissions, tags, mask).backward(), crf.decode(emissions, mask)))

    assert cost(26, STEPS) == cost(520, STEPS)
    assert cost(26, STEPS)[1] == cost(200, 90)[1] <= 6


@pytest.mark.parametrize("function", [torchhmm.viterbi, torchhmm.forward_backward])
def test_the_scans_operator_calls_grow_with_the_logarithm_of_the_length(function):
    def calls(steps):
        arguments = arguments_for(function, 2, steps)
        with CallCounter() as counter:
            function(*arguments, scan=True)
        return counter.calls

    assert calls(2**12 - 1) - calls(2**8 - 1) == calls(2**8 - 1) - calls(2**4 - 1)


@pytest.mark.slow
def test_everything_else_runs_on_the_meta_device():
    emissions, transitions, lengths = arguments_for(torchhmm.viterbi, 3, device="meta")
    per_position, band = transitions.expand(3, STEPS - 1, -1, -1), torchhmm.Banded(transitions[:, :2])
    for moves in (transitions, per_position, band):
        assert torchhmm.sample(emissions, moves, lengths, samples=2).paths.shape == (3, 2, STEPS)
        assert torchhmm.entropy(emissions, moves, lengths).shape == (3,)
        assert torchhmm.viterbi(emissions, moves, lengths).paths.shape == (3, STEPS)
        assert torchhmm.forward_backward(emissions, moves, lengths, scan=moves is not band).marginals.is_meta
    assert torchhmm.viterbi(emissions, transitions, lengths, scan=True).paths.is_meta
    crf, hmm = CRF.from_labels(["O", "B-X", "I-X", "B-Y"]).to("meta"), HMM(2, Gaussian(2, STATES)).to("meta")
    tags = torch.zeros(3, STEPS, dtype=torch.int64, device="meta")
    (crf(emissions, tags, tags == 0) + hmm(emissions, lengths, states=tags).sum()).backward()
    assert all(parameter.grad.is_meta for parameter in (*crf.parameters(), *hmm.parameters()))


@pytest.mark.parametrize("function", [torchhmm.viterbi, torchhmm.forward_backward, torchhmm.second_order_viterbi])
def test_fused_is_refused_off_the_cpu(function):
    with pytest.raises(ValueError, match="runs on the CPU"):
        function(*arguments_for(function, 2, device="meta"), backend="fused")


@every_function
def test_a_gpu_agrees_with_the_cpu(gpu, function):
    actual = function(*arguments_for(function, 40, device=gpu))
    assert_close(actual, function(*arguments_for(function, 40)), check_device=False, rtol=1e-4, atol=1e-4)


def test_a_gpu_trains_as_the_cpu_does(gpu):
    def train(device):
        emissions, _, lengths = arguments_for(torchhmm.viterbi, 40, device=device)
        crf, hmm = CRF(STATES).to(device), HMM(2, Gaussian(2, STATES)).to(device)
        crf(emissions, emissions.argmax(2), lengths=lengths).backward()
        return crf.transitions.grad, torch.tensor(hmm.fit(emissions, lengths, iterations=3))

    assert_close(train(gpu), train("cpu"), check_device=False, rtol=1e-3, atol=1e-3)
