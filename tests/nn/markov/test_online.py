"""Filtering, streams, forecasts, durations and transitions by position, each against another route to its answer."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from tests.support.hmms import assert_never_falls, model, rows_for
from torchhmm import nn

CASES = [("diag", "plain"), ("poisson", "banded"), ("autoregressive", "plain"), ("categorical", "durations")]
every_case = pytest.mark.parametrize(("kind", "structure"), CASES)


@every_case
def test_filtering_in_chunks(backend, kind, structure):
    hmm = model(kind, structure, backend=backend)
    rows = rows_for(kind, steps=7)
    belief = None
    for first, stop in itertools.pairwise([0, 1, 1, 4, 7]):
        belief = hmm.filter(rows[:, first:stop], previous=belief)
        for step in range(first, stop):
            assert_close(belief.marginals[:, step - first], hmm.posteriors(rows[:, : step + 1]).marginals[:, -1])
    assert_close(belief.log_likelihood, hmm(rows))


@pytest.mark.parametrize("structure", ["plain", "banded"])
@pytest.mark.parametrize("spread", [1, 300])
def test_filtering_long_rows_with_holes(backend, structure, spread):
    hmm = model(structure=structure, backend=backend)
    rows = spread * rows_for(rows=2, steps=600)
    mask = torch.arange(600) % torch.tensor([[200], [7]]) > torch.tensor([[90], [0]])
    first = hmm.filter(rows[:, :550], mask=mask[:, :550])
    second = hmm.filter(rows[:, 550:], mask=mask[:, 550:], previous=first)
    assert_close(first.marginals[:, 300], hmm.posteriors(rows[:, :301], mask=mask[:, :301]).marginals[:, -1])
    assert_close(second.log_likelihood, hmm(rows, mask=mask))


def test_filtering_a_long_row_on_a_gpu_takes_few_launches(standin):
    hmm = model().to("standin")
    rows = rows_for(rows=1, steps=4000).to("standin")
    assert standin.cost(lambda: hmm.filter(rows)).launches < 2000


@every_case
@pytest.mark.parametrize("lag", [0, 3, 20])
def test_a_stream_gives_what_each_prefix_does(backend, kind, structure, lag):
    hmm = model(kind, structure, backend=backend)
    rows = rows_for(kind, steps=9)
    stream = hmm.stream(lag)
    results = [stream.push(rows[:, first:stop]) for first, stop in itertools.pairwise([0, 1, 1, 6, 9])]
    marginals, paths = (torch.cat(parts, 1) for parts in zip(*results, stream.flush(), strict=True))
    for step in range(9):
        seen = rows[:, : step + lag + 1]
        assert_close(marginals[:, step], hmm.posteriors(seen).marginals[:, step])
        if structure == "plain":
            assert torch.equal(paths[:, step], hmm.decode(seen).paths[:, step])


@pytest.mark.parametrize("structure", ["plain", "banded", "durations"])
def test_a_forecast_is_the_posterior_of_missing_frames(structure):
    hmm = model(structure=structure, allow_missing=True)
    rows = rows_for(steps=5)
    longer = torch.cat([rows, torch.full((4, 200, 2), torch.nan)], 1)
    expected = hmm.posteriors(longer).marginals[:, 5:]
    forecast = hmm.forecast(rows, steps=200)
    assert_close(forecast.states, expected)
    assert_close(forecast.means, expected @ hmm.emissions.means)
    assert_close(hmm.stationary(), expected[0, -1])


def test_an_autoregressive_forecast_is_the_mean_over_all_futures():
    coefficients = torch.tensor([[0.9, -0.2], [-0.5, 0.4]], dtype=torch.float64)
    emissions = nn.Autoregressive(2, 1, 2, intercepts=[[1.0], [-2.0]], coefficients=coefficients.view(2, 2, 1, 1))
    hmm = nn.HMM(2, emissions).double()
    series = [0.3, 1.0, -1.5]
    expected = 0
    for path in itertools.product(range(2), repeat=4):
        moves = sum(hmm.transitions[pair] for pair in itertools.pairwise(path))
        values = list(series)
        for state in path:
            values.append(
                emissions.intercepts[state, 0]
                + coefficients[state, 0] * values[-1]
                + coefficients[state, 1] * values[-2]
            )
        expected += (hmm.filter(series).log_prediction[0, path[0]] + moves).exp() * values[-1]
    assert_close(hmm.forecast(series, steps=4).means[0, -1, 0], expected)


def test_with_durations_all_sequences_sum_to_one_and_are_sampled_so(backend):
    hmm = model("categorical", "durations", backend=backend)
    probs = hmm(torch.tensor(list(itertools.product(range(4), repeat=4)))).exp()
    assert probs.sum().item() == pytest.approx(1)
    drawn = hmm.sample(40_000, 4, generator=torch.Generator().manual_seed(0)).observations
    assert_close(
        (drawn @ torch.tensor([64, 16, 4, 1])).bincount(minlength=256).double() / 40_000, probs, atol=0.003, rtol=0
    )


@pytest.mark.parametrize("family", [nn.Durations, nn.PoissonDurations])
def test_em_finds_the_durations_even_in_short_rows(family):
    durations = nn.PoissonDurations(2, 12, means=[3.0, 6.0])
    source = nn.HMM(2, nn.Gaussian(2, 1, means=[[0.0], [5.0]]), durations=durations)
    rows = source.sample(400, 15, generator=torch.Generator().manual_seed(0)).observations
    hmm = nn.HMM(2, nn.Gaussian(2, 1), durations=family(2, 12))
    assert_never_falls(hmm.fit(rows))
    assert_close(hmm.durations.means.sort().values, durations.means, atol=0.2, rtol=0)


def test_transitions_for_each_position(backend):
    hmm = model(backend=backend)
    rows = rows_for(steps=6)
    logits = torch.randn(4, 5, 3, 3, dtype=torch.float64, requires_grad=True)
    expected = torchhmm.log_partition(hmm.emissions(rows), logits.log_softmax(3), start=hmm.start)
    actual = hmm(rows, transitions=logits)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(totals.sum(), logits) for totals in (actual, expected)))
    assert_close(hmm(list(rows), transitions=list(logits)), expected)
    assert_close(hmm.filter(rows, transitions=logits).log_likelihood, expected)
    assert_never_falls(hmm.fit(rows, transitions=logits, iterations=5, restarts=2))
