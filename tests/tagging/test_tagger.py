import gc
import itertools
import pickle
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from tests.support.oracles import posterior
from torchhmm import InputError, Tagger
from torchhmm.tagging import predicting
from torchhmm.tagging.hmm import counts
from torchhmm.tagging.options import PRESETS
from torchhmm.text import word_cache

CORPUS = toy.shuffled(200)
TEXT = toy.words_of(toy.shuffled(80, seed=1))
any_word = st.one_of(st.sampled_from(sorted({word for words in TEXT for word in words})), st.text(max_size=12))


@pytest.fixture(scope="module")
def tagger():
    return Tagger.fit(CORPUS)


def test_context_settles_an_ambiguous_word(tagger, backend):
    assert tagger.tag([["Time", "flies", "."], ["The", "flies", "bite", "."]], backend=backend) == [
        ["NOUN", "VERB", "PUNCT"],
        ["DET", "NOUN", "VERB", "PUNCT"],
    ]


def test_an_unknown_word_leaves_the_later_tags_unharmed(tagger):
    assert tagger.tag([["The", "qqq", "likes", "the", "old", "book"]]) == [
        ["DET", "NOUN", "VERB", "DET", "ADJ", "NOUN"]
    ]


@pytest.mark.parametrize("prune", [True, False])
def test_tags_and_confidences_agree_with_enumeration(tagger, backend, prune):
    pairs, groups, contexts, triples = (table.tolist() for table in tagger._model.transitions)
    names = tagger._model._tag_names
    boundary = len(pairs) - 1
    for words in (["The", "flies", "book"], ["Zork", "zorked", "book", "flies"], ["x"]):
        slots = [tagger._model.lexicon.candidates([word], prune) for word in words]
        scored = []
        for path in itertools.product(
            *(zip(slot.states.tolist(), slot.scores.tolist(), strict=True) for slot in slots)
        ):
            framed = [boundary, boundary, *(state for state, _ in path), boundary]
            moves = zip(framed, framed[1:], framed[2:], strict=False)
            score = sum(pairs[b][c] + triples[contexts[groups[a]][groups[b]]][groups[c]] for a, b, c in moves)
            scored.append(([names[state] for state, _ in path], score + sum(emission for _, emission in path)))
        scored.sort(key=lambda item: -item[1])
        (tagged,) = tagger.tag_with_confidence([words], prune=prune, backend=backend)
        assert [tag for tag, _ in tagged] == scored[0][0]
        for index, (tag, confidence) in enumerate(tagged):
            assert confidence == pytest.approx(
                sum(share for tags, share in posterior(scored)[1] if tags[index] == tag), abs=1e-5
            )


@given(sentences=st.lists(st.lists(any_word, max_size=8), max_size=6))
def test_tags_depend_on_neither_batch_mates_nor_backend(tagger, sentences):
    together = tagger.to("cpu").tag(sentences)
    assert list(map(len, together)) == list(map(len, sentences))
    assert together == [tagger.to("cpu").tag([words], backend="torch")[0] for words in sentences]


@pytest.mark.parametrize("preset", PRESETS)
def test_empty_input_and_empty_sentences(preset, backend):
    tagger = Tagger.fit([[], *CORPUS], preset=preset)
    for method in (tagger.tag, tagger.tag_with_confidence):
        assert method([], backend=backend) == []
        assert method([[], []], backend=backend) == [[], []]
        assert list(map(len, method([[], ["dog", ""], []], backend=backend))) == [0, 2, 0]
    assert tagger.tag_text(" \n") == []


@pytest.mark.parametrize("unknown", ["guesser", "classes", "add-alpha", "default-tag"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_any_mix_of_options_tags_every_word(backend, order, unknown):
    tagger = Tagger.fit(CORPUS, order=order, unknown=unknown)
    for decoding in ({}, {"prune": False}, {"beam": 1}):
        assert tagger.evaluate(toy.shuffled(80, seed=1), backend=backend, **decoding).accuracy > 80


def test_fewer_words_get_states_when_those_would_be_too_many(monkeypatch):
    monkeypatch.setattr(counts, "MAX_OWN_STATES", 5)
    tagger = Tagger.fit(CORPUS)
    assert 0 < len(tagger._model.states.tags) - 1 - 2 * len(tagger.tags) <= 5
    assert tagger.evaluate(CORPUS).accuracy > 95


def test_a_corpus_of_one_word(backend):
    assert Tagger.fit([[("a", "X")]]).tag([["a", "B"]], backend=backend) == [["X", "X"]]


def test_small_batches_and_a_small_cache_change_nothing(tagger, backend, monkeypatch):
    expected = tagger.tag(TEXT)
    monkeypatch.setattr(predicting, "_WORDS_AT_ONCE", 20)
    monkeypatch.setattr(word_cache, "MAX_WORDS", 10)
    assert tagger.to("cpu").tag(map(tuple, TEXT), backend=backend) == expected
    assert all(cache.words < 40 for cache in tagger._model._caches.values())
    assert gc.isenabled()


def test_a_very_long_sentence(tagger, backend):
    sentence = ["The", "dog", "barks", "."] * 600
    assert tagger.tag([sentence], backend=backend) == [["DET", "NOUN", "VERB", "PUNCT"] * 600]


def test_threads_may_share_a_tagger(tagger):
    texts = [toy.words_of(toy.shuffled(60, seed)) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(tagger.to("cpu").tag, texts)) == list(map(tagger.tag, texts))


def test_torchs_global_modes_change_nothing(tagger):
    expected = tagger.tag(TEXT)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            other = Tagger.fit(CORPUS)
            assert other.tag(TEXT[:5]) == expected[:5]
    finally:
        torch.set_default_dtype(torch.float32)
    assert other.tag(TEXT) == expected


@given(
    batches=st.lists(
        st.lists(st.lists(st.text("ab\0é\ud800", max_size=19) | st.text(), max_size=6), max_size=4), max_size=4
    )
)
def test_the_fused_word_numbers_are_the_dictionarys(batches):
    pytest.importorskip("numba")
    from torchhmm.text.cpu.word_table import FusedWordNumbers

    fused = FusedWordNumbers()
    plain = word_cache.WordNumbers()
    crowd = [[f"a long shared start {number}" for number in range(size)] for size in (1500, 9000)]
    for sentences in [*batches, crowd[:1], crowd, *batches]:
        lengths = np.array(list(map(len, sentences)), np.int64)
        numbers, new = fused(sentences, lengths)
        expected, expected_new = plain(sentences, lengths)
        assert (numbers.tolist(), new) == (expected.tolist(), expected_new)


def test_equivalent_spellings_are_one_word():
    tagger = Tagger.fit(
        [[("café", "N"), ("n't", "R"), ("-LRB-", "P"), ("1\\/2", "C"), ("``", "Q")]], preset="most-frequent"
    )
    assert tagger.tag([[unicodedata.normalize("NFD", "café"), "n’t", "(", "1/2", "“"]]) == [["N", "R", "P", "C", "Q"]]


def test_mapping_to_coarser_tags(tmp_path):
    corpus = [[("dogs", "NNS"), ("bark", "VBP"), ("!", "odd")]]
    (tmp_path / "map").write_text("# fine to coarse\nNNS\tNOUN\r\n\nVBP VERB")
    for tag_map in ("universal", {"NNS": "NOUN", "VBP": "VERB"}, tmp_path / "map"):
        tagger = Tagger.fit(corpus, tag_map=tag_map)
        assert tagger.tag(toy.words_of(corpus)) == [["NOUN", "VERB", "odd"]]
        assert tagger.evaluate(corpus).accuracy == 100
    (tmp_path / "map").write_text("NNS NOUN\nNNS VERB\n")
    with pytest.raises(InputError, match="map:2: 'NNS' is already mapped"):
        Tagger.fit(corpus, tag_map=tmp_path / "map")


def test_contacts_stay_out_of_the_saved_file(tmp_path):
    contacts = ["anna@example.org", "http://example.org/x", "555-867-5309", *(f"www.{name}.net" for name in "abcdefgh")]
    corpus = [*CORPUS, *[[(word, "X")] for word in contacts], *[[(contacts[0], "X")]] * 30]
    Tagger.fit(corpus, drop_contacts=True).save(tmp_path / "model")
    content = (tmp_path / "model").read_bytes()
    assert b"quietly" in content
    assert not any(word.encode() in content for word in contacts)
    assert torchhmm.load(tmp_path / "model").tag([["www.other.org"]]) == [["X"]]


def test_pickling_and_repeated_training_give_the_same_tagger(tagger):
    expected = tagger.tag_with_confidence(TEXT)
    assert pickle.loads(pickle.dumps(tagger)).tag_with_confidence(TEXT) == expected
    assert Tagger.fit(iter(CORPUS)).tag_with_confidence(TEXT) == expected


@pytest.mark.parametrize("preset", PRESETS)
def test_a_gpu_gives_the_same_tags(gpu, preset):
    tagger = Tagger.fit(CORPUS, preset=preset)
    expected = tagger.tag(TEXT)
    assert toy.words_of(tagger.to(gpu).tag_with_confidence(TEXT)) == tagger.tag(TEXT) == expected


@pytest.mark.parametrize(
    ("sentences", "message"),
    [
        ("Time flies", "list of words"),
        (["Time", "flies"], "list of words"),
        ([[("a", "X")]], "must be a string"),
        ([["a", 3]], "got 3"),
    ],
)
def test_tag_explains_a_wrong_argument_and_carries_on(tagger, backend, sentences, message):
    with pytest.raises(TypeError, match=message):
        tagger.tag(sentences, backend=backend)
    assert tagger.tag([["the", "dog"]], backend=backend) == [["DET", "NOUN"]]


@pytest.mark.parametrize(
    ("sentences", "options", "message"),
    [
        ([], {}, "no tagged words"),
        ([[("a", "X")], ["to"]], {}, r"sentences\[1\]\[0\] must be a \(word, tag\) pair"),
        ([[("a", None)]], {}, "pair of strings"),
        ([[(str(number), str(number)) for number in range(2001)]], {}, "2,001 different tags"),
        (CORPUS, {"smothing": "floor"}, "did you mean 'smoothing'"),
        (CORPUS, {"smoothing": "kneser_ney"}, "did you mean 'kneser-ney'"),
        (CORPUS, {"order": 3}, "order must be"),
        (CORPUS, {"alpha": 0}, "alpha must be"),
    ],
)
def test_fit_explains_a_wrong_argument(sentences, options, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(sentences, **options)
