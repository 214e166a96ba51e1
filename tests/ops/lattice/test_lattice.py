import math

import pytest
import torch
from torch.testing import assert_close

from tests.support import quirks
from tests.support.devices import Engine
from tests.support.oracles import random_scores
from torchhmm.ops.lattice import Lattice, Transitions, lattice_marginals, lattice_viterbi
from torchhmm.ops.lattice.torch_path import layout

STATES, GROUPS, SYMBOLS = 12, 4, 20


def random_problem(seed, order, style="plain", sequences=12, longest=80):
    generator = torch.Generator().manual_seed(seed)

    def integers(high, *shape):
        return torch.randint(high, shape, generator=generator, dtype=torch.int32)

    lengths, counts = integers(longest, sequences).long(), integers(5, SYMBOLS).long() + 1
    states = torch.cat([torch.randperm(STATES - 1, generator=generator)[:count] for count in counts]).int()
    offsets = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    emissions = random_scores(generator, style, len(states))
    lattice = Lattice(lengths, integers(SYMBOLS, int(lengths.sum())), offsets, states, emissions)
    pairs = random_scores(generator, style, STATES, STATES)
    if order == 1:
        return lattice, Transitions.first_order(pairs)
    triples = random_scores(generator, style, 7, GROUPS)
    return lattice, Transitions(pairs, integers(GROUPS, STATES), integers(7, GROUPS, GROUPS), triples)


def plain_search(lattice, transitions, symbols, combine, beam=None, only=None):
    """A dictionary from the last two states to a score. `only` fixes the state at one position."""
    pairs, groups, contexts, triples = (table.tolist() for table in transitions)
    offsets, boundary = lattice.offsets.tolist(), STATES - 1
    candidates = list(zip(lattice.states.tolist(), lattice.emissions.tolist(), strict=True))
    table = {(boundary, boundary): 0.0}
    for position, slot in enumerate([*(candidates[offsets[s] : offsets[s + 1]] for s in symbols), [(boundary, 0.0)]]):
        ways = {}
        for (a, b), score in table.items():
            for c, emission in slot:
                if only is None or only[0] != position or only[1] == c:
                    second = triples[contexts[groups[a]][groups[b]]][groups[c]] if triples else 0
                    ways.setdefault((b, c), []).append(score + pairs[b][c] + second + emission)
        table = {key: combine(scores) for key, scores in ways.items()}
        if beam:
            best = {c: max(score for key, score in table.items() if key[1] == c) for _, c in table}
            kept = sorted(best, key=best.get)[-beam:]
            table = {key: score for key, score in table.items() if key[1] in kept}
    return combine(list(table.values())) if symbols else 0.0


def log_sum(scores):
    return max(scores) + math.log(sum(math.exp(score - max(scores)) for score in scores))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("beam", [None, 1, 2, 50])
def test_viterbi_agrees_with_a_plain_search(engine, order, beam):
    lattice, transitions = random_problem(0, order)
    states, scores = engine(lattice_viterbi, lattice, transitions, beam=beam)
    sizes = lattice.lengths.tolist()
    for symbols, path, score in zip(lattice.symbols.split(sizes), states.split(sizes), scores, strict=True):
        assert score.item() == pytest.approx(plain_search(lattice, transitions, symbols.tolist(), max, beam), abs=1e-3)
        for position in range(0, len(path), 9):
            through = plain_search(lattice, transitions, symbols.tolist(), max, only=(position, path[position].item()))
            assert through >= score.item() - 1e-3


@pytest.mark.parametrize("order", [1, 2])
def test_marginals_agree_with_a_plain_search(engine, order):
    lattice, transitions = random_problem(1, order, sequences=6, longest=9)
    marginals, totals = engine(lattice_marginals, lattice, transitions)
    expected = []
    for symbols, actual in zip(lattice.symbols.split(lattice.lengths.tolist()), totals, strict=True):
        total = plain_search(lattice, transitions, symbols.tolist(), log_sum)
        assert actual.item() == pytest.approx(total, abs=1e-4)
        for position, symbol in enumerate(symbols):
            for state in lattice.states[lattice.offsets[symbol] : lattice.offsets[symbol + 1]].tolist():
                through = plain_search(lattice, transitions, symbols.tolist(), log_sum, only=(position, state))
                expected.append(math.exp(through - total))
    assert marginals.tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("style", ["plain", "ties", "sparse"])
@pytest.mark.parametrize("beam", [None, 2])
def test_backends_agree_bit_for_bit_across_threads_and_groups(monkeypatch, order, style, beam):
    pytest.importorskip("numba")
    monkeypatch.setattr(layout, "_CPU_BUDGET", 50_000)
    problem = random_problem(2, order, style, sequences=600)
    assert len(list(layout.group_sequences(*problem))) > 1
    assert_close(*(lattice_viterbi(*problem, beam=beam, backend=name) for name in ("fused", "torch")), rtol=0, atol=0)
    assert_close(*(lattice_marginals(*problem, backend=name) for name in ("fused", "torch")), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("order", "style"), [(1, "ties"), (2, "plain"), (2, "sparse")])
def test_the_gpu_kernel_agrees_bit_for_bit_in_a_gpus_tiles_and_several_launches(gpu, triton, monkeypatch, order, style):
    from torchhmm.ops.lattice.gpu import viterbi

    monkeypatch.setattr(viterbi, "TILE", viterbi.GPU_TILE)
    monkeypatch.setattr(viterbi, "_NODES_AT_ONCE", 2500)
    problem = random_problem(3, order, style, sequences=20, longest=40)
    expected = lattice_viterbi(*problem, backend="torch")
    assert_close(Engine(gpu, backend="fused")(lattice_viterbi, *problem), expected, rtol=0, atol=0)


@pytest.mark.parametrize("order", [1, 2])
def test_marginals_do_not_depend_on_the_order_of_scattered_sums(standin, order):
    lattice, transitions = random_problem(4, order, longest=20)
    # In float64, so that no rounding at the end can hide a difference.
    problem = (
        lattice._replace(emissions=lattice.emissions.double()),
        transitions._replace(pairs=transitions.pairs.double(), triples=transitions.triples.double()),
    )
    with quirks.unordered_sums(0):
        first, second = (Engine("standin")(lattice_marginals, *problem).marginals for _ in range(2))
    assert torch.equal(first, second)
