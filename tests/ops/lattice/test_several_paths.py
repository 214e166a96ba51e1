import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ops.lattice.test_lattice import STATES, random_problem
from torchhmm.ops.lattice import lattice_kbest, lattice_viterbi
from torchhmm.ops.lattice.torch_path import layout


def every_path(lattice, transitions, symbols):
    """The score of each possible sequence of states."""
    pairs, groups, contexts, triples = (table.tolist() for table in transitions)
    offsets = lattice.offsets.tolist()
    candidates = list(zip(lattice.states.tolist(), lattice.emissions.tolist(), strict=True))
    scores = {}
    for path in itertools.product(*(candidates[offsets[symbol] : offsets[symbol + 1]] for symbol in symbols)):
        states = [STATES - 1, STATES - 1, *(state for state, _ in path), STATES - 1]
        score = sum(emission for _, emission in path)
        for a, b, c in zip(states, states[1:], states[2:], strict=False):
            score += pairs[b][c] + (triples[contexts[groups[a]][groups[b]]][groups[c]] if triples else 0)
        scores[tuple(states[2:-1])] = score if symbols else 0.0
    return {path: score for path, score in scores.items() if score > -math.inf}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 2]), st.sampled_from(["plain", "ties", "sparse"]), st.integers(1, 30))
def test_the_paths_are_the_best_that_enumeration_finds(seed, order, style, k):
    lattice, transitions = random_problem(seed, order, style, sequences=6, longest=6)
    states, scores = lattice_kbest(lattice, transitions, k)
    lengths = lattice.lengths.tolist()
    for symbols, paths, row in zip(lattice.symbols.split(lengths), states.split(lengths), scores, strict=True):
        expected = every_path(lattice, transitions, symbols.tolist())
        best = sorted(expected.values(), reverse=True)[:k]
        assert row.tolist() == pytest.approx(best + [-math.inf] * (k - len(best)), abs=1e-4)
        possible = list(map(tuple, paths.T[: len(best)].tolist()))
        assert len(set(possible)) == len(best)
        assert [expected[path] for path in possible] == pytest.approx(best, abs=1e-4)
        assert (paths[:, len(best) :] == -1).all()


@pytest.mark.parametrize("order", [1, 2])
def test_the_first_is_viterbis_path_however_the_batch_is_cut(order, monkeypatch):
    monkeypatch.setattr(layout, "_CPU_BUDGET", 2000)
    lattice, transitions = random_problem(1, order)
    best = lattice_viterbi(lattice, transitions, backend="torch")
    assert torch.equal(lattice_kbest(lattice, transitions, 3).states[:, 0], best.states)
