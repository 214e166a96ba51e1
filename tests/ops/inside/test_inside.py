"""The dense inside algorithm and its layer, against enumeration and torch-struct."""

import math
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from torchhmm.nn import PCFG


def scores(batch=3, steps=5, size=2, tags=3, batched=False, scale=1.0, seed=0, dtype=torch.float64):
    chance, lead = torch.Generator().manual_seed(seed), (batch,) * batched
    shapes = (batch, steps, tags), (*lead, size, size + tags, size + tags), (*lead, size)
    return [(scale * torch.randn(shape, generator=chance)).to(dtype).requires_grad_() for shape in shapes]


def all_trees(terminals, rules, root):
    """(score, {(first, last): symbol}) of each tree of one row."""
    terminals, rules, size = terminals.tolist(), rules.tolist(), len(root)

    def of(first, last):
        if first == last:
            return [(score, size + tag, {(first, last): tag}) for tag, score in enumerate(terminals[first])]
        return [
            (
                rules[parent][left[1]][right[1]] + left[0] + right[0],
                parent,
                left[2] | right[2] | {(first, last): parent},
            )
            for middle in range(first, last)
            for left, right, parent in product(of(first, middle), of(middle + 1, last), range(size))
        ]

    return (
        [(score + root[top].item(), spans) for score, top, spans in of(0, len(terminals) - 1)]
        if len(terminals) > 1
        else []
    )


def log_total(trees):
    return torch.tensor([-math.inf, *(score for score, _ in trees)], dtype=torch.float64).logsumexp(0).item()


@given(
    lengths=st.lists(st.integers(0, 4), min_size=1, max_size=3),
    batched=st.booleans(),
    scale=st.sampled_from([1, 30, 1e4]),
    sparse=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 99),
)
def test_against_enumeration(lengths, batched, scale, sparse, dtype, seed):
    given = scores(len(lengths), 4, 2, 2, batched, scale, seed, dtype)
    terminals, rules, root = (tensor.masked_fill(sparse & (tensor > 0.3 * scale), -math.inf) for tensor in given)
    padding = torch.arange(4) >= torch.tensor(lengths)[:, None]
    totals = torchhmm.inside(terminals.masked_fill(padding[..., None], math.nan), rules, root, torch.tensor(lengths))
    rows = [
        (terminals[row, :length], *(tensor[row] if batched else tensor for tensor in (rules, root)))
        for row, length in enumerate(lengths)
    ]
    assert totals.tolist() == pytest.approx([log_total(all_trees(*row)) for row in rows], rel=1e-5, abs=1e-5 * scale)
    totals.sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in given)
    # Every word of a possible row has one preterminal, and nothing else has any.
    expected = (~padding & totals.isfinite()[:, None]).to(dtype)
    torch.testing.assert_close(given[0].grad.sum(2), expected, atol=1e-2 if scale > 100 else 1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_first_and_second_derivatives(batched):
    def total(*given):
        return torchhmm.inside(*given, torch.tensor([6, 3]))

    assert torch.autograd.gradcheck(total, scores(2, 6, 2, 1, batched))
    assert torch.autograd.gradgradcheck(total, scores(2, 6, 2, 1, batched), fast_mode=True)


@pytest.mark.filterwarnings("ignore")
def test_torch_struct_agrees():
    struct = pytest.importorskip("torch_struct", reason="needs the bench extra")
    given, lengths = scores(3, 9, 4, 5, True, dtype=torch.float32), torch.tensor([9, 2, 6])
    actual, expected = torchhmm.inside(*given, lengths), struct.SentCFG(tuple(given), lengths).partition
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(tensor.sum(), given) for tensor in (actual, expected)), atol=1e-4, rtol=1e-4
    )


def test_a_long_sentence_and_its_batch_mates():
    terminals, rules, root = scores(2, 80, dtype=torch.float32)
    together = torchhmm.inside(terminals - 30, rules, root, torch.tensor([80, 7]))
    alone = [torchhmm.inside(tensor.double() - 30, rules, root).item() for tensor in (terminals[:1], terminals[1:, :7])]
    assert together.tolist() == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_in_float32(dtype):
    given = scores(dtype=dtype)
    with torch.autocast("cpu"):
        totals = torchhmm.inside(*given)
    assert torch.equal(totals, torchhmm.inside(*(tensor.float() for tensor in given)))


@pytest.mark.parametrize(("batch", "steps"), [(0, 4), (2, 0), (2, 1)])
def test_nothing_to_parse(batch, steps):
    given = scores(batch, steps)
    totals = torchhmm.inside(*given)
    assert totals.tolist() == [-math.inf] * batch
    assert not any(tensor.any() for tensor in torch.autograd.grad(totals.sum(), given))
    assert (PCFG(2, 3).decode(given[0]).labels == -1).all()


def test_it_runs_on_a_device_without_values():
    given = [tensor.detach().to("meta").requires_grad_() for tensor in scores()]
    torchhmm.inside(*given, torch.tensor([5, 2, 3])).sum().backward()
    assert given[1].grad.shape == given[1].shape


@pytest.mark.parametrize(
    ("index", "wrong", "message"),
    [
        (0, torch.zeros(3, 5), "terminals must"),
        (1, torch.zeros(2, 4, 4), r"\[2, 5, 5\]"),
        (2, torch.zeros(2, 2), "root must"),
        (3, [5, 6, 1], "between 0 and T"),
    ],
)
def test_wrong_shapes_are_explained(index, wrong, message):
    arguments = [*scores(), None]
    arguments[index] = wrong
    with pytest.raises(ValueError, match=message):
        torchhmm.inside(*arguments)


def test_the_layers_marginals_and_best_tree():
    (terminals, rules, root), lengths = scores(3, 4, 2, 2, True), torch.tensor([4, 3, 1])
    with torch.inference_mode():
        marginals, best = (
            method(terminals, lengths, rules=rules, root=root) for method in (PCFG(2, 2).marginals, PCFG(2, 2).decode)
        )
    expected, labels = torch.zeros_like(marginals), torch.full((3, 4, 4), -1)
    for row in range(2):
        trees = all_trees(terminals[row, : lengths[row]], rules[row], root[row])
        total, (top, top_spans) = log_total(trees), max(trees, key=lambda tree: tree[0])
        for score, spans in trees:
            for (first, last), symbol in spans.items():
                expected[row, first, last, symbol] += math.exp(score - total) * (first < last)
        for span, symbol in top_spans.items():
            labels[row, *span] = symbol
        assert best.scores[row].item() == pytest.approx(top)
    torch.testing.assert_close(marginals, expected)
    assert torch.equal(best.labels, labels)


def test_the_layer_is_a_distribution_and_learns():
    torch.manual_seed(0)
    layer, words, lengths = PCFG(2, 2, num_words=2), torch.tensor([[0, 1, -100], [0, 0, 1]]), torch.tensor([2, 3])
    of_pairs = layer.rule_logits.flatten(1).softmax(1).view(2, 4, 4)[:, 2:, 2:].sum((1, 2)) @ layer.root_logits.softmax(
        0
    )
    torch.testing.assert_close(layer(torch.tensor(list(product(range(2), repeat=2)))).exp().sum(), of_pairs)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.3)
    for _ in range(60):
        optimiser.zero_grad()
        (-layer(words, lengths).sum()).backward()
        optimiser.step()
    assert layer(words, lengths).exp().sum() > 0.6
