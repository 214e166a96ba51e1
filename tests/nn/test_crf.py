import inspect
import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.support.devices import moved
from tests.support.oracles import chain_paths, posterior
from torchhmm import semiring_sum
from torchhmm.nn import CRF
from torchhmm.nn.crf import CRFKeywords
from torchhmm.semirings import Log


def randomised(crf):
    for parameter in crf.parameters():
        torch.nn.init.normal_(parameter)
    return crf


def gradients(loss, *tensors):
    return torch.autograd.grad(loss.sum(), tensors)


@pytest.mark.parametrize("reduction", ["sum", "mean", "token_mean", "none"])
@pytest.mark.parametrize("states", [1, 17, 45])
def test_agrees_with_pytorch_crf(backend, reduction, states):
    torchcrf = pytest.importorskip("torchcrf", reason="needs the bench extra")
    torch.manual_seed(0)
    peer = randomised(torchcrf.CRF(states, batch_first=True))
    crf = CRF(states, backend=backend)
    crf.load_state_dict(peer.state_dict())
    peer.load_state_dict(crf.state_dict())
    emissions = torch.randn(9, 14, states, requires_grad=True)
    tags = torch.randint(states, (9, 14))
    mask = torch.arange(14) < torch.randint(1, 15, (9, 1))
    loss = crf(emissions, tags, mask, reduction=reduction)
    expected = -peer(emissions, tags, mask, reduction)
    assert_close(loss, expected, atol=1e-4, rtol=1e-5)
    assert_close(
        gradients(3 * loss, emissions, *crf.parameters()),
        gradients(3 * expected, emissions, *peer.parameters()),
        atol=1e-4,
        rtol=1e-4,
    )
    assert [path[path >= 0].tolist() for path in crf.decode(emissions, mask).paths] == peer.decode(emissions, mask)


@given(seed=st.integers(0, 10**6), steps=st.integers(0, 4), partial=st.booleans())
def test_the_loss_agrees_with_enumeration_under_any_mask_and_constraints(engine, seed, steps, partial):
    torch.manual_seed(seed)
    crf = randomised(
        CRF(3, allowed_transitions=torch.rand(3, 3) < 0.8, allowed_end=torch.rand(3) < 0.9, **engine.options)
    )
    emissions = torch.randn(5, steps, 3)
    tags = torch.randint(3, (5, steps))
    mask = torch.rand(5, steps) < 0.7
    allowed = (tags[..., None] == torch.arange(3)) | (partial & (torch.rand(5, steps, 3) < 0.5))
    emissions[~mask] = math.nan
    tags[~mask] = 77
    batch = moved((emissions.requires_grad_(), allowed if partial else tags, mask), engine.device)
    losses = crf.to(engine.device)(*batch, reduction="none")
    (gradient, *others) = gradients(losses, emissions, *crf.parameters())
    assert all(tensor.isfinite().all() for tensor in (gradient, *others))
    for row in range(5):
        positions = mask[row].nonzero().flatten().tolist()
        _, paths = posterior(chain_paths(emissions[row], positions=positions, **crf.scores()))
        right = {path: share for path, share in paths if allowed[row, positions, list(path)].all()}
        mass = sum(right.values())
        expected = torch.zeros(steps, 3)
        assert losses[row].item() == pytest.approx(-math.log(mass) if mass else math.inf, abs=1e-5)
        for path, share in paths if mass else []:
            expected[positions, list(path)] += share - right.get(path, 0) / mass
        assert_close(gradient[row], expected)


def test_the_loss_and_all_its_gradients_are_those_of_the_definition(engine):
    torch.manual_seed(0)
    crf = randomised(CRF.from_labels(["O", "B-X", "I-X"], **engine.options))
    emissions = torch.randn(3, 4, 3, requires_grad=True)
    weights = torch.tensor([2.0, -1, 0.5])
    tags = torch.tensor([[1, 2, 0, 1], [-100, 0, -100, 1], [1, -100, -100, -100]])
    mask = tags >= 0
    on_path = torch.where(tags[..., None] == torch.arange(3), emissions, -math.inf)
    whole, path = (semiring_sum(Log(), scores, mask=mask, **crf.scores()) for scores in (emissions, on_path))
    expected = gradients((whole - path) * weights, emissions, *crf.parameters())
    losses = crf.to(engine.device)(*moved((emissions, tags), engine.device), reduction="none").cpu()
    assert_close(losses, whole - path)
    assert_close(gradients(losses * weights, emissions, *crf.parameters()), expected, check_device=False)


def test_ignored_labels_are_masked_positions(backend):
    torch.manual_seed(0)
    crf = randomised(CRF(4, backend=backend))
    emissions = torch.randn(2, 5, 4)
    tags = torch.tensor([[-100, 1, -100, 3, -100], [-100] * 5])
    alone = crf(emissions[:1, [1, 3]], torch.tensor([[1, 3]]))
    assert_close(crf(emissions, tags, reduction="none"), torch.stack([alone, 0 * alone]))
    assert_close(crf(emissions, tags.int(), torch.ones(2, 5, dtype=torch.uint8), reduction="token_mean"), alone / 2)
    assert crf(emissions[1:], tags[1:], reduction="token_mean") == crf(emissions[:0], tags[:0], reduction="mean") == 0


def test_an_impossible_row_leaves_the_others_gradients_alone(backend):
    torch.manual_seed(0)
    crf = CRF.from_labels(["O", "B-X", "I-X"], backend=backend)
    emissions = torch.randn(2, 2, 3)
    tags = torch.tensor([[1, 2], [0, 2]])
    loss = crf(emissions, tags)
    assert loss == math.inf
    assert_close(gradients(loss, *crf.parameters()), gradients(crf(emissions[:1], tags[:1]), *crf.parameters()))


def test_the_loss_is_never_negative_at_huge_scores(backend):
    torch.manual_seed(0)
    crf = randomised(CRF(5, backend=backend))
    emissions = 1e4 * torch.randn(50, 30, 5)
    paths = crf.decode(emissions).paths
    assert crf(emissions, paths, reduction="none").min() >= 0
    assert crf(emissions, paths[..., None] == torch.arange(5), reduction="none").min() >= 0


def is_well_formed(labels, scheme):
    """By reading off the spans and writing them out again."""
    spans = []
    written = []
    for label in labels:
        if label[0] in "IE" and spans and spans[-1][0] == label[2:]:
            spans[-1][1] += 1
        else:
            spans.append([label[2:], 1])
    for kind, size in spans:
        written += [f"{mark}-{kind}" for mark in marks_of_span(size, scheme)] if kind else ["O"]
    return written == list(labels)


def marks_of_span(size, scheme):
    if scheme == "BIO":
        return "B" + "I" * (size - 1)
    return "S" if size == 1 else f"B{'I' * (size - 2)}E"


@pytest.mark.parametrize(("scheme", "marks"), [("BIO", "BI"), ("BIOES", "BIES")])
def test_schemes_allow_exactly_the_well_formed_sequences(scheme, marks):
    labels = ["O", *(f"{mark}-{kind}" for mark in marks for kind in ("PER", "WORK-OF-ART"))]
    paths, scores = CRF.from_labels(labels, scheme=scheme).kbest(torch.zeros(1, 3, len(labels)), k=1000)
    possible = {tuple(labels[tag] for tag in path) for path in paths[scores > -math.inf].tolist()}
    assert possible == {
        sequence for sequence in itertools.product(labels, repeat=3) if is_well_formed(sequence, scheme)
    }


@pytest.mark.slow
@pytest.mark.parametrize("output", ["sum", "none", "partial", "marginals"])
def test_first_and_second_derivatives(backend, output):
    torch.manual_seed(0)
    crf = randomised(CRF.from_labels(["O", "B", "I"], backend=backend)).double()
    tags = torch.tensor([[1, 0, 2], [0, 1, -100]])
    mask = torch.tensor([[True, False, True], [True] * 3])

    def function(emissions, *parameters):  # gradcheck perturbs the parameters in place
        if output == "marginals":
            return crf.marginals(emissions, mask)
        return (
            crf(emissions, tags[..., None] <= torch.arange(3), mask)
            if output == "partial"
            else crf(emissions, tags, mask, reduction=output)
        )

    inputs = (torch.randn(2, 3, 3, dtype=torch.float64, requires_grad=True), *crf.parameters())
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_it_learns_transitions_and_keeps_forbidden_ones_out():
    torch.manual_seed(0)
    crf = CRF.from_labels(["O", "B-X", "I-X"])
    emissions = torch.zeros(1, 6, 3)
    tags = torch.tensor([[1, 2, 0, 1, 2, 0]])
    optimiser = torch.optim.SGD(crf.parameters(), lr=0.5, weight_decay=0.01)
    for _ in range(30):
        optimiser.zero_grad()
        crf(emissions, tags).backward()
        optimiser.step()
    assert torch.equal(crf.decode(emissions).paths, tags)
    assert crf.marginals(emissions)[0, 0, 2] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emissions": torch.zeros(2, 4, 5)}, r"emissions must have shape \[B, T, K\] with K = 3"),
        ({"tags": torch.zeros(4, 2).long()}, r"tags must have shape \[B, T\] = \[2, 4\], got \[4, 2\]"),
        ({"tags": torch.ones(2, 4).bool()}, r"tags must have shape \[B, T, K\]"),
        ({"tags": torch.zeros(2, 4)}, "tags must be integers"),
        ({"tags": torch.tensor([[0, 0, 0, 0], [0, 3, 0, 0]])}, r"tags\[1, 1\] is 3"),
        ({"tags": torch.full((2, 4), -1)}, r"tags\[0, 0\] is -1"),
        ({"lengths": torch.tensor([9, 1])}, r"lengths\[0\] is 9"),
        ({"mask": torch.ones(2, 5).bool()}, r"mask must have shape \[B, T\]"),
        ({"reduction": "avg"}, "reduction must be"),
    ],
)
def test_mistakes_name_the_argument(backend, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CRF(3, backend=backend)(**{"emissions": torch.zeros(2, 4, 3), "tags": torch.zeros(2, 4).long()} | change)


def test_from_labels_types_every_keyword_that_it_does_not_set_itself():
    keywords = set(inspect.getfullargspec(CRF.__init__).kwonlyargs)
    assert set(CRFKeywords.__annotations__) == keywords - {"allowed_transitions", "allowed_start", "allowed_end"}


def test_labels_must_fit_the_scheme():
    with pytest.raises(ValueError, match="'S-PER' does not fit BIO"):
        CRF.from_labels(["O", "S-PER"])
