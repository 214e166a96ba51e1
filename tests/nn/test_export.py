"""ONNX, whole-graph compiling of the grammar and MLPG, and vmap."""

import pytest
import torch
from torch.testing import assert_close

import torchhmm
from torchhmm import nn

LABELS = ["O", "B-X", "I-X", "B-Y", "I-Y"]


class Decoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.crf = nn.CRF.from_labels(LABELS)

    def forward(self, emissions, mask):
        return tuple(self.crf.decode(emissions, mask))


def emissions_and_mask(batch, steps):
    torch.manual_seed(steps)
    return 3 * torch.randn(batch, steps, len(LABELS)), torch.rand(batch, steps) < 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnxruntime_finds_the_same_paths(dynamo, tmp_path):
    onnx = pytest.importorskip("onnx", reason="needs the integrations extra")
    onnxruntime = pytest.importorskip("onnxruntime", reason="needs the integrations extra")
    if not dynamo and not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    decoder = Decoder().eval()
    axes = {0: "batch", 1: "length"}
    sizes = {"dynamic_shapes": [axes, axes]} if dynamo else {"dynamic_axes": {"emissions": axes, "mask": axes}}
    path = tmp_path / "crf.onnx"
    torch.onnx.export(
        decoder, emissions_and_mask(2, 7), path, input_names=["emissions", "mask"], dynamo=dynamo, **sizes
    )
    assert {opset.domain for opset in onnx.load(path).opset_import} == {""}
    session = onnxruntime.InferenceSession(path)

    ties = torch.zeros(2, 4, 5), torch.tensor([[True] * 4, [False] * 4])
    impossible = torch.full((1, 3, 5), -torch.inf), torch.ones(1, 3, dtype=torch.bool)
    for emissions, mask in [*(emissions_and_mask(*size) for size in [(1, 1), (5, 3), (3, 400)]), ties, impossible]:
        paths, scores = session.run(None, {"emissions": emissions.numpy(), "mask": mask.numpy()})
        assert_close((torch.tensor(paths), torch.tensor(scores)), decoder(emissions, mask), rtol=0, atol=0)


def assert_compiles_whole(function, inputs_of, parameters=()):
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend="aot_eager")
    for steps in (4, 7):
        inputs = inputs_of(steps)
        tracked = [*(tensor for tensor in inputs if tensor.requires_grad), *parameters]
        actual = compiled(*inputs)
        expected = function(*inputs)
        assert_close(actual, expected)
        if tracked:
            gradients = [torch.autograd.grad(result.square().sum(), tracked) for result in (actual, expected)]
            assert_close(*gradients)


def scores(*shape):
    return torch.randn(shape, requires_grad=True)


@pytest.mark.slow
def test_inside_compiles_as_a_whole_graph():
    def inputs_of(steps):
        return scores(2, steps, 3), scores(2, 5, 5), scores(2), torch.tensor([steps, 2])

    assert_compiles_whole(torchhmm.inside, inputs_of)


@pytest.mark.slow
def test_the_pcfg_compiles_as_a_whole_graph():
    pcfg = nn.PCFG(2, 3, 6)

    def inputs_of(steps):
        return torch.randint(6, (2, steps)), torch.tensor([steps, 3])

    assert_compiles_whole(pcfg, inputs_of, list(pcfg.parameters()))
    assert_compiles_whole(pcfg.marginals, inputs_of)
    assert_compiles_whole(pcfg.decode, inputs_of)


@pytest.mark.slow
@pytest.mark.parametrize("windows", [None, [[1.0], [-1.0, 0.0, 1.0], (1, 0, [-1.0, 1.0])]])
def test_mlpg_compiles_as_a_whole_graph(windows, backend):
    def inputs_of(steps):
        return scores(2, steps, 6), torch.rand(6).add(0.1).requires_grad_(), torch.tensor([steps, 3])

    assert_compiles_whole(nn.MLPG(windows=windows, backend=backend), inputs_of)


@pytest.mark.slow
def test_the_weighted_loss_compiles_as_a_whole_graph():
    crf = nn.CRF(3)

    def loss(emissions, tags):
        return crf(emissions, tags, class_weights=torch.tensor([1.0, 2.0, 0.5]), reduction="token_mean")

    assert_compiles_whole(loss, lambda steps: (scores(2, steps, 3), torch.randint(3, (2, steps))), [*crf.parameters()])


@pytest.mark.parametrize("decode", [torchhmm.viterbi, lambda *arguments: torchhmm.kbest(*arguments, k=2)])
@pytest.mark.parametrize("axes", [(0, None, 0), (0, 0, None), (None, 0, None), (1, None, None)])
def test_vmap_of_a_decoder_equals_a_loop(decode, axes):
    torch.manual_seed(0)
    entries = [(torch.randn(2, 5, 4), torch.randn(4, 4), torch.randint(6, (2,))) for _ in range(3)]
    columns = list(zip(*entries, strict=True))
    mapped = [
        column[0] if axis is None else torch.stack(column, axis) for column, axis in zip(columns, axes, strict=True)
    ]
    actual = torch.vmap(decode, in_dims=axes)(*mapped)
    for entry in range(3):
        arguments = [column[0 if axis is None else entry] for column, axis in zip(columns, axes, strict=True)]
        assert_close([result[entry] for result in actual], list(decode(*arguments)))


@pytest.mark.parametrize(
    "function",
    [
        lambda emissions: torchhmm.forward_backward(emissions, torch.zeros(3, 3)),
        lambda emissions: torchhmm.posterior_decode(emissions, torch.zeros(3, 3)),
        lambda emissions: torchhmm.second_order_viterbi(emissions, torch.zeros(4, 4, 4)),
        lambda emissions: torchhmm.mlpg(emissions, torch.ones(3)),
        lambda emissions: torchhmm.inside(emissions, torch.zeros(2, 5, 5), torch.zeros(2)),
        nn.PCFG(2, 3).decode,
    ],
)
def test_what_vmap_cannot_do_says_so(function):
    with pytest.raises(NotImplementedError, match="does not work under vmap"):
        torch.vmap(function)(torch.randn(2, 2, 4, 3))
