"""Each model against its definition, written out again with dictionaries."""

import itertools
import math
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from tests.support import toy
from tests.support.oracles import posterior
from torchhmm import Tagger
from torchhmm.learning.smoothing import Level, smooth
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.tagging.hmm import guesser
from torchhmm.tagging.options import SMOOTHINGS
from torchhmm.text.words import unknown_class

CORPUS = toy.shuffled(120)
PROBES = [["The", "flies", "book"], ["They", "zorbly", "Quux"], ["99", "flies"], ["?"], ["old", "nation", "bite", "."]]
PAIRS = Counter(pair for sentence in CORPUS for pair in sentence)
WORDS = Counter(word for sentence in CORPUS for word, _ in sentence)
TAGS = Counter(tag for sentence in CORPUS for _, tag in sentence)
BIGRAMS = Counter(pair for tags in toy.tags_of(CORPUS) for pair in itertools.pairwise(["#", *tags, "#"]))
HISTORIES = TAGS + Counter({"#": len(CORPUS)})


def assert_matches(tagger, backend, transition, emission, **decoding):
    for words, tagged in zip(PROBES, tagger.tag_with_confidence(PROBES, backend=backend, **decoding), strict=True):
        scored = {
            tags: math.log(
                math.prod(map(emission, words, tags))
                * math.prod(itertools.starmap(transition, itertools.pairwise(["#", *tags, "#"])))
            )
            for tags in itertools.product(TAGS, repeat=len(words))
        }
        assert scored[tuple(tag for tag, _ in tagged)] == pytest.approx(max(scored.values()))
        _, paths = posterior(sorted(scored.items(), key=lambda item: -item[1]))
        for index, (tag, confidence) in enumerate(tagged):
            assert confidence == pytest.approx(sum(share for tags, share in paths if tags[index] == tag), abs=1e-5)


@pytest.mark.parametrize("beam", [None, 100], ids=["chain", "lattice"])
@pytest.mark.parametrize("alpha", [0.1, 2.0])
def test_the_add_alpha_bigram(backend, alpha, beam):
    assert_matches(
        Tagger.fit(CORPUS, preset="bigram-add-alpha", alpha=alpha),
        backend,
        lambda a, b: (BIGRAMS[a, b] + alpha) / (HISTORIES[a] + alpha * len(HISTORIES)),
        lambda word, tag: (PAIRS[word, tag] + alpha) / (TAGS[tag] + alpha * len(WORDS)),
        beam=beam,
    )


def as_class(word):
    return word if WORDS[word] > 1 else (unknown_class(word),)


CLASSED = Counter((as_class(word), tag) for sentence in CORPUS for word, tag in sentence)


def test_the_bigram_with_classes_and_a_floor(backend):
    assert_matches(
        Tagger.fit(CORPUS, preset="bigram-classes"),
        backend,
        lambda a, b: BIGRAMS[a, b] / HISTORIES[a] or 1e-8,
        lambda word, tag: CLASSED[as_class(word), tag] / TAGS[tag] or 1e-8,
    )


def test_the_most_frequent_tag_baselines(backend):
    words = [*WORDS, "zorbly", "Quux", "nation", "7b"]
    (plain,) = Tagger.fit(CORPUS, preset="most-frequent").tag([words], backend=backend)
    (classed,) = Tagger.fit(CORPUS, preset="most-frequent-classes").tag([words], backend=backend)
    ranked = sorted(TAGS, key=lambda tag: (-TAGS[tag], tag))
    assert plain == [max(ranked, key=lambda tag: PAIRS[word, tag]) for word in words]
    assert classed == [max(ranked, key=lambda tag: CLASSED[as_class(word), tag]) for word in words]


def test_the_baseline_calls_unknown_words_nn_where_there_is_such_a_tag():
    assert Tagger.fit([[("a", "DT"), ("a", "DT"), ("b", "NN")]], preset="most-frequent").tag([["c"]]) == [["NN"]]


@pytest.mark.parametrize(
    ("word", "expected"),
    [("B52", "digit"), ("so-so", "punctuation"), ("iPod", "capital"), ("kindness", "noun"), ("purify", "verb"),
     ("joyful", "adjective"), ("oddly", "adverb"), ("zork", "other")],
)  # fmt: skip
def test_unknown_word_classes(word, expected):
    assert unknown_class(word) == expected


@pytest.mark.parametrize("smoothing", [name for name in SMOOTHINGS if name != "floor"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("corpus", [CORPUS, [[("a", "X")]]], ids=["toy", "one-word"])
def test_every_history_gets_a_distribution_without_zeros(smoothing, order, corpus):
    pairs, groups, contexts, triples = Tagger.fit(
        corpus, order=order, smoothing=smoothing, unknown="classes"
    )._model.transitions
    assert pairs.isfinite().all()
    if order == 1:
        assert_close(pairs.exp().sum(1), torch.ones(len(pairs)))
        return
    # The pair (a, b) carries the normaliser of the move after b, so take out b's own and put in a's.
    second = triples[contexts[groups[:, None], groups]][..., groups].double()
    model = Tagger.fit(corpus, order=1, smoothing=smoothing, unknown="classes")._model
    plain = Tagger.fit(corpus, order=1, smoothing=smoothing, unknown="classes", word_states=0, case_states=False)._model
    unnormalised = model.transitions.pairs - plain.transitions.pairs[groups[:, None], groups]
    totals = (second + unnormalised).logsumexp(2)
    assert_close(pairs.double(), unnormalised - totals, atol=1e-5, rtol=0)


def test_a_frequent_word_conditions_its_neighbours():
    # Only the word before can tell the two tags of "x" apart, and only the word after those of "y".
    corpus = [
        [("p", "A"), ("x", "B")],
        [("q", "A"), ("x", "C")],
        [("y", "B"), ("r", "D")],
        [("y", "C"), ("s", "D")],
    ] * 30
    words = toy.words_of(corpus[:4])
    assert Tagger.fit(corpus).tag(words) == toy.tags_of(corpus[:4])
    assert Tagger.fit(corpus, word_states=0).tag(words) != toy.tags_of(corpus[:4])


def test_only_a_trigram_model_sees_two_tags_back():
    corpus = [[("p", "P"), ("m", "M"), ("x", "B")], [("q", "Q"), ("m", "M"), ("x", "C")]] * 5
    assert Tagger.fit(corpus).tag(toy.words_of(corpus)) == toy.tags_of(corpus)
    assert Tagger.fit(corpus, order=1).tag(toy.words_of(corpus)) != toy.tags_of(corpus)


def bigram_levels(rows):
    counts = torch.tensor(rows, dtype=torch.float64)
    return [Level(counts.sum(0, keepdim=True), torch.zeros(1).long()), Level(counts, torch.zeros(len(rows)).long())]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        # Unigrams are 4/8, 3/8, 1/8; the first history has 4 tokens of 2 types.
        ("witten-bell", [(3 + 2 * 4 / 8) / 6, (1 + 2 * 3 / 8) / 6, (2 * 1 / 8) / 6]),
        # Discount 3 / (3 + 2·1); continuation counts 2, 2, 1.
        ("kneser-ney", [(2.4 + 1.2 * 2 / 5) / 4, (0.4 + 1.2 * 2 / 5) / 4, (1.2 * 1 / 5) / 4]),
        # Held out, bigrams predict counts 3 and 2 best, unigrams the two singletons of common tags; one tie.
        ("deleted-interpolation", [2.5 / 8 * 4 / 8 + 5.5 / 8 * 3 / 4, 2.5 / 8 * 3 / 8 + 5.5 / 8 / 4, 2.5 / 8 / 8]),
    ],
)
def test_smoothing_worked_by_the_formula(method, expected):
    assert smooth(bigram_levels([[3, 1, 0], [1, 2, 1]]), method, 0.1)[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", SMOOTHINGS)
def test_smoothing_in_blocks_changes_nothing(monkeypatch, method):
    torch.manual_seed(0)
    levels = bigram_levels(torch.empty(25, 9).geometric_(0.5).sub(1).tolist())
    whole = smooth(levels, method, 0.1)
    monkeypatch.setattr("torchhmm.learning.smoothing._CELLS_AT_ONCE", 20)
    assert torch.equal(smooth(levels, method, 0.1), whole)


def test_good_turing_gives_the_singletons_mass_to_the_unseen():
    seen = [1] * 12 + [2] * 4 + [3] * 2 + [4] + [20]
    probabilities = smooth(bigram_levels([[*seen, 0, 0], [0] * len(seen) + [30, 10]]), "good-turing", 0.1)[0]
    # r* = (r + 1) n[r + 1] / n[r]
    adjusted = {1: 2 * 4 / 12, 2: 3 * 2 / 4, 3: 4 * 1 / 2, 4: 4, 20: 20}
    assert probabilities[:-2].tolist() == pytest.approx([adjusted[count] / sum(seen) for count in seen])
    assert probabilities[-2:].tolist() == pytest.approx([8 / sum(seen) * 0.75, 8 / sum(seen) * 0.25])


def test_witten_bell_trigrams_agree_with_nltk():
    lm = pytest.importorskip("nltk.lm", reason="needs the bench extra")
    tagger = Tagger.fit(CORPUS, smoothing="witten-bell", word_states=0, case_states=False)
    names = [*tagger.tags, "#"]
    peer = lm.WittenBellInterpolated(3)
    framed = [["#", "#", *tags, "#"] for tags in toy.tags_of(CORPUS)]
    peer.fit(
        [[tuple(tags[end - size : end]) for end in range(3, len(tags) + 1) for size in (1, 2, 3)] for tags in framed],
        names,
    )
    _, _, contexts, triples = tagger._model.transitions
    expected = torch.tensor([[[peer.score(c, (a, b)) for c in names] for b in names] for a in names])
    assert_close(triples[contexts].exp(), expected)


@pytest.mark.parametrize("cells_at_once", [1, 16, 1000])
def test_the_guessers_weights_minimise_their_loss(monkeypatch, cells_at_once):
    monkeypatch.setattr(guesser, "_CELLS_AT_ONCE", cells_at_once)
    torch.manual_seed(0)
    present, targets = torch.rand(60, 9) < 0.4, torch.randn(60, 4).softmax(1)
    counts = SparseCounts(cells=torch.arange(240), values=3 * targets.flatten().double(), width=4)
    weights = guesser._fit_weights(present.nonzero()[:, 1], present.sum(1), 9, counts).requires_grad_()
    loss = (
        torch.nn.functional.cross_entropy(present.float() @ weights, targets, reduction="sum")
        + weights.square().sum() / 2
    )
    assert torch.autograd.grad(loss, weights)[0].abs().max() < 0.02


def test_the_guesser_learns_the_suffixes_of_any_script():
    stems = ["".join(letters) for letters in itertools.product("бвгдкм", "аоу", "лнр")]
    corpus = [[(stem + suffix, tag)] for stem in stems for suffix, tag in (("ить", "V"), ("ость", "N"), ("ый", "A"))]
    assert Tagger.fit(corpus).tag([["шипить"], ["шипость"], ["шипый"]]) == [["V"], ["N"], ["A"]]
