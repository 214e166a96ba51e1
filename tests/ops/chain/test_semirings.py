import math
from collections import Counter

import pytest
import torch
from hypothesis import given
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchhmm
from tests.support.chains import chains, close, enumerated, rows_of, tracked
from tests.support.oracles import padded_path, posterior, random_scores
from torchhmm import semiring_sum, semirings


def approx(expected):
    return pytest.approx(expected, rel=2e-5, abs=2e-5)


@given(chain=chains())
def test_every_semiring_agrees_with_enumeration(chain):
    rings = (semirings.Max(), semirings.Log(), semirings.Count(), semirings.KBest(4))
    best, totals, counts, top = (semiring_sum(ring, **chain).tolist() for ring in rings)
    entropies = torchhmm.entropy(**chain).tolist()
    for row, (_, scored) in enumerate(rows_of(chain)):
        scores = [score for _, score in scored]
        total, paths = posterior(scored)
        assert (best[row], totals[row]) == approx((scores[0], total))
        assert counts[row] == sum(score > -math.inf for score in scores)
        assert top[row] == approx([*scores, *[-math.inf] * 4][:4])
        assert entropies[row] == pytest.approx(-sum(share * math.log(share) for _, share in paths if share), abs=2e-3)


@given(chain=chains())
def test_the_plain_recurrence_has_clean_gradients(chain):
    marginals, *_ = enumerated(chain)
    emissions, *_ = inputs = tracked(chain)
    if emissions.shape[1] > 0:
        (gradient,) = torch.autograd.grad(semiring_sum(semirings.Log(), **chain).sum(), emissions)
        assert_close(gradient.double(), marginals, atol=2e-3, rtol=0)
        gradients = torch.autograd.grad(torchhmm.entropy(**chain).sum(), inputs, materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.slow
@pytest.mark.parametrize("states", [5, 45, 70])
def test_the_tuned_paths_agree_with_the_recurrence(route, states):
    generator = torch.Generator().manual_seed(states)
    shapes = {"emissions": (4, 50, states), "transitions": (states, states), "start": (states,), "end": (states,)}
    chain = {name: random_scores(generator, "sparse", *shape) for name, shape in shapes.items()}
    chain["mask"] = torch.rand(4, 50, generator=generator) < 0.8
    assert_close(torchhmm.viterbi(**chain, **route).scores, semiring_sum(semirings.Max(), **chain))
    assert_close(torchhmm.log_partition(**chain, **route), semiring_sum(semirings.Log(), **chain))
    assert_close(torchhmm.kbest(**chain, k=7).scores, semiring_sum(semirings.KBest(7), **chain))


@given(chain=chains())
def test_kbest_agrees_with_enumeration(chain):
    paths, scores = torchhmm.kbest(**chain, k=5)
    assert torch.equal(paths[:, 0], torchhmm.viterbi(**chain).paths)
    for row, (positions, scored) in enumerate(rows_of(chain)):
        possible = {
            tuple(padded_path(item, positions, paths.shape[2])): item[1] for item in scored if item[1] > -math.inf
        }
        ranked = list(map(tuple, paths[row].tolist()))
        count = min(len(possible), 5)
        assert scores[row].tolist() == approx([*possible.values(), *[-math.inf] * 5][:5])
        assert [possible[path] for path in ranked[:count]] == approx(scores[row, :count].tolist())
        assert len(set(ranked[:count])) == count
        assert (paths[row, count:] == -1).all()


@given(chain=chains())
def test_samples_follow_the_posterior(chain):
    paths, log_probs = torchhmm.sample(**chain, samples=1500, generator=torch.Generator().manual_seed(0))
    for row, (positions, scored) in enumerate(rows_of(chain)):
        total, shares = posterior(scored)
        if total == -math.inf:
            assert (paths[row] == -1).all()
            assert (log_probs[row] == -math.inf).all()
            continue
        shares = dict(shares)
        drawn = list(map(tuple, paths[row][:, positions].tolist()))
        assert log_probs[row].exp().tolist() == approx([shares[path] for path in drawn])
        counts = Counter(drawn)
        assert max(abs(counts[path] / 1500 - share) for path, share in shares.items()) < 0.06


@pytest.mark.slow
@given(chain=chains())
def test_posterior_decoding_gets_the_most_states_right_among_possible_paths(backend, chain):
    marginals, *_ = enumerated(chain)
    paths, scores = torchhmm.posterior_decode(**chain, backend=backend)
    for row, (positions, scored) in enumerate(rows_of(chain)):
        gains = {
            path: marginals[row, positions, list(path)].sum().item() for path, score in scored if score > -math.inf
        }
        best = max(gains.values(), default=-math.inf)
        assert scores[row].item() == approx(best)
        assert gains.get(tuple(paths[row, positions].tolist()), -math.inf) == approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 3), (2, 3, 3, 3), (3, 2)], ids=["shared", "per position", "banded"])
@pytest.mark.parametrize("name", ["log_partition", "forward_backward", "entropy"])
def test_first_and_second_derivatives(backend, shape, name):
    torch.manual_seed(0)
    inputs = [torch.randn(size, dtype=torch.float64, requires_grad=True) for size in ((2, 4, 3), shape, (3,), (3,))]
    mask = torch.tensor([[False, True, False, True], [True] * 4])
    options = {"mask": mask} if name == "entropy" else {"mask": mask, "backend": backend}

    def function(emissions, transitions, start, end):
        moves = torchhmm.Banded(transitions) if shape == (3, 2) else transitions
        return getattr(torchhmm, name)(emissions, moves, start=start, end=end, **options)

    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_one_tensor_as_both_start_and_end(backend):
    emissions = torch.randn(2, 3, 3).double()
    transitions = torch.randn(3, 3).double()
    edge = torch.randn(3).double().requires_grad_()
    from_counts, from_recurrence = (
        torch.autograd.grad(
            torchhmm.log_partition(emissions, transitions, start=edge, end=edge, backend=backend).sum(),
            edge,
            create_graph=keep,
        )[0]
        for keep in (False, True)
    )
    close(from_counts, from_recurrence.detach())
