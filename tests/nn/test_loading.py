"""Layers that are built on the meta device, by hand or by `from_pretrained`."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from torchhmm import nn

LABELS = ["O", "B-A", "I-A", "B-B", "I-B"]
SCORES = torch.linspace(-2, 2, 60).view(2, 6, 5).sin()
SYMBOLS = torch.tensor([[0, 1, 2, 3, 1, 0]])
FRAMES = SCORES[:, :, :3]


# How to make each layer, and how to use it.
LAYERS = {
    "crf": (lambda: nn.CRF.from_labels(LABELS), lambda crf: crf.marginals(SCORES)),
    "categorical": (lambda: nn.HMM(2, nn.Categorical(2, 4), end=True), lambda hmm: hmm(SYMBOLS)),
    "banded": (
        lambda: nn.HMM(5, transitions=torchhmm.Banded(torch.zeros(5, 2, device="cpu"))),
        lambda hmm: hmm(SCORES),
    ),
    "gaussian": (lambda: nn.HMM(2, nn.Gaussian(2, 3, covariance="full")), lambda hmm: hmm(FRAMES)),
    "mixture": (lambda: nn.HMM(2, nn.GaussianMixture(2, 3, 2)), lambda hmm: hmm(FRAMES)),
    "semi-crf": (lambda: nn.SemiCRF(5, 2), lambda crf: crf.marginals(SCORES)),
    "product": (
        lambda: nn.HMM(2, nn.Product(nn.Poisson(2, 1), nn.Bernoulli(2, 1)), durations=nn.PoissonDurations(2, 3)),
        lambda hmm: hmm(torch.ones(1, 4, 2)),
    ),
    "autoregressive": (
        lambda: nn.HMM(2, nn.Autoregressive(2, 3, covariance="tied"), durations=nn.Durations(2, 3)),
        lambda hmm: hmm(FRAMES),
    ),
    "pcfg": (lambda: nn.PCFG(2, 3, 4), lambda pcfg: pcfg(SYMBOLS)),
    "mlpg": (lambda: nn.MLPG(torch.tensor([1.0, 2, 3], device="cpu")), lambda layer: layer(FRAMES)),
}
every_layer = pytest.mark.parametrize("name", LAYERS)


def built_on_meta(make):
    with torch.device("meta"):
        layer = make()
    assert all(tensor.is_meta for tensor in layer.state_dict().values())
    return layer


@every_layer
@pytest.mark.parametrize("assign", [False, True])
def test_a_state_dict_fills_a_layer_from_the_meta_device(name, assign):
    make, use = LAYERS[name]
    trained = make()
    for parameter in trained.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    layer = built_on_meta(make)
    if not assign:
        layer.to_empty(device="cpu")
    layer.load_state_dict(trained.state_dict(), assign=assign)
    assert_close(use(layer), use(trained))


@every_layer
def test_reset_parameters_gives_what_a_new_layer_has(name):
    make, use = LAYERS[name]
    layer = built_on_meta(make).to_empty(device="cpu")
    for tensor in layer.state_dict().values():
        tensor.fill_(0 if tensor.dtype is torch.bool else torch.nan)
    torch.manual_seed(0)
    layer.reset_parameters()
    torch.manual_seed(0)
    assert_close(use(layer), use(make()))


def test_constraints_outlive_a_visit_to_the_meta_device():
    crf = nn.CRF.from_labels(LABELS)
    visitor = copy.deepcopy(crf).to("meta").to_empty(device="cpu")
    visitor.load_state_dict(crf.state_dict())
    assert_close(visitor.scores(), crf.scores())


def test_values_that_were_given_on_the_meta_device_get_the_cure():
    with torch.device("meta"):
        crf = nn.CRF(5, allowed_start=torch.ones(5, dtype=torch.bool))
        hmm = nn.HMM(2, start=torch.zeros(2))
    with pytest.raises(ValueError, match="make it with device='cpu'"):
        crf.to_empty(device="cpu").decode(SCORES)
    with pytest.raises(ValueError, match="make it with device='cpu'"):
        hmm.to_empty(device="cpu").reset_parameters()


def test_the_state_dict_is_still_that_of_pytorch_crf():
    peer = pytest.importorskip("torchcrf", reason="needs the bench extra").CRF(5)
    crf = built_on_meta(lambda: nn.CRF.from_labels(LABELS)).to_empty(device="cpu")
    crf.load_state_dict(peer.state_dict(), strict=True)
    peer.load_state_dict(crf.state_dict(), strict=True)
    assert_close(crf.transitions, peer.transitions)


@pytest.mark.slow
@every_layer
def test_from_pretrained(name, tmp_path):
    transformers = pytest.importorskip("transformers", reason="needs the bench extra")
    make, use = LAYERS[name]

    class Model(transformers.BertPreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.bert = transformers.BertModel(config)
            self.layer = make()
            self.post_init()

    config = transformers.BertConfig(vocab_size=20, hidden_size=24, num_hidden_layers=1, intermediate_size=24)
    trained = Model(config)
    for parameter in trained.layer.parameters():
        parameter.data += 0.5
    trained.save_pretrained(tmp_path / "whole")
    assert_close(use(Model.from_pretrained(tmp_path / "whole", use_kernels=False).layer), use(trained.layer))

    trained.bert.save_pretrained(tmp_path / "encoder")
    fresh = Model.from_pretrained(tmp_path / "encoder", use_kernels=False).layer
    if name == "crf":
        assert all(0 < parameter.abs().max() <= 0.1 for parameter in fresh.parameters())
        assert fresh.scores()["transitions"].isfinite().sum() == 19
    elif name == "semi-crf":
        assert all(0 < parameter.abs().max() <= 0.1 for parameter in fresh.parameters())
    elif name == "pcfg":
        assert 0.1 < fresh.rule_logits.std() / make().rule_logits.std() < 10
    else:
        assert_close(use(fresh), use(make()))
