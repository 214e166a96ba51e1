"""Cases 2 and 3, and durations, against enumeration."""

from itertools import pairwise, product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.examples import examples
from torchhmm import delta_features, mlpg
from torchhmm.ops.mlpg.search import search_sequence
from torchhmm.speech.durations import durations_for
from torchhmm.speech.generation.hidden_states import Problem
from torchhmm.speech.model import Mixtures

DURATIONS = torch.tensor([2, 1, 2])
SEGMENTS = {"states": [0, 1, 2], "phones": [0, 0, 1], "nothing": [0, 0, 0]}


def tiny(seed):
    noise = torch.randn(4, 3, 2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    mixtures = Mixtures(weights=noise[0, ..., 0].softmax(1), means=noise[1], variances=noise[2].exp())
    return mixtures, noise[3, :, 0, 0].sigmoid()


def sequences(setting):
    """Each allowed pair of a state sequence and a component sequence."""
    for lengths in product(range(1, 4), repeat=3):
        fits = {"states": lengths == (2, 1, 2), "phones": lengths[2] == 2, "nothing": True}[setting]
        if sum(lengths) == 5 and fits:
            states = torch.arange(3).repeat_interleave(torch.tensor(lengths))
            yield from ((states, torch.tensor(components)) for components in product(range(2), repeat=5))


def log_joint(mixtures, staying, states, components, trajectory):
    weights, means, variances = (table[states, components] for table in mixtures)
    densities = torch.distributions.Normal(means, variances.sqrt()).log_prob(delta_features(trajectory[None])[0])
    densities[[0, -1], 2:] = 0
    moves = (states.bincount() - 1) * staying.log() + (1 - staying).log()
    return densities.sum() + weights.log().sum() + moves.sum()


@pytest.mark.slow
@pytest.mark.parametrize("setting", SEGMENTS)
@examples(5)
@given(seed=st.integers(0, 999))
def test_case_3_climbs_the_likelihood_of_all_sequences_to_a_peak(setting, seed):
    model = tiny(seed)
    trajectory, _, history = Problem(*model, DURATIONS, torch.tensor(SEGMENTS[setting])).case_3(200)
    trajectory.requires_grad_()
    total = torch.stack([log_joint(*model, *sequence, trajectory) for sequence in sequences(setting)]).logsumexp(0)
    assert history[-1] == pytest.approx(total.item())
    assert all(after >= before - 1e-9 for before, after in pairwise(history))
    assert torch.autograd.grad(total, trajectory)[0].abs().max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("setting", SEGMENTS)
@examples(5)
@given(seed=st.integers(0, 999))
def test_case_2_finds_the_best_sequence_and_trajectory(setting, seed):
    mixtures, staying = tiny(seed)
    listed = list(sequences(setting))
    means = torch.stack([mixtures.means[sequence] for sequence in listed])
    variances = torch.stack([mixtures.variances[sequence] for sequence in listed])
    trajectories = mlpg(means, variances)
    scores = torch.stack(
        [
            log_joint(mixtures, staying, *sequence, trajectory)
            for sequence, trajectory in zip(listed, trajectories, strict=True)
        ]
    )
    problem = Problem(mixtures, staying, DURATIONS, torch.tensor(SEGMENTS[setting]))
    generated = problem.case_2(5, beam=len(listed))
    assert generated.log_likelihoods[-1] == pytest.approx(scores.max().item())
    torch.testing.assert_close(
        (generated.trajectory, generated.states), (trajectories[scores.argmax()], listed[scores.argmax()][0])
    )
    narrow = problem.case_2(5, beam=1).log_likelihoods
    assert all(after >= before - 1e-9 for before, after in pairwise(narrow))
    assert narrow[-1] <= scores.max() + 1e-9


@pytest.mark.parametrize("beam", [1, 3, 50])
def test_both_backends_search_alike(beam):
    pytest.importorskip("numba")
    noise = torch.randn(3, 12, 3, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(beam))
    given = noise[0, :, :, :4].mT, noise[1], noise[2].exp(), beam
    assert search_sequence(*given, "fused").tolist() == search_sequence(*given, "torch").tolist()


def test_a_long_hidden_sequence_takes_the_banded_path():
    mixtures, staying = tiny(0)
    rows = torch.arange(30) % 3
    problem = Problem(mixtures.select(rows), staying[rows], DURATIONS[rows], rows * 0)
    _, states, history = problem.case_3(4)
    assert (states.unique_consecutive().tolist(), len(states)) == (list(range(30)), 50)
    assert history == sorted(history)


@given(
    densities=st.lists(st.tuples(st.floats(0.5, 30), st.floats(0.1, 50)), min_size=1, max_size=6),
    total=st.integers(0, 200),
)
def test_durations_fill_their_total_and_are_near_the_likeliest(densities, total):
    means, variances = torch.tensor(densities, dtype=torch.float64).T
    (durations,) = durations_for(means[None], variances[None], torch.tensor([total]))
    least = int(total >= len(means))
    assert (durations.sum(), durations.min() >= least) == (total, True)
    # Giving out frames one by one, each where it costs least, is exact for convex costs.
    best = torch.full_like(durations, least)
    while best.sum() < total:
        best[((2 * (best - means) + 1) / variances).argmin()] += 1
    assert (durations - best).abs().max() <= 2
