"""Semi-Markov chains and the CRF over them, against every segmentation."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhmm
from tests.support.devices import Engine
from tests.support.examples import examples
from torchhmm import semirings
from torchhmm.nn import SemiCRF


def segmentations(steps, states, longest, first=0):
    """Lists of (first position, extent, state)."""
    if first == steps:
        yield []
    for extent, state in itertools.product(range(min(longest, steps - first)), range(states)):
        for rest in segmentations(steps, states, longest, first + extent + 1):
            yield [(first, extent, state), *rest]


def enumerated(scores, row):
    live = scores["mask"][row]
    emissions = scores["emissions"][row, live]
    segments = scores["segments"][row, live]
    every = list(segmentations(len(emissions), *scores["durations"].shape))
    totals = []
    for cut in every:
        terms = [emissions.sum() * 0]
        for first, extent, state in cut:
            terms += [emissions[first : first + extent + 1, state].sum(), scores["durations"][state, extent]]
            terms.append(segments[first, extent, state])
        terms += [scores["transitions"][before[2], after[2]] for before, after in itertools.pairwise(cut)]
        terms += [scores["start"][cut[0][2]], scores["end"][cut[-1][2]]] if cut else []
        totals.append(sum(terms))
    return every, torch.stack(totals)


def random_scores(seed, steps=4, states=2, longest=3):
    torch.manual_seed(seed)
    shapes = {"emissions": (3, steps, states), "transitions": (states, states), "durations": (states, longest)}
    shapes |= {"start": (states,), "end": (states,), "segments": (3, steps, longest, states)}
    scores = {name: 2 * torch.randn(shape, dtype=torch.float64) for name, shape in shapes.items()}
    return scores | {"mask": torch.rand(3, steps) < 0.8}


@examples(15)
@given(seed=st.integers(0, 10**6), steps=st.integers(1, 4), longest=st.integers(1, 3), is_sparse=st.booleans())
def test_against_enumeration(backend, seed, steps, longest, is_sparse):
    scores = random_scores(seed, steps, longest=longest)
    if is_sparse:
        scores["durations"][0, 0] = scores["transitions"][1, 1] = -math.inf
    tracked = [values.requires_grad_() for name, values in scores.items() if name != "mask"]
    totals = torchhmm.semi_markov_log_partition(**scores, backend=backend)
    best = torchhmm.semi_markov_viterbi(**scores, backend=backend)
    sums = {kind: torchhmm.semi_markov_sum(kind(), **scores) for kind in (semirings.Log, semirings.Count)}
    two_best = torchhmm.semi_markov_sum(semirings.KBest(2), **scores)
    for row, live in enumerate(scores["mask"]):
        every, expected = enumerated(scores, row)
        possible = expected[expected.isfinite()]
        assert_close([totals[row], sums[semirings.Log][row]], [expected.logsumexp(0)] * 2)
        assert sums[semirings.Count][row] == len(possible)
        assert_close(two_best[row, : len(possible)], possible.sort(descending=True).values[:2])
        assert_close(best.scores[row], expected.max())
        if len(possible):
            cut = every[expected.argmax()]
            assert best.paths[row, live].tolist() == [state for _, extent, state in cut for _ in range(extent + 1)]
            assert best.starts[row, live].nonzero().flatten().tolist() == [first for first, _, _ in cut]
        options = {"retain_graph": True, "materialize_grads": True}
        gradients = (torch.autograd.grad(total, tracked, **options) for total in (totals[row], possible.logsumexp(0)))
        assert_close(*gradients)
    assert (best.paths[~scores["mask"]] == -1).all()


def test_backends_agree_on_many_states_and_on_ties(backend):
    scores = random_scores(0, steps=30, states=11, longest=5)
    scores = {name: values if name == "mask" else values.round() for name, values in scores.items()}
    assert_close(*(torchhmm.semi_markov_viterbi(**scores, backend=name) for name in (backend, "torch")))
    assert_close(
        torchhmm.semi_markov_log_partition(**scores, backend=backend),
        torchhmm.semi_markov_sum(semirings.Log(), **scores),
    )


def test_on_a_gpu(gpu):
    scores = random_scores(0)
    scores["emissions"].requires_grad_()
    assert_close(Engine(gpu)(torchhmm.semi_markov_viterbi, **scores), torchhmm.semi_markov_viterbi(**scores))
    totals = (engine(torchhmm.semi_markov_log_partition, **scores).sum() for engine in (Engine(gpu), Engine()))
    assert_close(*(torch.autograd.grad(total, scores["emissions"]) for total in totals))


def test_a_nan_spoils_only_its_row_and_nothing_is_nothing(backend):
    emissions = torch.zeros(2, 3, 2)
    emissions[0, 1, 0] = math.nan
    tables = torch.zeros(2, 2), torch.zeros(2, 2)
    assert torchhmm.semi_markov_log_partition(emissions, *tables, backend=backend).isnan().tolist() == [True, False]
    assert torchhmm.semi_markov_viterbi(emissions, *tables, backend=backend).paths[:, 0].tolist() == [-1, 0]
    assert torchhmm.semi_markov_log_partition(emissions[:, :0], *tables, backend=backend).tolist() == [0, 0]
    assert torchhmm.semi_markov_viterbi(emissions[:, :0], *tables, backend=backend).scores.tolist() == [0, 0]


def test_second_derivatives():
    scores = random_scores(0, steps=3)

    def totals(durations):
        return torchhmm.semi_markov_log_partition(**scores | {"durations": durations})

    assert torch.autograd.gradgradcheck(totals, [scores["durations"].requires_grad_()])


@pytest.mark.filterwarnings("ignore")
def test_torch_struct_agrees():
    peer = pytest.importorskip("torch_struct", reason="needs the bench extra")
    scores = random_scores(0, steps=8, states=3)
    transitions = scores["transitions"]
    # Its edge [b, t, length, k, previous] scores a whole segment, and the first may follow any state.
    edges = torch.nn.functional.pad(scores["segments"], (0, 0, 1, 0), value=-1e9).unsqueeze(4) + transitions.T
    expected, _ = peer.SemiMarkov().logpartition(edges)
    zeros = torch.zeros(3, 8, 3), transitions, torch.zeros(3, 3)
    actual = torchhmm.semi_markov_log_partition(*zeros, start=transitions.logsumexp(0), segments=scores["segments"])
    assert_close(actual, expected[0].double(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_crf_against_enumeration(backend, seed):
    scores = random_scores(seed)
    scores["mask"][:, 1] = True
    crf = SemiCRF(2, 3, backend=backend).double()
    names = {
        "start_transitions": "start",
        "end_transitions": "end",
        "transitions": "transitions",
        "durations": "durations",
    }
    crf.load_state_dict({name: scores[key] for name, key in names.items()})
    options = {"mask": scores["mask"], "segments": scores["segments"]}
    best = crf.decode(scores["emissions"], **options)
    of_segments = crf(scores["emissions"], best.paths, starts=best.starts, reduction="none", **options)
    of_tags = crf(scores["emissions"], best.paths, reduction="none", **options)
    marginals = crf.marginals(scores["emissions"], **options)
    for row, live in enumerate(scores["mask"]):
        every, totals = enumerated(scores, row)
        probs = totals.softmax(0)
        paths = torch.tensor([[state for _, extent, state in cut for _ in range(extent + 1)] for cut in every])
        assert_close(of_segments[row], -probs.max().log())
        assert_close(of_tags[row], -probs[(paths == best.paths[row, live]).all(1)].sum().log())
        assert_close(marginals[row, live, 1], probs @ paths.double())


def test_a_segment_that_is_too_long_is_explained():
    with pytest.raises(ValueError, match="row 0 has a segment of 3 positions, but max_length is 2"):
        SemiCRF(2, 2)(torch.zeros(1, 3, 2), torch.zeros(1, 3).long(), starts=torch.zeros(1, 3).bool())
