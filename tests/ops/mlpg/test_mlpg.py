"""Parameter generation against dense solves, exact fractions, nnmnkwii and SPTK."""

import math
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support.examples import examples
from tests.support.oracles import CallCounter
from torchhmm import MLPGStream, delta_features, mlpg

# A kernel that failed its check would leave these tests to the torch path.
pytestmark = pytest.mark.filterwarnings("error:torchhmm.s MLPG kernel")

USUAL = [(0, 0, [1.0]), (1, 1, [-0.5, 0, 0.5]), (1, 1, [1.0, -2, 1])]
WINDOWS = [
    USUAL,
    USUAL[:1],
    [USUAL[0], (1, 0, [-1.0, 1])],
    [USUAL[0], (0, 2, [0.3, -1, 0.5]), (2, 1, [0.2, 0.1, -1, 0.7])],
]


def densities(batch, steps, width, seed=0):
    chance = torch.Generator().manual_seed(seed)
    means, spreads = torch.randn(2, batch, steps, width, dtype=torch.float64, generator=chance)
    return means, spreads.exp()


def covariances_like(means):
    factors = torch.randn(*means.shape, means.shape[2], dtype=means.dtype, generator=torch.Generator().manual_seed(1))
    return factors @ factors.mT + torch.eye(means.shape[2])


def window_matrix(live, windows, edges):
    """W for one dimension, [T W, T], with rows of zeros for what is left out."""
    matrix = np.zeros((len(live), len(windows), len(live)))
    for frame in np.flatnonzero(live):
        for index, (before, _, taps) in enumerate(windows):
            cells = [(place, tap) for place, tap in enumerate(taps, frame - before)]
            present = [(place, tap) for place, tap in cells if 0 <= place < len(live) and live[place]]
            for place, tap in present if edges == "zero" or present == cells else ():
                matrix[frame, index, place] = tap
    return matrix.reshape(-1, len(live))


def dense(means, covariances, live, windows, edges):
    size = means.shape[1] // len(windows)
    matrix = np.kron(window_matrix(live, windows, edges), np.eye(size))
    rows = np.repeat(live, means.shape[1]) if edges == "zero" else matrix.any(1)
    columns, solved = np.repeat(live, size), np.zeros(len(live) * size)
    weighted = np.linalg.solve(torch.block_diag(*covariances).numpy()[rows][:, rows], matrix[rows][:, columns]).T
    solved[columns] = np.linalg.solve(weighted @ matrix[rows][:, columns], weighted @ means.numpy().ravel()[rows])
    return torch.from_numpy(solved).view(-1, size)


dense_cases = given(
    mask=st.integers(1, 13).flatmap(
        lambda steps: st.lists(
            st.lists(st.sampled_from([True] * 5 + [False]), min_size=steps, max_size=steps), min_size=1, max_size=3
        )
    ),
    windows=st.sampled_from(WINDOWS),
    edges=st.sampled_from(["drop", "zero"]),
    size=st.sampled_from([1, 2, 9]),
    kind=st.sampled_from(["each", "shared", "full", "wide"]),
    short=st.integers(0, 3),
)


@pytest.mark.slow
def test_against_a_dense_solve(engine):
    count = 100 if engine.device == "cpu" else 20
    examples(count)(dense_cases(compare_with_a_dense_solve))(engine=engine)


def compare_with_a_dense_solve(mask, windows, edges, size, kind, short, engine):
    mask = torch.tensor(mask)
    (means, variances), lengths = densities(*mask.shape, size * len(windows)), torch.full([len(mask)], mask.shape[1])
    lengths[0] = max(lengths[0] - short, 0)
    live = mask & (torch.arange(mask.shape[1]) < lengths[:, None])
    variances[..., -1] *= 1e9 if kind == "wide" else 1
    covariances = (
        covariances_like(means)
        if kind == "full"
        else (variances[:1, :1] if kind == "shared" else variances).expand_as(means).diag_embed()
    )
    spreads = {"full": covariances.where(live[..., None, None], math.nan), "shared": variances[0, 0]}.get(
        kind, variances.where(live[..., None], -1)
    )
    trajectory = engine(
        mlpg,
        means.where(live[..., None], math.nan),
        spreads,
        lengths,
        windows=windows,
        edges=edges,
        mask=mask,
    )
    expected = [dense(*row, windows, edges) for row in zip(means, covariances, live.numpy(), strict=True)]
    torch.testing.assert_close(trajectory, torch.stack(expected), atol=1e-9, rtol=1e-9)


def test_a_long_window(engine):
    windows = [USUAL[0], (9, 1, [0.5, *[0] * 8, -1, 0.7])]
    means, variances = densities(1, 12, 2)
    expected = dense(means[0], variances[0].diag_embed(), np.ones(12, bool), windows, "zero")
    torch.testing.assert_close(engine(mlpg, means, variances, windows=windows, edges="zero")[0], expected)


def test_float32_in_any_layout_is_solved_in_float64(engine):
    means, variances = (values.float() for values in densities(2, 7, 3 * 33))
    # Solving in float32 would lose most digits to such tight deltas.
    variances = variances[:, :1].clamp(0.5, 2) * torch.tensor([1e5, 1, 1]).repeat_interleave(33)
    means = means.permute(2, 1, 0).contiguous().permute(2, 1, 0)
    mask = (torch.arange(14).view(7, 2) != 9).T
    covariances = variances.double().expand(means.shape).diag_embed()
    expected = [dense(*row, USUAL, "drop") for row in zip(means.double(), covariances, mask.numpy(), strict=True)]
    trajectory = engine(mlpg, means, variances, mask=mask)
    torch.testing.assert_close(trajectory, torch.stack(expected).float(), atol=1e-6, rtol=1e-6)


def exactly(means, variances):
    """One dimension, in fractions."""
    matrix = np.vectorize(Fraction)(window_matrix([True] * len(means), USUAL, "drop"))
    weighted = matrix.T / np.array(list(map(Fraction, variances.flatten().tolist())))
    system = np.column_stack([weighted @ matrix, weighted @ np.array(list(map(Fraction, means.flatten().tolist())))])
    for pivot in range(len(system)):
        row = system[pivot] / system[pivot, pivot]
        system = system - np.outer(system[:, pivot], row)
        system[pivot] = row
    return torch.tensor(list(map(float, system[:, -1])), dtype=torch.float64)


@pytest.mark.parametrize("exponents", [(8, -8, -8), (-8, 8, 8), (8, 8, -8), (-8, -8, -8), (8, 8, 8), None])
def test_variances_of_any_size(exponents, engine):
    means, noise = densities(1, 14, 3)
    variances = 10 ** (noise.log().sin() * 8) if exponents is None else noise * 10.0 ** torch.tensor(exponents)
    torch.testing.assert_close(
        engine(mlpg, means, variances)[0, :, 0], exactly(means[0], variances[0]), atol=1e-8, rtol=1e-8
    )


def test_each_system_gets_a_solver_that_is_exact_for_it(engine):
    """Ten dimensions cross a kernel's block of eight. Their stiffness runs from 1 to 10²⁰, and their units vary."""
    means, noise = densities(1, 9, 30)
    spreads = torch.linspace(0, 10, 10).repeat(3)
    units = 10 ** torch.linspace(4, -4, 10).double()
    variances = 10 ** (noise.log().mul(9).sin() * spreads)
    expected = torch.stack([exactly(means[0, :, dim::10], variances[0, :, dim::10]) for dim in range(10)], 1)
    solved = engine(mlpg, means * units.repeat(3), variances * units.repeat(3) ** 2)
    torch.testing.assert_close(solved[0] / units, expected, atol=1e-8, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["each", "shared", "full"])
@pytest.mark.parametrize("edges", ["drop", "zero"])
def test_first_and_second_derivatives(kind, edges, backend):
    means, variances = densities(2, 6, 3)
    given = (
        means.requires_grad_(),
        {"each": variances, "shared": variances[0, 0], "full": covariances_like(means)}[kind].clone().requires_grad_(),
    )

    def generate(*given):
        return mlpg(
            *given, torch.tensor([6, 2]), edges=edges, mask=(torch.arange(6) != 4).expand(2, 6), backend=backend
        )

    assert torch.autograd.gradcheck(generate, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(generate, given, fast_mode=True)


@pytest.mark.parametrize(
    ("edges", "is_shared", "dtype"), [("drop", False, torch.float64), ("zero", True, torch.float32)]
)
def test_derivatives_against_autograd_through_a_dense_solve(edges, is_shared, dtype, engine):
    live = torch.arange(7) != 4
    matrix = torch.from_numpy(window_matrix(live.tolist(), USUAL, edges))[:, live]

    def solve_densely(means, variances):
        weighted = matrix.T / variances.expand(means.shape).flatten()
        return torch.linalg.solve(weighted @ matrix, weighted @ means.double().flatten()).to(dtype)

    def solve_banded(means, variances):
        return engine(mlpg, means, variances, edges=edges, mask=live[None])[0, live, 0]

    def derivatives(solve):
        means, variances = (values.to(dtype) for values in densities(1, 7, 3))
        given = means.requires_grad_(), (variances[0, 0] if is_shared else variances).requires_grad_()
        first = torch.autograd.grad(solve(*given).square().sum(), given, create_graph=True)
        second = torch.autograd.grad(sum(gradient.square().sum() for gradient in first), given)
        return *first, *second

    torch.testing.assert_close(derivatives(solve_banded), derivatives(solve_densely))


def test_padding_has_no_gradient(engine):
    given = [tensor.index_fill(1, torch.tensor([3, 4]), math.nan).requires_grad_() for tensor in densities(1, 5, 3)]
    for gradient in torch.autograd.grad(engine(mlpg, *given, torch.tensor([3])).sum(), given):
        assert gradient[:, :3].any()
        assert (gradient[:, 3:] == 0).all()


def test_edges_do_not_sag_unless_asked(engine):
    means = torch.tensor([10.0, 0, 0]).expand(1, 9, 3)
    torch.testing.assert_close(engine(mlpg, means, torch.ones(3)), means[..., :1])
    assert engine(mlpg, means, torch.ones(3), edges="zero")[0, 0, 0] < 8


@given(windows=st.sampled_from(WINDOWS), edges=st.sampled_from(["drop", "zero"]), steps=st.integers(1, 7))
def test_delta_features_are_the_window_matrix(windows, edges, steps):
    static = densities(1, steps, 2)[0]
    features = delta_features(static, windows=windows, edges=edges)
    expected = window_matrix([True] * steps, windows, edges) @ static[0].numpy()
    torch.testing.assert_close(features.view(-1, 2), torch.from_numpy(expected))
    torch.testing.assert_close(mlpg(features, torch.ones(1), windows=windows, edges=edges), static)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("steps", [1, 2, 3, 50])
def test_nnmnkwii_agrees(steps, engine):
    peer = pytest.importorskip("nnmnkwii.paramgen", reason="needs the bench-speech extra")
    means, variances = densities(1, steps, 12)
    windows = [(before, after, np.array(taps)) for before, after, taps in USUAL]
    expected = peer.mlpg(means[0].numpy(), variances[0].numpy(), windows)
    torch.testing.assert_close(engine(mlpg, means, variances, windows=windows)[0], torch.from_numpy(expected))


@given(
    windows=st.sampled_from(WINDOWS),
    edges=st.sampled_from(["drop", "zero"]),
    delay=st.integers(0, 5),
    sizes=st.lists(st.integers(0, 4), min_size=1, max_size=4),
)
def test_the_stream_is_mlpg_on_what_has_arrived(windows, edges, delay, sizes):
    means, variances = densities(2, sum(sizes), 2 * len(windows))
    stream = MLPGStream(delay, windows=windows, edges=edges)
    pushed = torch.cat(
        [stream.push(*piece) for piece in zip(means.split(sizes, 1), variances.split(sizes, 1), strict=True)], 1
    )
    assert pushed.shape[1] == max(sum(sizes) - delay, 0)
    torch.testing.assert_close(
        stream.flush(), mlpg(means, variances, windows=windows, edges=edges)[:, pushed.shape[1] :]
    )
    for frame in range(pushed.shape[1] if edges == "drop" else 0):
        seen = (tensor[:, : frame + delay + 1] for tensor in (means, variances))
        torch.testing.assert_close(pushed[:, frame], mlpg(*seen, windows=windows)[:, frame])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sptk"), reason="needs Debian's sptk")
def test_sptks_recursive_form_agrees_away_from_the_ends():
    means, variances = densities(1, 150, 6)
    stream = MLPGStream(30)
    pdfs = torch.cat([means, variances], 2).float().numpy().tobytes()
    output = subprocess.run(
        "sptk mlpg -l 2 -d -0.5 0 0.5 -d 1 -2 1 -s 30".split(), input=pdfs, capture_output=True, check=True
    ).stdout
    expected = torch.tensor(np.frombuffer(output, np.float32)).view(-1, 2)
    torch.testing.assert_close(stream.push(means, variances)[0, 40:110].float(), expected[40:110], atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_torch_path_is_log_depth_and_reads_no_value():
    counts = []
    for steps in (2**6, 2**12, 2**18):
        given = [torch.ones(4, steps, 75, device="meta", requires_grad=True) for _ in range(2)]
        with CallCounter() as counter:
            mlpg(*given).sum().backward()
        counts.append(counter.calls)
    assert counts[2] - counts[1] == counts[1] - counts[0]


def test_the_layer_half_precision_and_nothing_to_do(backend):
    means, variances = (tensor.half() for tensor in densities(2, 5, 6))
    layer = torchhmm.nn.MLPG(variances[0, 0], backend=backend)
    with torch.autocast("cpu"):
        torch.testing.assert_close(layer(means), mlpg(means.double(), variances[0, 0].double()).float())
    assert [layer(tensor).shape for tensor in (means[:0], means[:, :0])] == [(0, 5, 2), (2, 0, 2)]


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf])
def test_a_bad_variance_is_located(value):
    means, variances = densities(2, 5, 6)
    variances[1, 3, 4] = value
    for call in (mlpg, MLPGStream().push):
        with pytest.raises(ValueError, match="row 1, frame 3, feature 4"):
            call(means, variances)
    with pytest.raises(ValueError, match="row 1, frame 3 is not"):
        mlpg(means, variances.diag_embed())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"means": torch.ones(2, 5, 7)}, r"\[B, T, 3 × D\]"),
        ({"variances": torch.ones(5)}, "must broadcast"),
        ({"lengths": [1, 6]}, "between 0 and T"),
        ({"windows": [[1], [-1, 1]]}, "an odd number"),
        ({"windows": [[1, -2, 1]]}, "the static one"),
        ({"edges": "edge"}, "edges must be"),
    ],
)
def test_wrong_arguments_are_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        mlpg(**{"means": torch.ones(2, 5, 6), "variances": torch.ones(6)} | changes)
