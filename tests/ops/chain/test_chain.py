import math

import pytest
import torch
from hypothesis import assume, given
from torch.testing import assert_close

import torchhmm
from tests.support.chains import chains, close, enumerated, in_layout_of, rows_of, tracked
from tests.support.oracles import padded_path, random_scores


@given(chain=chains())
def test_viterbi_agrees_with_enumeration(any_route, chain):
    assume(not (any_route.options.get("scan") and isinstance(chain["transitions"], torchhmm.Banded)))
    paths, scores = any_route(torchhmm.viterbi, **chain)
    assert paths.shape == chain["mask"].shape
    for row, (positions, scored) in enumerate(rows_of(chain)):
        assert paths[row].tolist() == padded_path(scored[0], positions, paths.shape[1])
        assert scores[row].item() == pytest.approx(scored[0][1], rel=1e-5, abs=1e-5)


@given(chain=chains())
def test_forward_backward_agrees_with_enumeration(any_route, chain):
    assume(not (any_route.options.get("scan") and isinstance(chain["transitions"], torchhmm.Banded)))
    marginals, moves, _, _, totals = enumerated(chain)
    posteriors = any_route(torchhmm.forward_backward, **chain)
    close(posteriors.marginals, marginals)
    close(posteriors.transition_counts, in_layout_of(chain, moves, per_row=True))
    close(posteriors.log_partition, totals)
    close(any_route(torchhmm.log_partition, **chain), totals)
    assert ((posteriors.marginals >= 0) & (posteriors.marginals <= 1)).all()


@given(chain=chains())
def test_gradients_are_the_enumerated_expectations(any_route, chain):
    assume(not (any_route.options.get("scan") and isinstance(chain["transitions"], torchhmm.Banded)))
    marginals, moves, starts, ends, _ = enumerated(chain)
    inputs = tracked(chain)
    weights = torch.arange(len(marginals), dtype=torch.float64) - 1.5
    totals = any_route(torchhmm.log_partition, **chain)
    by_emissions, by_transitions, by_start, by_end = torch.autograd.grad(totals, inputs, weights.to(totals.dtype))
    moves = moves * weights.view(-1, 1, 1, 1)
    close(by_emissions, marginals * weights.view(-1, 1, 1))
    close(by_transitions, in_layout_of(chain, moves, per_row=False))
    close(by_start, weights @ starts)
    close(by_end, weights @ ends)


def test_the_two_word_example_of_larsens_paper(backend):
    # START → VB 4, VB → NN 9, NN → STOP 1; the first word is a VB and the second an NN.
    emissions = torch.tensor([[[1.0, 0.0], [0.0, 1.0]]]).log()
    transitions = torch.tensor([[0.0, 9.0], [0.0, 0.0]]).log()
    start = torch.tensor([4.0, 0.0]).log()
    end = torch.tensor([0.0, 1.0]).log()
    paths, scores = torchhmm.viterbi(emissions, transitions, start=start, end=end, backend=backend)
    assert [["VB", "NN"][state] for state in paths[0]] == ["VB", "NN"]
    assert scores.item() == pytest.approx(math.log(36))
    assert round(scores.item(), 2) == 3.58


@pytest.mark.parametrize("states", [1, 7, 16, 17, 45, 64, 65, 131])
@pytest.mark.parametrize("style", ["plain", "ties", "sparse", "wide"])
@pytest.mark.parametrize("shared", [True, False])
def test_backends_agree_at_awkward_sizes(states, style, shared):
    pytest.importorskip("numba")
    generator = torch.Generator().manual_seed(states)
    batch, steps = (9, 70) if shared else (2, 35)
    emissions = random_scores(generator, style, batch, steps, states)
    transitions = random_scores(generator, style, *(() if shared else (batch, steps - 1)), states, states)
    lengths = torch.randint(0, steps + 1, (batch,), generator=generator)
    arguments = (emissions, transitions, lengths)
    assert_close(*(torchhmm.viterbi(*arguments, backend=name) for name in ("fused", "torch")), rtol=0, atol=0)
    assert_close(
        *(torchhmm.forward_backward(*arguments, backend=name) for name in ("fused", "torch")), rtol=1e-4, atol=1e-5
    )


def test_a_row_does_not_depend_on_its_batch_mates(backend):
    torch.manual_seed(0)
    emissions = torch.randn(300, 90, 45)
    transitions = torch.randn(45, 45)
    lengths = torch.randint(0, 91, (300,))
    emissions[1] = math.nan
    emissions[2, 0] = -math.inf
    lengths[1:3] = 50
    together = torchhmm.viterbi(emissions, transitions, lengths, backend=backend)
    sums = torchhmm.forward_backward(emissions, transitions, lengths, backend=backend)
    assert together.scores[1].isnan()
    assert sums.log_partition[1].isnan()
    assert together.scores[2] == sums.log_partition[2] == -math.inf
    assert (together.paths[1:3] == -1).all()
    for row in (0, 3, 150, 299):
        row_emissions = emissions[row : row + 1, : lengths[row]]
        alone = torchhmm.viterbi(row_emissions, transitions, backend=backend)
        assert torch.equal(alone.paths[0], together.paths[row, : lengths[row]])
        assert alone.scores[0] == together.scores[row]
        marginals = torchhmm.forward_backward(row_emissions, transitions, backend=backend).marginals
        assert_close(marginals[0], sums.marginals[row, : lengths[row]])


def test_mass_that_underflows_early_still_counts_later(backend):
    # State 1 starts e^-200 behind, cannot be re-entered, and wins in the end.
    emissions = torch.tensor([[[0.0, -200.0], *[[-15.0, 0.0]] * 20]])
    transitions = torch.eye(2).log()
    posteriors = torchhmm.forward_backward(emissions, transitions, backend=backend)
    assert posteriors.log_partition.item() == pytest.approx(-200)
    assert posteriors.marginals[0, :, 1].min() == pytest.approx(1)


def test_float32_viterbi_keeps_its_precision_on_a_long_row(backend):
    torch.manual_seed(0)
    emissions = torch.randn(1, 5000, 4) - 300
    transitions = torch.randn(4, 4)
    exact = torchhmm.viterbi(emissions.double(), transitions.double(), backend=backend)
    (path,) = torchhmm.viterbi(emissions, transitions, backend=backend).paths
    score = emissions[0].double().gather(1, path[:, None]).sum() + transitions.double()[path[:-1], path[1:]].sum()
    # At this total, one float32 step is 0.125.
    assert score.item() == pytest.approx(exact.scores.item(), abs=0.01, rel=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_accumulates_in_float32(backend, dtype):
    torch.manual_seed(0)
    emissions = (torch.randn(3, 200, 5) * 30).to(dtype)
    transitions = torch.randn(5, 5).to(dtype)
    for function in (torchhmm.viterbi, torchhmm.log_partition, torchhmm.forward_backward):
        with torch.autocast("cpu", dtype):
            from_half = function(emissions, transitions, backend=backend)
        assert_close(from_half, function(emissions.float(), transitions.float(), backend=backend), rtol=0, atol=0)


def test_inputs_are_left_alone_and_may_be_strided(backend):
    torch.manual_seed(0)
    emissions = torch.randn(6, 2, 3).transpose(0, 1)
    transitions = torch.randn(3, 3).T
    start = torch.randn(6)[::2]
    end = torch.tensor(1.0).expand(3)
    copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in (emissions, transitions, start, end)]
    for function in (torchhmm.viterbi, torchhmm.log_partition, torchhmm.forward_backward):
        from_strided = function(emissions, transitions, [6, 4], start=start, end=end, backend=backend)
        from_copies = function(*copies[:2], torch.tensor([6, 4]), start=copies[2], end=copies[3], backend=backend)
        assert_close(from_strided, from_copies)
    assert_close([emissions, transitions, start, end], copies, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emissions": torch.zeros(4, 3)}, r"emissions must have shape \[B, T, K\]"),
        ({"transitions": torch.zeros(4, 4)}, r"transitions must have shape \[K, K\] = \[3, 3\] or .* \[2, 3, 3, 3\]"),
        ({"transitions": torch.zeros(3, 3, device="meta")}, "transitions is on meta"),
        ({"start": torch.zeros(2)}, r"start must have shape \[K\] = \[3\] or \[B, K\] = \[2, 3\], got \[2\]"),
        ({"end": [0.0] * 3}, "end must be a tensor"),
        ({"lengths": torch.tensor([4])}, r"lengths must have shape \[B\]"),
        ({"lengths": torch.tensor([4, 5])}, r"lengths\[1\] is 5"),
        ({"lengths": torch.tensor([-1, 2])}, r"lengths\[0\] is -1"),
        ({"lengths": torch.tensor([1.0, 2.0])}, "lengths must hold integers"),
        ({"mask": torch.ones(4, 2)}, r"mask must have shape \[B, T\]"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
@pytest.mark.parametrize("function", [torchhmm.viterbi, torchhmm.log_partition, torchhmm.forward_backward])
def test_mistakes_name_the_argument(backend, function, change, message):
    arguments = {"emissions": torch.zeros(2, 4, 3), "transitions": torch.zeros(3, 3), "backend": backend}
    with pytest.raises((ValueError, TypeError), match=message):
        function(**arguments | change)
