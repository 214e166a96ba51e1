"""The PCFG layer's best trees and marginals, against enumeration, the definition and torch-struct."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.ops.inside.test_inside import all_trees, log_total, scores
from tests.support.devices import Engine
from torchhmm.nn import PCFG
from torchhmm.ops.inside import make_grammar, marginals, max_form, sum_over_trees
from torchhmm.ops.semirings import Log, Max

LAYER = PCFG(1, 1)


def results(terminals, rules, root, lengths=None):
    """Labels, scores and marginals."""
    best = LAYER.decode(terminals, lengths, rules=rules, root=root)
    return (*best, LAYER.marginals(terminals, lengths, rules=rules, root=root))


def labels_of(nonterminals, preterminals):
    """From the gradients of the best score, [B, T, T, N] and [B, T, P]."""
    phrases, words = (uses.argmax(-1).where(uses.any(-1), -1) for uses in (nonterminals, preterminals))
    return phrases.diagonal_scatter(words, 0, 1, 2)


def rules_used(labels, first, last):
    """(parent, left child, right child, whether each child is a word) for every phrase of one row's tree."""
    if first == last:
        return []
    split = next(split for split in range(first, last) if labels[first][split] >= 0 and labels[split + 1][last] >= 0)
    rule = labels[first][last], labels[first][split], labels[split + 1][last], first == split, split + 1 == last
    return [rule, *rules_used(labels, first, split), *rules_used(labels, split + 1, last)]


@given(
    lengths=st.lists(st.integers(0, 4), min_size=1, max_size=3),
    batched=st.booleans(),
    scale=st.sampled_from([1, 1000]),
    sparse=st.booleans(),
    seed=st.integers(0, 99),
)
def test_against_enumeration(lengths, batched, scale, sparse, seed):
    # Whole numbers make many ties.
    drawn = (tensor.detach().round() for tensor in scores(len(lengths), 4, 2, 2, batched, scale, seed))
    terminals, rules, root = (tensor.masked_fill(sparse & (tensor > 0.3 * scale), -math.inf) for tensor in drawn)
    labels, best_scores, posteriors = results(terminals, rules, root, torch.tensor(lengths))
    for row, length in enumerate(lengths):
        trees = all_trees(terminals[row, :length], *(tensor[row] if batched else tensor for tensor in (rules, root)))
        trees = [tree for tree in trees if tree[0] > -math.inf]
        chosen = {
            (first, last): labels[row, first, last].item() for first, last in (labels[row] >= 0).nonzero().tolist()
        }
        assert (best_scores[row].item(), chosen) in (trees or [(-math.inf, {})])
        assert all(score <= best_scores[row].item() for score, _ in trees)
        total, expected = log_total(trees), torch.zeros(4, 4, 2, dtype=torch.float64).numpy()
        for score, spans in trees:
            for (first, last), symbol in spans.items():
                expected[first, last, symbol] += math.exp(score - total) * (first < last)
        assert_close(posteriors[row].numpy(), expected)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("budget", [1, 100, 10**6])
def test_longer_rows_follow_the_definition_in_pieces_of_any_size(batched, budget, monkeypatch):
    monkeypatch.setattr(max_form, "_CPU_TERMS", budget)
    monkeypatch.setattr(marginals, "_LOG_FORM_TERMS", budget)
    terminals, rules, root = scores(5, 9, 4, 3, batched)
    terminals = terminals.clone()
    terminals[3, 2] = -math.inf
    terminals[4, 5] = -math.inf
    lengths = torch.tensor([9, 7, 1, 6, 9])
    spans = torch.zeros(5, 9, 9, 4, dtype=torch.float64, requires_grad=True)
    best, total = (sum_over_trees(kind(), make_grammar(terminals, rules, root, lengths), spans) for kind in (Max, Log))
    labels = labels_of(*torch.autograd.grad(best.sum(), [spans, terminals], retain_graph=True))
    actual = results(terminals, rules, root, lengths)
    assert_close(actual, (labels, best, *torch.autograd.grad(total.sum(), spans)))
    assert not any(result.requires_grad for result in actual)


@pytest.mark.filterwarnings("ignore")
def test_torch_struct_agrees():
    struct = pytest.importorskip("torch_struct", reason="needs the bench extra")
    drawn, lengths = scores(3, 9, 4, 5, True, dtype=torch.float32), torch.tensor([9, 2, 6])
    labels, best_scores, posteriors = results(*drawn, lengths)
    peer = struct.SentCFG(tuple(drawn), lengths)

    def by_first_and_last(by_width):
        spans = torch.zeros(3, 9, 9, 4)
        for extra in range(1, 9):
            spans.diagonal(extra, 1, 2).mT.copy_(by_width[:, extra - 1, : 9 - extra].detach())
        return spans

    assert_close(best_scores, peer.max)
    assert_close(posteriors, by_first_and_last(peer.marginals[3]))
    peer_labels = labels_of(by_first_and_last(peer.argmax[3]), peer.argmax[0])
    assert_close(labels[:2], peer_labels[:2])
    # The last row has two best trees, which use the same rules in another order.
    assert sorted(rules_used(labels[2].tolist(), 0, 5)) == sorted(rules_used(peer_labels[2].tolist(), 0, 5))
    assert_close(labels[2].diagonal(), peer_labels[2].diagonal())


def test_only_the_row_that_underflows_is_redone(monkeypatch):
    terminals, rules, root = (tensor.detach() for tensor in scores(3, 6, batched=True, dtype=torch.float32))
    rules[1, 0] -= 200
    redone = []

    def recorded(semiring, grammar, spans):
        redone.extend(grammar.lengths.tolist())
        return sum_over_trees(semiring, grammar, spans)

    monkeypatch.setattr(marginals, "sum_over_trees", recorded)
    lengths = torch.tensor([6, 5, 4])
    with torch.inference_mode():
        actual = results(terminals.clone(), rules.clone(), root.clone(), lengths.clone())[2]
    assert_close(actual, results(terminals.double(), rules, root, lengths)[2].float())
    assert redone == [5]


def test_a_tie_goes_to_the_earliest_split_and_the_lowest_symbols():
    labels, _, _ = results(torch.zeros(1, 4, 3), torch.zeros(2, 5, 5), torch.zeros(2))
    assert labels[0].tolist() == [[0, -1, -1, 0], [-1, 0, -1, 0], [-1, -1, 0, 0], [-1, -1, -1, 0]]


def test_nan_stays_in_its_row():
    terminals, rules, root = (tensor.detach() for tensor in scores())
    expected = results(terminals[1:], rules, root)
    terminals[0, 2, 1] = math.nan
    actual = results(terminals, rules, root)
    assert actual[1][0].isnan()
    assert_close([result[1:] for result in actual], expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_in_float32(dtype):
    drawn = scores(dtype=dtype)
    with torch.autocast("cpu"):
        actual = results(*drawn)
    assert_close(actual, results(*(tensor.float() for tensor in drawn)), rtol=0, atol=0)


def test_no_value_is_needed_on_the_host():
    actual = results(*(tensor.to("meta") for tensor in scores()))
    assert [result.shape for result in actual] == [(3, 5, 5), (3,), (3, 5, 5, 2)]


def test_a_gpu_agrees_when_it_works_in_pieces(gpu, monkeypatch):
    monkeypatch.setattr(max_form, "_DEVICE_TERMS", 50)
    terminals, rules, root = (tensor.detach() for tensor in scores(3, 7, 3, 4, batched=True))
    rules[1, 0] = -math.inf
    arguments = terminals, rules, root, torch.tensor([7, 5, 1])
    assert_close(Engine(gpu)(results, *arguments), results(*arguments))


@pytest.mark.parametrize(("method", "waits"), [("decode", 0), ("marginals", 1)])
def test_launches_do_not_grow_with_the_batch(standin, method, waits):
    work = getattr(PCFG(3, 4).to("standin"), method)
    few, many = (standin.cost(partial(work, torch.zeros(batch, 8, 4).to("standin"))) for batch in (2, 32))
    assert few.launches == many.launches > 0
    assert few.waits == many.waits == waits
