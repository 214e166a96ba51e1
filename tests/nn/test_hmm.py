import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchhmm
from tests.support.examples import examples
from torchhmm import Banded
from torchhmm.nn import HMM, Categorical, Gaussian, GaussianMixture

STATES = 3
KINDS = {
    "categorical": lambda seed: Categorical(STATES, 5, seed=seed),
    "diag": lambda seed: Gaussian(STATES, 2, seed=seed),
    "full": lambda seed: Gaussian(STATES, 2, covariance="full", seed=seed),
    "mixture diag": lambda seed: GaussianMixture(STATES, 2, 2, seed=seed),
    "mixture full": lambda seed: GaussianMixture(STATES, 2, 2, covariance="full", seed=seed),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def model(kind, seed=0, **options):
    return HMM(STATES, KINDS[kind](seed), seed=seed, **options).double()


def data_for(kind, seed=5, rows=12, steps=25):
    generator = torch.Generator().manual_seed(seed)
    observations, states, _ = model(kind, seed).sample(rows, steps, generator=generator)
    return observations, torch.randint(1, steps + 1, (rows,), generator=generator), states


def parameters_of(hmm):
    """By hmmlearn's names."""
    emissions = hmm.emissions
    parameters = {"startprob_": hmm.start.exp(), "transmat_": hmm.transitions.exp()}
    if isinstance(emissions, Categorical):
        parameters["emissionprob_"] = emissions.log_probs.exp()
    else:
        parameters |= {"means_": emissions.means, "covars_": emissions.covariances}
    if isinstance(emissions, GaussianMixture):
        parameters["weights_"] = emissions.log_weights.exp()
    return {name: value.detach().numpy().copy() for name, value in parameters.items()}


@pytest.mark.slow
@every_kind
def test_agrees_with_hmmlearn_at_every_step(backend, kind):
    peers = pytest.importorskip("hmmlearn.hmm", reason="needs the bench extra")
    options = {"n_components": STATES, "init_params": "", "n_iter": 1}
    if kind == "categorical":
        peer = peers.CategoricalHMM(**options)
    elif kind.startswith("mixture"):
        peer = peers.GMMHMM(n_mix=2, covariance_type=kind[-4:], **options)
    else:
        peer = peers.GaussianHMM(covariance_type=kind, covars_prior=0, **options)
    hmm = model(kind, backend=backend)
    observations, lengths, _ = data_for(kind)
    live = torch.arange(25) < lengths[:, None]
    flat = observations[live].reshape(int(lengths.sum()), -1).numpy()
    sizes = lengths.tolist()
    for name, value in parameters_of(hmm).items():
        setattr(peer, name, value)
    for _ in range(4):
        likelihood, posteriors = peer.score_samples(flat, sizes)
        assert hmm(observations, lengths).sum().item() == pytest.approx(likelihood, rel=1e-9)
        np.testing.assert_allclose(
            hmm.posteriors(observations, lengths).marginals[live].detach(), posteriors, atol=1e-8
        )
        assert hmm.decode(observations, lengths).paths[live].tolist() == peer.predict(flat, sizes).tolist()
        before = parameters_of(hmm)
        peer.fit(flat, sizes)
        hmm.update(hmm.statistics(observations, lengths))
        if kind.startswith("mixture"):
            # hmmlearn takes a mixture's covariances about the old means, and EM about the new ones.
            shift = peer.means_ - before["means_"]
            peer.covars_ = peer.covars_ - (shift**2 if "diag" in kind else shift[..., None] * shift[..., None, :])
        for name, value in parameters_of(hmm).items():
            expected = peer._covars_ if name == "covars_" and "mixture" not in kind else getattr(peer, name)
            np.testing.assert_allclose(value, expected, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("transitions", [None, Banded(torch.zeros(STATES, 2))], ids=["dense", "banded"])
def test_probabilities_of_all_sequences_of_all_lengths_sum_to_one(transitions):
    hmm = HMM(STATES, Categorical(STATES, 2), transitions=transitions, end=torch.full((STATES,), 3.0))
    shares = [
        hmm(torch.tensor(list(itertools.product(range(2), repeat=size)))).exp().sum().item() for size in range(1, 9)
    ]
    assert sum(shares) == pytest.approx(1, abs=1e-4)
    lengths = hmm.sample(20_000, 9, generator=torch.Generator().manual_seed(0)).lengths
    assert (lengths.bincount(minlength=4)[1:4] / 20_000).tolist() == pytest.approx(shares[:3], abs=0.01)


@pytest.mark.slow
@every_kind
@examples(8)
@given(seed=st.integers(0, 1000), end=st.booleans(), labelled=st.sampled_from([0, 0.3]))
def test_the_likelihood_never_falls_on_ragged_data(kind, seed, end, labelled):
    observations, lengths, states = data_for(kind, seed + 1, steps=12)
    states[torch.rand(states.shape, generator=torch.Generator().manual_seed(seed)) >= labelled] = -100
    observations[torch.arange(12) >= lengths[:, None]] = -100 if kind == "categorical" else math.nan
    history = model(kind, seed, end=end).fit(observations, lengths, states=states, iterations=15, tolerance=0)
    assert all(later >= earlier - 1e-7 for earlier, later in itertools.pairwise(history))
    assert history[-1] > history[0]


@every_kind
def test_mini_batches_add_up_to_the_whole(kind):
    observations, lengths, _ = data_for(kind)
    whole = model(kind)
    parts = model(kind)
    expected = whole.fit(observations, lengths, iterations=3)
    assert parts.fit(DataLoader(TensorDataset(observations, lengths), batch_size=5), iterations=3) == pytest.approx(
        expected
    )
    assert_close(parts.state_dict(), whole.state_dict())


@every_kind
def test_an_unvisited_state_keeps_its_parameters(kind):
    never = torch.tensor([0, 0, -math.inf])
    hmm = model(kind, start=never, transitions=never.expand(3, 3))
    observations, lengths, _ = data_for(kind)
    before = parameters_of(hmm)
    hmm.update(hmm.statistics(observations, lengths), pseudo_count=0.5)
    for name, value in parameters_of(hmm).items():
        np.testing.assert_array_equal(value[2], before[name][2])
        assert not np.allclose(value[0], before[name][0])


def test_counting_gives_relative_frequencies():
    hmm = HMM(2, Categorical(2, 3))
    symbols = torch.tensor([[0, 1, 1, 2], [2, 0, 9, 9]])
    states = torch.tensor([[0, 0, 1, 1], [0, 1, 9, 9]])
    counts = hmm.count(symbols, torch.tensor([4, 2]), states=states)
    hmm.update(counts)
    assert_close(hmm.start.exp(), torch.tensor([1.0, 0]))
    assert_close(hmm.transitions.exp(), torch.tensor([[1 / 3, 2 / 3], [0, 1]]))
    assert_close(hmm.emissions.log_probs.exp(), torch.full((2, 3), 1 / 3))
    hmm.update(sum([counts, counts]), pseudo_count=1)
    assert_close(hmm.transitions.exp(), torch.tensor([[3 / 8, 5 / 8], [1 / 4, 3 / 4]]))


@pytest.mark.slow
@every_kind
def test_samples_come_from_the_model_and_labelled_em_is_counting(kind):
    source = model(kind, seed=3)
    if "full" in kind:
        source.emissions.shears.data.fill_(0.7)
    observations, states, _ = source.sample(3000, 20, generator=torch.Generator().manual_seed(0))
    expected = parameters_of(source)
    counted = source.count(observations, states=states)
    assert_close(counted, {name: source.statistics(observations, states=states)[name] for name in counted})
    source.update(counted)
    for name, value in parameters_of(source).items():
        np.testing.assert_allclose(value, expected[name], atol=0.07, err_msg=name)


def test_a_tag_dictionary_and_a_topology_survive_training():
    allowed = torch.tensor([[1, 1, 0, 0, 0], [0, 1, 1, 1, 0], [1, 1, 1, 1, 1]]).bool()
    hmm = HMM(3, Categorical(3, 5, allowed=allowed), transitions=Banded(torch.zeros(3, 2)))
    observations, lengths, _ = data_for("categorical")
    hmm.fit(observations, lengths, iterations=5, pseudo_count=0.1)
    optimiser = torch.optim.SGD(hmm.parameters(), lr=0.01, weight_decay=0.1)
    hmm(observations, lengths).sum().neg().backward()
    optimiser.step()
    assert torch.equal(hmm.emissions.log_probs.isfinite(), allowed)
    assert set(hmm.decode(observations).paths.diff().unique().tolist()) <= {0, 1}


def test_the_default_start_is_seeded_asymmetric_and_finds_far_away_clusters():
    means = torch.tensor([[1000.0], [1000.5], [1003.0]])
    source = HMM(3, Gaussian(3, 1, means=means, covariances=torch.full((3, 1), 1e-3)))
    observations = source.sample(10, 100, generator=torch.Generator().manual_seed(0)).observations
    before = torch.get_rng_state()
    first, second = (HMM(3, Gaussian(3, 1)) for _ in range(2))
    assert len(first.transitions.unique()) == 9
    assert first.fit(observations) == second.fit(observations)
    assert torch.equal(before, torch.get_rng_state())
    assert_close(first.emissions.means.sort(0).values, means, atol=0.01, rtol=0)


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_constant_data_stops_at_the_variance_floor(covariance):
    hmm = HMM(2, GaussianMixture(2, 2, 2, covariance=covariance, min_variance=0.01))
    history = hmm.fit(torch.ones(3, 5, 2), iterations=4)
    assert history[-1] == pytest.approx(-15 * math.log(2 * math.pi * 0.01), rel=1e-5)


@every_kind
def test_filtering_in_chunks_is_the_posterior_of_each_prefix(kind):
    hmm = model(kind)
    observations, lengths, _ = data_for(kind, steps=7)
    first = hmm.filter(observations[:, :3], lengths.clamp(max=3))
    second = hmm.filter(observations[:, 3:], (lengths - 3).clamp(min=0), previous=first)
    prefixes = [
        hmm.posteriors(observations[:, :size], lengths.clamp(max=size)).marginals[:, -1] for size in range(1, 8)
    ]
    assert_close(torch.cat([first.marginals, second.marginals], 1), torch.stack(prefixes, 1))
    assert_close(second.log_likelihood, hmm(observations, lengths))


@pytest.mark.slow
@every_kind
def test_gradients(backend, kind):
    hmm = model(kind, end=True, backend=backend)
    observations, lengths, _ = data_for(kind, rows=3, steps=4)
    if kind != "categorical":
        observations[torch.arange(4) >= lengths[:, None]] = math.nan
    assert gradcheck(lambda *_: hmm(observations, lengths), tuple(hmm.parameters()))


def test_scores_from_a_network_train_by_gradient_descent():
    torch.manual_seed(0)
    hmm = HMM(2, torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.LogSoftmax(-1)))
    states = torch.randint(2, (8, 10))
    frames = states[..., None] + 0.1 * torch.randn(8, 10, 1)
    optimiser = torch.optim.Adam(hmm.parameters(), lr=0.2)
    for _ in range(40):
        optimiser.zero_grad()
        hmm(frames, states=states).mean().neg().backward()
        optimiser.step()
    assert torch.equal(hmm.decode(frames).paths, states)
    assert torch.equal(torchhmm.kbest(**hmm.scores(frames), k=2).paths[:, 0], states)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("diag")(torch.zeros(2, 4, 3)), r"observations must have shape \[B, T, D\] with D = 2"),
        (lambda: model("diag").fit(torch.zeros(2, 4)), r"observations must have shape \[B, T, D\]"),
        (lambda: model("diag").fit(torch.full((2, 4, 2), math.nan)), "NaN"),
        (lambda: model("categorical")(torch.tensor([[0, 5]])), "between 0 and 4, got 5"),
        (lambda: model("categorical")(torch.zeros(1, 2, 2)), r"shape \[B, T\], or \[T\] .* got \[1, 2, 2\]"),
        (lambda: model("categorical")(torch.tensor([[0]]), states=torch.tensor([[3]])), "states must be below 3"),
        (lambda: model("categorical").fit(iter([torch.tensor([[0]])])), "not an iterator"),
        (lambda: model("categorical").fit([]), "no observations"),
        (lambda: HMM(2).fit(torch.full((1, 1, 2), -math.inf)), "row 0 .* is impossible"),
        (lambda: HMM(2)(torch.zeros(1, 1, 3)), r"observations must have shape \[B, T, K\] = \[1, 1, 2\]"),
        (lambda: HMM(2, transitions=torch.zeros(3, 3)), r"transitions must have shape \[K, K\]"),
        (lambda: HMM(2, start=torch.full((2,), -math.inf)), "start must hold log-probabilities"),
        (lambda: HMM(2, Categorical(3, 4)), "emissions must have 2 states"),
        (lambda: Gaussian(1, 1, covariances=torch.zeros(1, 1)), "covariances must be positive"),
        (
            lambda: HMM(2, transitions=Banded(torch.zeros(2, 2))).count(
                torch.zeros(1, 2, 2), states=torch.tensor([[1, 0]])
            ),
            "1 → 0",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
