"""EM at any scale, from good starts, with restarts, weights and frozen parameters."""

import io
import math
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhmm
from tests.support.hmms import EMISSIONS, STRUCTURES, assert_never_falls, model, regimes, rows_for
from torchhmm import Banded
from torchhmm.nn import HMM, Categorical, Emissions, Gaussian, Poisson
from torchhmm.nn.fitting import loop


@pytest.mark.parametrize("level", [1e3, 1e7])
@pytest.mark.parametrize("size", [600, 3000])
def test_a_reading_that_is_exactly_zero_when_off(backend, level, size):
    states, noise = regimes(size)
    frames = (states * level * (1 + noise / 10))[None, :, None]
    hmm = HMM(2, Gaussian(2, 1, min_variance=1e-6 if size == 3000 else None), backend=backend).double()
    assert_never_falls(hmm.fit(frames, iterations=6, tolerance=0))
    normal = torch.distributions.Normal(hmm.emissions.means.flatten(), hmm.emissions.covariances.flatten().sqrt())
    assert_close(hmm(frames), torchhmm.log_partition(normal.log_prob(frames), hmm.transitions, start=hmm.start))


def test_a_narrow_state_is_not_blurred_by_a_far_one():
    states, noise = regimes()
    hmm = HMM(2, Gaussian(2, 1))
    hmm.fit(noise * (1 + 1e6 * states) + 1e7 * states)
    assert hmm.emissions.covariances.min().item() == pytest.approx(
        noise[states == 0].var(correction=0).item(), rel=1e-3
    )


@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_collinear_columns(covariance):
    states, noise = regimes()
    column = 1000 * (4 * states + noise)
    history = HMM(2, Gaussian(2, 2, covariance=covariance)).fit(torch.stack([column, 3 * column], 1).float())
    assert_never_falls(history)
    assert len(history) < 30


@pytest.mark.parametrize("kind", ["diag", "full", "tied", "autoregressive", "mixture tied"])
def test_units_and_offsets_change_no_state(kind):
    rows = rows_for(kind, steps=60)
    paths = []
    for frames in (rows, rows * torch.tensor([1e-7, 1e5]) + torch.tensor([0.01, 1e9])):
        hmm = model(kind)
        hmm.fit(frames, iterations=8)
        paths.append(hmm.decode(frames).paths)
    assert torch.equal(*paths)


def test_an_offset_that_float32_cannot_hold_widens_the_model():
    states, noise = regimes()
    hmm = HMM(2, Gaussian(2, 1))
    with pytest.warns(UserWarning, match="now in float64"):
        hmm.fit(4 * states + noise + 1e8)
    assert sorted((hmm.emissions.means - 1e8).flatten().tolist()) == pytest.approx([0, 4], abs=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("named", [(0, 1), (1,)])
def test_a_few_labels_name_the_states(seed, named):
    states, noise = regimes()
    labels = states.where((torch.arange(600) % 50 == 0) & torch.isin(states, torch.tensor(named)), -1)
    for emissions, frames in ((Gaussian(2, 1, seed=seed), 4 * states + noise), (Categorical(2, 2, seed=seed), states)):
        hmm = HMM(2, emissions, seed=seed)
        hmm.fit(frames, states=labels)
        assert (hmm.decode(frames).paths[0] == states).float().mean() > 0.98


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_a_ring", [False, True])
def test_the_start_follows_the_topology(seed, is_a_ring):
    generator = torch.Generator().manual_seed(0)
    states = torch.randint(10 if is_a_ring else 5, (30, 60), generator=generator).sort(1).values % 5
    frames = 4.0 * states + torch.randn(30, 60, generator=generator)
    ring = {"transitions": (torch.eye(5) + torch.eye(5).roll(1, 1)).log()}
    line = {"transitions": Banded(torch.zeros(5, 2)), "start": torch.eye(5)[0].log()}
    hmm = HMM(5, Gaussian(5, 1, seed=seed), seed=seed, **(ring if is_a_ring else line))
    hmm.fit(frames)
    assert sorted(hmm.emissions.means.round().flatten().tolist()) == [0, 4, 8, 12, 16]


@pytest.mark.parametrize("kind", ["diag", "full", "autoregressive", "product"])
def test_each_frozen_parameter_stays_and_em_still_rises(kind):
    for name, _ in model(kind, "durations").named_parameters():
        hmm = model(kind, "durations")
        before = hmm.get_parameter(name).requires_grad_(False).clone()
        assert_never_falls(hmm.fit(rows_for(kind), iterations=4, restarts=2))
        assert torch.equal(hmm.get_parameter(name), before), name


def test_warnings():
    with pytest.warns(UserWarning, match="every parameter is frozen"):
        model().requires_grad_(False).fit(rows_for(), iterations=1)
    with pytest.warns(UserWarning, match=r"transitions\.log\(\)"):
        HMM(2, transitions=torch.tensor([[0.95, 0.05], [0.0, 1.0]]))
    with pytest.warns(UserWarning, match=r"log_probs\.log\(\)"):
        Categorical(1, 3, log_probs=np.array([[0.33, 0.33, 0.33]]))


@pytest.mark.parametrize("kind", EMISSIONS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_restarts_keep_the_best_run(kind, structure):
    rows = rows_for(kind)
    options = {"lengths": [20, 7, 0, 15], "iterations": 4, "tolerance": 0}
    hmm = model(kind, structure)
    history = hmm.fit(rows, restarts=3, **options)
    assert_never_falls([*history, hmm(rows, options["lengths"]).sum().item()])
    assert history[-1] >= model(kind, structure).fit(rows, **options)[-1] - 1e-6


@pytest.mark.parametrize("structure", ["plain", "ends", "banded", "durations"])
@pytest.mark.parametrize("restarts", [1, 3])
def test_every_engine_trains_alike(engine, structure, restarts):
    options = {"lengths": [6, 3, 0, 5], "weights": [1, 2, 1, 0.5], "iterations": 2, "pseudo_count": 0.1}
    expected = model(structure=structure, backend="torch")
    actual = model(structure=structure, **engine.options).to(engine.device)
    histories = [hmm.fit(rows_for(steps=6), restarts=restarts, **options) for hmm in (actual, expected)]
    assert histories[0] == pytest.approx(histories[1])
    assert_close(actual.state_dict(), expected.state_dict(), check_device=False)


@pytest.mark.parametrize("kind", EMISSIONS)
def test_every_family_runs_on_a_gpu(gpu, kind):
    def results(hmm):
        history = hmm.fit(rows_for(kind, steps=12), restarts=2, iterations=2)
        return torch.tensor(history[-1]), hmm.forecast(rows_for(kind), steps=2), hmm.sample(1, 3).states.shape

    assert_close(results(model(kind).to(gpu)), results(model(kind)), check_device=False, rtol=1e-5, atol=1e-5)


def test_the_kernel_for_many_states_and_threads_is_the_torch_path():
    frames = torch.randn(40, 300, 3, generator=torch.Generator().manual_seed(0))
    histories = [HMM(11, Gaussian(11, 3), backend=name).fit(frames, iterations=3) for name in ("auto", "torch")]
    assert histories[0] == pytest.approx(histories[1], rel=1e-10)


@pytest.mark.parametrize("structure", ["plain", "durations"])
def test_a_weight_is_a_repeat(structure):
    rows = rows_for()
    hmm = model(structure=structure)
    assert_close(hmm.statistics(rows, weights=[2, 0, 1, 1]), hmm.statistics(rows[[0, 0, 2, 3]]))


class Exponential(Emissions):
    """It keeps its rates in a plain attribute."""

    def __init__(self):
        super().__init__(2, num_features=1)
        self.rates = torch.ones(2)

    def forward(self, observations):
        return self.rates.log() - self.rates * observations

    def statistics(self, frames, occupancies):
        return {"count": occupancies.sum(0), "time": (occupancies * frames).sum(0)}

    def update(self, statistics, pseudo_count):
        self.rates = statistics["count"] / statistics["time"]


def test_a_users_emissions_take_part_in_restarts():
    states, _ = regimes()
    waits = torch.empty(600).exponential_(generator=torch.Generator().manual_seed(0)) * (1 + 19 * states)
    hmm = HMM(2, Exponential(), start=torch.zeros(2), transitions=torch.zeros(2, 2))
    hmm.fit(waits, restarts=3)
    assert sorted(hmm.emissions.rates.tolist()) == pytest.approx([0.05, 1], rel=0.2)


def test_only_a_terminal_gets_a_bar(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(loop, "_SECONDS_BEFORE_A_BAR", -math.inf)
    model().fit(rows_for(), iterations=2)
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    model().fit(rows_for(), iterations=2)
    assert "log-likelihood" in sys.stderr.getvalue()


@pytest.mark.parametrize(("states", "published"), [(2, -341.8787), (3, -328.5275)])
def test_zucchini_and_macdonalds_earthquakes(data, states, published):
    counts = np.loadtxt(data / "series" / "earthquakes.csv")
    hmm = HMM(states, Poisson(states, 1))
    hmm.fit(counts)
    assert hmm(counts).item() == pytest.approx(published, abs=1e-3)
