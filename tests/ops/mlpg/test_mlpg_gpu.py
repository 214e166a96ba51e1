"""What parameter generation asks of a GPU, and how it copes with the limits of real ones."""

import math
from contextlib import nullcontext

import pytest
import torch

from tests.ops.mlpg.test_mlpg import covariances_like, densities
from tests.support import quirks
from tests.support.devices import Engine
from torchhmm import MLPGStream, mlpg
from torchhmm.ops.kernels import trust
from torchhmm.ops.mlpg.search import search_sequence


@pytest.fixture
def launches(triton, standin, monkeypatch):
    """The arguments of each launch, which is recorded and not run."""
    recorded = []
    monkeypatch.setattr("torchhmm.ops.mlpg.solving.is_trusted", lambda *arguments: True)
    monkeypatch.setattr("torchhmm.ops.mlpg.gpu.banded.launch", lambda kernel, **arguments: recorded.append(arguments))
    return recorded


@pytest.mark.parametrize(("backend", "kernels", "most_launches"), [("torch", 0, 427), ("fused", 1, 20)])
@pytest.mark.parametrize("lengths_device", [None, "cpu", "standin"])
def test_launches_and_waits(backend, kernels, most_launches, lengths_device, standin, launches):
    variances = torch.ones(32, 600, 75, device="standin")
    lengths = None
    if lengths_device:
        lengths = torch.arange(568, 600).to(lengths_device)
        variances[:, -1] = math.nan
    mlpg(variances[:1, :3], variances[:1, :3], backend=backend)
    launches.clear()
    cost = standin.cost(lambda: mlpg(variances, variances, lengths, backend=backend))
    assert len(launches) == kernels
    assert cost.launches + kernels <= most_launches
    assert cost.waits == 1
    assert cost.uploads == (1 if lengths_device == "cpu" else 0)


def test_the_kernel_reads_shared_variances_in_place_and_serves_the_backward_pass(launches):
    means = torch.ones(2, 5, 6, device="standin", requires_grad=True)
    variances = torch.ones(6, device="standin")
    mlpg(means, variances, backend="fused").sum().backward()
    forward, _backward = launches
    assert forward["variances"].data_ptr() == variances.data_ptr()


def test_a_faulty_kernel_gives_way_to_the_torch_path(gpu, triton, monkeypatch):
    monkeypatch.setattr(trust, "_faults", {})
    monkeypatch.setattr(trust, "_warned_of", set())
    monkeypatch.setattr("torchhmm.ops.mlpg.gpu.banded.launch", lambda kernel, **arguments: None)
    given = densities(2, 5, 6)
    with pytest.warns(RuntimeWarning, match="MLPG kernel failed"):
        trajectory = Engine(gpu, backend="fused")(mlpg, *given)
    torch.testing.assert_close(trajectory, mlpg(*given))


def test_the_kernel_runs_inside_a_compiled_function(gpu, triton):
    given = densities(1, 5, 3)
    trajectory = Engine(gpu, backend="fused")(torch.compile(mlpg, backend="eager", fullgraph=True), *given)
    torch.testing.assert_close(trajectory, mlpg(*given))


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf])
def test_a_bad_variance_is_located(value, gpu):
    means, variances = densities(2, 5, 6)
    variances[0, 4] = value
    variances[1, 3, 4] = value
    with pytest.raises(ValueError, match="row 1, frame 3, feature 4"):
        Engine(gpu)(mlpg, means, variances, torch.tensor([4, 5]))


@pytest.mark.parametrize("length", [-1, 6])
@pytest.mark.parametrize("is_on_gpu", [False, True])
def test_a_bad_length_is_explained(length, is_on_gpu, gpu):
    means = torch.ones(2, 5, 6, device=gpu)
    lengths = torch.tensor([2, length], device=gpu if is_on_gpu else "cpu")
    with pytest.raises(ValueError, match="between 0 and T = 5"):
        mlpg(means, means, lengths)


def test_variances_on_another_device_are_explained(gpu):
    with pytest.raises(ValueError, match="variances are on cpu"):
        mlpg(torch.ones(2, 5, 6, device=gpu), torch.ones(6))


def trajectory_and_gradients(means, spreads):
    given = means.detach().requires_grad_(), spreads.detach().requires_grad_()
    trajectory = mlpg(*given, torch.tensor([20, 7]))
    return trajectory, *torch.autograd.grad(trajectory.square().sum(), given)


@pytest.mark.parametrize("quirk", [quirks.like_mps, quirks.with_tf32])
@pytest.mark.parametrize("kind", ["diagonal", "wide", "full"])
def test_without_float64_or_with_tf32(kind, quirk, standin):
    means, variances = densities(2, 20, 6)
    if kind == "wide":
        variances = variances.clamp(0.5, 2) * torch.tensor([1e5, 1e5, 1, 1, 1, 1])
    given = means.float(), (covariances_like(means) if kind == "full" else variances).float()
    with quirk():
        results = Engine("standin")(trajectory_and_gradients, *given)
    # The gradients of tight deltas are differences of nearly equal numbers, of which float32 keeps fewer digits.
    gradient_tolerance = 2e-3 if kind == "wide" else 2e-5
    tolerances = 2e-5, gradient_tolerance, gradient_tolerance
    for result, expected, tolerance in zip(results, trajectory_and_gradients(*given), tolerances, strict=True):
        torch.testing.assert_close(result, expected, atol=tolerance * expected.abs().max().item(), rtol=0)


@pytest.mark.parametrize("quirk", [quirks.like_mps, quirks.with_tf32])
def test_the_stream_without_float64_or_with_tf32(quirk, standin):
    def streamed(means, variances):
        stream = MLPGStream(3)
        return torch.cat([stream.push(means, variances), stream.flush()], 1)

    given = [values.float() for values in densities(2, 9, 6)]
    with quirk():
        trajectory = Engine("standin")(streamed, *given)
    torch.testing.assert_close(trajectory, streamed(*given))


@pytest.mark.parametrize(
    ("quirk", "backend"), [(quirks.like_mps, "auto"), (quirks.with_tf32, "auto"), (nullcontext, "fused")]
)
def test_the_search_finds_the_cpus_sequence(quirk, backend, standin, triton):
    means, variances = (values.float() for values in densities(6, 3, 2))
    # Static means far from zero, where TF32 would round their differences away.
    means[:, 0] += 4000
    scores = densities(12, 3, 2, seed=1)[0].float()
    with quirk():
        sequence = Engine("standin", backend=backend)(search_sequence, scores, means, variances, 8)
    assert sequence.tolist() == search_sequence(scores, means, variances, 8).tolist()
