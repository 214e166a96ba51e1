import pytest
import torch
from torch.testing import assert_close

from torchhmm.speech.generation import hidden_states
from torchhmm.speech.generation.band import Band
from torchhmm.speech.model import Mixtures

STATES = 90


@pytest.mark.parametrize(("variance", "bands_tried"), [(0.01, 1), (1e4, 2)])
def test_the_band_changes_no_result_and_widens_where_states_sound_alike(variance, bands_tried, monkeypatch):
    torch.manual_seed(0)
    means = torch.randn(STATES, 2, 12, dtype=torch.float64)
    means[:, :, 4:] = 0
    variances = torch.full_like(means, variance)
    variances[:, :, 4:] += 10
    mixtures = Mixtures(torch.full((STATES, 2), 0.5, dtype=torch.float64), means, variances)
    durations = torch.randint(1, 9, (STATES,))
    staying = torch.full((STATES,), 0.7, dtype=torch.float64)
    problem = hidden_states.Problem(mixtures, staying, durations, torch.zeros_like(durations))

    reaches = []
    monkeypatch.setattr(hidden_states, "Band", lambda *given: reaches.append(given[1]) or Band(*given))
    banded = problem.case_3(4)
    assert len(reaches) == bands_tried
    monkeypatch.setattr(hidden_states, "_REACHES", ())
    whole = problem.case_3(4)
    assert_close(banded.trajectory, whole.trajectory, atol=1e-9, rtol=0)
    assert banded.log_likelihoods == pytest.approx(whole.log_likelihoods, abs=1e-8)
