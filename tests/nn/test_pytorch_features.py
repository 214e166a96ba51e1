"""The layers inside the rest of PyTorch."""

import copy
import io
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.export import Dim
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchhmm
from torchhmm.nn import CRF, HMM, GaussianMixture
from torchhmm.ops.chain import operators

LABELS = ["O", "B-X", "I-X", "B-Y"]


class Network(torch.nn.Module):
    def __init__(self, backend="auto"):
        super().__init__()
        torch.manual_seed(0)
        self.linear = torch.nn.Linear(6, 4)
        self.crf = CRF.from_labels(LABELS, backend=backend)

    def forward(self, features, tags, mask):
        emissions = self.linear(features)
        return self.crf(emissions, tags, mask, reduction="mean"), self.crf.decode(emissions, mask)


def batch_of(size, steps):
    torch.manual_seed(size)
    return torch.randn(size, steps, 6), torch.randint(2, (size, steps)), torch.rand(size, steps) < 0.8


def step(network, batch, parameters):
    loss, decoded = network(*batch)
    return loss, tuple(decoded), torch.autograd.grad(loss, parameters)


@pytest.mark.slow
def test_compiles_once_as_a_whole_graph(backend):
    network = Network(backend)
    torch.compiler.reset()
    compiler = "inductor" if backend == "fused" and shutil.which("g++") else "aot_eager"
    compiled = torch.compile(network, fullgraph=True, dynamic=True, backend=compiler)
    parameters = list(network.parameters())
    with torch._dynamo.config.patch(error_on_recompile=True):
        for batch in (batch_of(3, 7), batch_of(5, 19), batch_of(2, 2)):
            assert_close(step(compiled, batch, parameters), step(network, batch, parameters))


@pytest.mark.slow
def test_the_other_methods_compile():
    crf = CRF(6)
    features, _, mask = batch_of(3, 7)

    def run(emissions):
        loss = crf(emissions, emissions >= emissions.mean(2, keepdim=True), mask, reduction="token_mean")
        return loss, crf.marginals(emissions, mask), crf.kbest(emissions, lengths=mask.sum(1), k=2)

    outputs = torch.compile(run, fullgraph=True, backend="aot_eager")(features)
    assert_close(outputs, run(features))
    with pytest.raises(RuntimeError, match=r"not available under torch\.compile"):
        outputs[1].square().sum().backward()


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_exports_with_dynamic_sizes_and_loads_again(backend, strict):
    network = Network(backend)
    sizes = {0: Dim("batch"), 1: Dim("steps")}
    program = torch.export.export(network, batch_of(3, 7), dynamic_shapes=(sizes,) * 3, strict=strict)
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for batch in (batch_of(5, 19), batch_of(1, 1)):
        assert_close(loaded(*batch), network(*batch))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
def test_a_traced_decoder_takes_another_length():
    transitions = torch.randn(6, 6)
    with warnings.catch_warnings(action="ignore"):
        traced = torch.jit.trace(lambda scores: torchhmm.viterbi(scores, transitions).paths, batch_of(3, 7)[0])
    assert torch.equal(traced(batch_of(2, 11)[0]), torchhmm.viterbi(batch_of(2, 11)[0], transitions).paths)


@pytest.mark.slow
def test_the_operators_describe_themselves_truly(backend):
    emissions, tags, mask = batch_of(3, 7)
    chain = (emissions.requires_grad_(), torch.randn(6, 6, requires_grad=True), torch.randn(6), None, None, mask, None)
    frozen = [field if field is None else field.detach() for field in chain]
    for operator, arguments in (
        (operators.chain_sum, (backend, tags, *chain)),
        (operators.viterbi, (backend, *frozen)),
        (operators.forward_backward, (backend, *frozen)),
        (operators.kbest, (2, *frozen)),
    ):
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}


def test_autocast_and_half_parameters_accumulate_in_float32(backend):
    network = Network(backend)
    features, tags, mask = batch_of(4, 60)
    with torch.autocast("cpu", torch.bfloat16):
        emissions = network.linear(features)
        loss = network.crf(emissions, tags, mask, reduction="none")
        gradients = torch.autograd.grad(loss.sum(), [emissions, network.crf.transitions])
    expected = network.crf(emissions.float(), tags, mask, reduction="none")
    assert (emissions.dtype, gradients[0].dtype) == (torch.bfloat16, torch.bfloat16)
    assert_close((loss, gradients[1]), (expected, torch.autograd.grad(expected.sum(), network.crf.transitions)[0]))
    assert_close(network.crf.half()(emissions.half(), tags, mask, reduction="none"), expected, rtol=1e-3, atol=0)


def test_inference_mode_and_back(backend):
    network = Network(backend)
    batch = batch_of(3, 7)
    with torch.inference_mode():
        quiet = network(*batch)
    loss, decoded = network(*batch)
    assert_close(quiet, (loss, decoded))
    loss.backward(retain_graph=True)
    once = network.crf.transitions.grad.clone()
    loss.backward()
    assert_close(network.crf.transitions.grad, 2 * once)
    marginals = torchhmm.forward_backward(batch[0], torch.zeros(6, 6), backend=backend)
    assert not any(tensor.is_inference() for tensor in (*decoded, *marginals, network.crf.transitions.grad))


@pytest.mark.slow
def test_per_row_gradients_by_torch_func_and_forward_mode(backend):
    crf = CRF(6, backend=backend)
    emissions, tags, mask = batch_of(3, 7)
    (expected,) = torch.autograd.grad(crf(emissions.requires_grad_(), tags, mask), emissions)
    emissions = emissions.detach()
    per_row = torch.vmap(torch.func.grad(lambda *row: crf(*(tensor[None] for tensor in row))))
    assert_close(per_row(emissions, tags, mask), expected)
    with forward_ad.dual_level(), torch.no_grad():
        dual = forward_ad.make_dual(emissions, emissions)
        assert_close(forward_ad.unpack_dual(crf(dual, tags, mask)).tangent, (expected * emissions).sum())
        with pytest.raises(NotImplementedError, match="forward mode"):
            crf.marginals(dual, mask)


def test_copies_state_dicts_and_types():
    def fresh():
        return HMM(2, GaussianMixture(2, 6, 2, covariance="full"), end=True)

    hmm = fresh()
    network = Network()
    batch = batch_of(6, 30)
    hmm.fit(batch[0], iterations=2)
    loaded = fresh()
    loaded.load_state_dict(hmm.state_dict())
    assert not loaded.emissions.needs_start
    for twin in (loaded, copy.deepcopy(hmm), pickle.loads(pickle.dumps(hmm))):
        assert_close(twin(batch[0]), hmm(batch[0]))
    assert_close(pickle.loads(pickle.dumps(network))(*batch), network(*batch))
    assert network.double()(batch[0].double(), *batch[1:])[0].dtype == hmm.double()(batch[0]).dtype == torch.float64


def decode_all(rows):
    return torchhmm.viterbi(torch.stack(rows), torch.eye(64)).paths


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_dataloader_workers_forked_after_threads_have_run():
    rows = list(torch.randn(400, 100, 64))
    expected = decode_all(rows)
    loader = DataLoader(
        rows, batch_size=200, num_workers=2, collate_fn=decode_all, multiprocessing_context="fork", timeout=120
    )
    assert torch.equal(torch.cat(list(loader)), expected)


RANK = """
import sys, torch, torch.distributed as dist
from tests.nn.test_pytorch_features import Network, batch_of
rank, folder = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
network = torch.nn.parallel.DistributedDataParallel(Network())
for _ in range(2):
    network.zero_grad()
    network(*(tensor[rank::2] for tensor in batch_of(6, 9)))[0].backward()
torch.save([parameter.grad for parameter in network.parameters()], f"{folder}/{rank}.pt")
dist.destroy_process_group()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not torch.distributed.is_gloo_available(), reason="needs gloo on Linux")
def test_two_distributed_ranks_get_the_whole_batchs_gradient(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    network = Network()
    *_, expected = step(network, batch_of(6, 9), list(network.parameters()))
    ranks = [
        subprocess.Popen([sys.executable, "-c", RANK, str(rank), tmp_path], cwd=Path(__file__).parents[2])
        for rank in range(2)
    ]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), list(expected))
