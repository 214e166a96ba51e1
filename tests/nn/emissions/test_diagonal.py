"""The mathematics that the Gaussian layers and speech share, against torch.distributions."""

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from torchhmm.nn import Gaussian
from torchhmm.nn.emissions.normal.diagonal import density_terms, estimate, powers, weighted_moments


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_log_densities_are_those_of_the_normal_distribution(dtype):
    frames = noise(7, 3, dtype=dtype)
    means, log_variances = noise(2, 4, 3, dtype=dtype)
    terms = density_terms(means, log_variances.exp())
    expected = Normal(means, (log_variances / 2).exp()).log_prob(frames.unsqueeze(1)).sum(2)
    assert_close(terms.log_densities(frames), expected)
    assert_close(powers(frames) @ terms.packed().T, expected)


def test_the_m_step_weighs_frames_and_floors_variances():
    frames = torch.tensor([[1.0], [5.0], [7.0]])
    shares = torch.tensor([[0.75, 0], [0.25, 0], [0, 1]])
    fitted = estimate(weighted_moments(frames, shares), min_variance=0.25)
    assert fitted.means.flatten().tolist() == [2, 7]
    assert fitted.variances.flatten().tolist() == [3, 0.25]


@pytest.mark.slow
def test_the_layer_compiles_as_one_graph():
    layer = Gaussian(2, 3)
    frames = noise(2, 7, 3, dtype=torch.float32)
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(frames), layer(frames))
