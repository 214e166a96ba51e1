"""The Triton kernels at sizes past a tile, what they cost the host, and what happens when one is faulty.

The `engine` fixture also runs them against the oracles of the other backends.
"""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from scripts import standin_costs
from tests.support.devices import Engine
from tests.support.oracles import random_scores
from torchhmm import Banded
from torchhmm.nn import CRF, HMM, Gaussian
from torchhmm.ops.kernels import trust

pytestmark = pytest.mark.usefixtures("triton")


@pytest.fixture
def kernels(gpu):
    return Engine(gpu, backend="fused")


def test_every_kernel_compiles_for_four_gpus_without_spilling():
    script = Path(standin_costs.__file__).with_name("compile_kernels.py")
    process = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr[-2000:]
    for name in ("chain Viterbi", "forward_kernel", "backward_kernel", "lattice Viterbi", "MLPG", "sm_75", "gfx942"):
        assert name in process.stdout


@pytest.mark.parametrize(
    ("states", "steps", "table", "style"),
    [
        (3, 70, "shared", "plain"),
        (17, 35, "per position", "sparse"),
        (33, 5, "shared", "ties"),
        (65, 3, "shared", "wide"),
        (131, 5, "band", "sparse"),
        (7, 34, "band for each row", "ties"),
    ],
)
def test_the_chain_agrees_with_the_torch_path_at_awkward_sizes(kernels, states, steps, table, style):
    generator = torch.Generator().manual_seed(states)
    shape = {
        "shared": (states, states),
        "per position": (2, steps - 1, states, states),
        "band": (states, 6),
        "band for each row": (2, states, 3),
    }[table]
    transitions = random_scores(generator, style, *shape)
    emissions = random_scores(generator, style, steps, 2, states).transpose(0, 1)
    chain = (emissions, Banded(transitions, -1) if "band" in table else transitions, torch.tensor([steps, 2]))
    assert_close(kernels(torchhmm.viterbi, *chain), torchhmm.viterbi(*chain, backend="torch"), rtol=0, atol=0)
    expected = torchhmm.forward_backward(*chain, backend="torch")
    assert_close(kernels(torchhmm.forward_backward, *chain), expected, rtol=1e-4, atol=1e-5)


def test_a_path_that_runs_thousands_below_the_best_keeps_its_digits(kernels):
    torch.manual_seed(0)
    emissions = torch.randn(1, 34, 3)
    inner = torch.randn(2, 2)
    transitions = torch.full((3, 3), -math.inf)
    transitions[0, 0] = 0
    transitions[1:, 1:] = inner
    chain = {"emissions": emissions + torch.tensor([2.0**20, 0, 0]), "transitions": transitions}
    chain["end"] = torch.tensor([-math.inf, 0, 0])
    exact = emissions[..., 1:].double(), inner.double()
    assert torch.equal(kernels(torchhmm.viterbi, **chain).paths, torchhmm.viterbi(*exact).paths + 1)
    marginals = kernels(torchhmm.forward_backward, **chain).marginals
    assert_close(marginals[..., 1:], torchhmm.forward_backward(*exact).marginals.float())


@pytest.mark.parametrize("place", ["emissions", "transitions", "start", "end"])
def test_a_nan_is_not_passed_over(kernels, place):
    chain = {"emissions": torch.zeros(1, 3, 2), "transitions": torch.zeros(2, 2)}
    chain |= {"start": torch.zeros(2), "end": torch.zeros(2)}
    chain[place].view(-1)[1] = math.nan
    paths, scores = kernels(torchhmm.viterbi, **chain)
    assert (paths.tolist(), scores.isnan().item()) == ([[-1] * 3], True)
    assert kernels(torchhmm.log_partition, **chain).isnan()


def test_rows_may_share_their_counts(kernels, monkeypatch):
    monkeypatch.setattr("torchhmm.ops.chain.gpu.sums._MAX_COUNT_CELLS", 18)
    monkeypatch.setattr("torchhmm.ops.chain.gpu.sums._MAX_NARROW_TERMS", 1)
    torch.manual_seed(0)
    emissions = torch.randn(5, 3, 3)
    transitions = torch.randn(3, 3, requires_grad=True)
    totals = (run(torchhmm.log_partition, emissions, transitions) for run in (kernels, Engine(backend="torch")))
    assert_close(*(torch.autograd.grad(total, transitions, torch.arange(5.0)) for total in totals))


@pytest.mark.parametrize("length", [-1, 4, 2**40])
@pytest.mark.parametrize("function", [torchhmm.viterbi, torchhmm.log_partition])
def test_a_length_out_of_range_is_named(kernels, function, length):
    with pytest.raises(ValueError, match=rf"lengths\[1\] is {length}"):
        kernels(function, torch.zeros(2, 3, 2), torch.zeros(2, 2), torch.tensor([3, length]))


@pytest.mark.parametrize("tag", [-1, 2, 2**40])
def test_a_tag_out_of_range_is_named(gpu, tag):
    crf = CRF(2, backend="fused").to(gpu)
    tags = torch.tensor([[0, tag, 1]], device=gpu)
    with pytest.raises(ValueError, match=rf"tags\[0, 1\] is {tag}"):
        crf(torch.zeros(1, 3, 2, device=gpu), tags)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_the_crf_takes_a_few_launches_and_no_wait_when_compiled(standin, constrained, compiled):
    crf = CRF.from_labels(["O", "B-X", "I-X"], backend="fused") if constrained else CRF(3, backend="fused")
    crf.to("standin")
    emissions = torch.randn(2, 4, 3).to("standin").requires_grad_()
    tags = torch.zeros(2, 4, dtype=torch.int64).to("standin")
    lengths = torch.tensor([4, 2]).to("standin")
    loss, decode = (
        torch.compile(call, backend="aot_eager", fullgraph=True) if compiled else call for call in (crf, crf.decode)
    )
    for work, most_launches in (
        (lambda: torch.autograd.grad(loss(emissions, tags, lengths=lengths), [emissions, *crf.parameters()]), 25),
        (lambda: decode(emissions, lengths=lengths), 10),
    ):
        work()
        cost = standin_costs.cost(work)
        assert cost.waits == (0 if compiled else 1)
        assert compiled or cost.launches <= most_launches
    if compiled:
        with pytest.raises(RuntimeError, match="tags between 0 and K - 1"):
            loss(emissions, tags + 3, lengths=lengths)


def test_em_on_a_long_row_takes_a_few_launches(standin):
    torch.manual_seed(0)
    frames = torch.randn(1, 30_000, 2).to("standin")
    hmm = HMM(4, Gaussian(4, 2), backend="fused").to("standin")
    hmm.fit(frames[:, :5], iterations=1)
    assert standin_costs.cost(lambda: hmm.fit(frames, iterations=1), standin_costs.REPLAYS).launches <= 300


def _does_not_compile(*_, **__):
    raise RuntimeError("at 12:3:\nno such instruction")


def _writes_zeros(kernel, programs, warps, **arguments):
    for name in ("paths", "scores", "values"):
        arguments.get(name, torch.empty(0)).zero_()
    arguments.get("is_sound", torch.empty(0)).fill_(True)


@pytest.mark.parametrize(("launch", "cause"), [(_does_not_compile, "no such instruction"), (_writes_zeros, "differs")])
@pytest.mark.parametrize(
    ("module", "function", "table"),
    [
        ("chain.gpu.viterbi", torchhmm.viterbi, (3, 3)),
        ("chain.gpu.sums", torchhmm.log_partition, (3, 3)),
        ("lattice.gpu.viterbi", torchhmm.second_order_viterbi, (4, 4, 4)),
    ],
)
def test_a_faulty_kernel_warns_once_and_gives_way(kernels, monkeypatch, module, function, table, launch, cause):
    monkeypatch.setattr(trust, "_faults", {})
    monkeypatch.setattr(trust, "_warned_of", set())
    monkeypatch.setattr(f"torchhmm.ops.{module}.launch", launch)
    chain = torch.randn(2, 5, 3), torch.randn(table)
    state = torch.get_rng_state()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(kernels(function, *chain), function(*chain, backend="torch"))
    assert len(caught) == 1
    assert cause in str(caught[0].message)
    assert torch.equal(torch.get_rng_state(), state)
