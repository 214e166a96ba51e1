import re
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from tests.support.examples import examples
from torchhmm import InputError, Tagger
from torchhmm.tagging.metrics import Outcome, score_sentences
from torchhmm.tagging.options import PRESETS, SMOOTHINGS
from torchhmm.text.spans import read_chunks, respell, scheme_of

CORPUS = toy.chunked(toy.shuffled(100))
HELD_OUT = toy.chunked(toy.shuffled(30, seed=1))
ANY_TAG = st.sampled_from(["O", *(f"{prefix}-{name}" for prefix in "BIES" for name in ("NP", "A-B"))])
LEGAL = {
    "BIO": re.compile(r"(O |B(\S*) (I\2 )*)*"),
    "BIOES": re.compile(r"(O |S\S* |B(\S*) (I\2 )*E\2 )*"),
}
MODELS = {kind: options | {"kind": kind} for kind, options in toy.KINDS.items() if kind != "hmm"}
MODELS |= {preset: {"preset": preset} for preset in PRESETS}


def is_legal(tags, scheme):
    return LEGAL[scheme].fullmatch("".join(tag + " " for tag in tags)) is not None


@pytest.mark.parametrize(
    ("tags", "chunks"),
    [
        ("B-NP I-NP B-NP O B-VP", [("NP", 0, 2), ("NP", 2, 3), ("VP", 4, 5)]),
        ("I-NP I-NP O I-NP I-VP", [("NP", 0, 2), ("NP", 3, 4), ("VP", 4, 5)]),
        ("B-NP E-NP E-NP S-NP I-NP", [("NP", 0, 2), ("NP", 2, 3), ("NP", 3, 4), ("NP", 4, 5)]),
        ("B I O B [PAD] I", [("", 0, 2), ("", 3, 4), ("", 5, 6)]),
    ],
)
def test_chunks_are_read_as_conlleval_reads_them(tags, chunks):
    assert read_chunks(tags.split()) == chunks


@given(tags=st.lists(ANY_TAG, max_size=8), scheme=st.sampled_from(list(LEGAL)))
def test_respelling_is_legal_and_keeps_the_chunks(tags, scheme):
    assert is_legal(respell(tags, scheme), scheme)
    assert read_chunks(respell(tags, scheme)) == read_chunks(tags)


@pytest.mark.parametrize(
    ("tags", "scheme"),
    [
        ("O I-PER", "BIO"),
        ("B I O", "BIO"),
        ("O S-X", "BIOES"),
        ("B I E S", "BIOES"),
        ("O", None),
        ("B E S", None),
        ("B-X NN", None),
    ],
)
def test_the_scheme_is_told_from_the_tags(tags, scheme):
    assert scheme_of(tags.split()) == scheme


@pytest.mark.filterwarnings("ignore")
@given(sentences=st.lists(st.lists(st.tuples(ANY_TAG, ANY_TAG), min_size=1, max_size=8), min_size=1, max_size=4))
def test_scores_are_seqevals(sentences):
    peer = pytest.importorskip("seqeval.metrics", reason="needs the bench extra")
    gold = toy.words_of(sentences)
    predicted = toy.tags_of(sentences)
    evaluation = score_sentences(
        [Outcome(*pair, [True] * len(pair[0])) for pair in zip(gold, predicted, strict=True)], "BIO"
    )
    if not evaluation.per_type:
        return
    report = peer.classification_report(gold, predicted, output_dict=True, zero_division=0)
    rows = {
        name: (score.precision, score.recall, score.f1)
        for name, score in (evaluation.per_type | {"micro avg": evaluation}).items()
    }
    assert rows.keys() | {"macro avg", "weighted avg"} == report.keys()
    for name, rates in rows.items():
        assert rates == pytest.approx([100 * report[name][key] for key in ("precision", "recall", "f1-score")])
    assert evaluation.type_macro_f1 == pytest.approx(100 * report["macro avg"]["f1-score"])


def test_a_chunk_with_one_unknown_word_is_unknown():
    outcome = Outcome(["B-NP", "I-NP", "B-VP", "B-NP"], ["B-NP", "B-NP", "B-VP", "B-NP"], [True, False, True, False])
    evaluation = score_sentences([outcome], "BIO")
    assert (evaluation.chunks, evaluation.predicted_chunks, evaluation.right_chunks) == (3, 4, 2)
    assert (evaluation.known_f1, evaluation.unknown_f1) == (pytest.approx(200 / 3), 50)


@cache
def chunker(model, scheme, with_pos):
    corpus = CORPUS if with_pos else [[(word, tag) for word, _, tag in sentence] for sentence in CORPUS]
    # One epoch leaves the scores rough, so that only the constraints can keep the tags legal.
    return Tagger.fit(corpus, scheme=scheme, **MODELS[model] | ({"epochs": 1} if model in toy.KINDS else {}))


@pytest.mark.slow
@pytest.mark.parametrize("with_pos", [True, False])
@pytest.mark.parametrize("scheme", LEGAL)
@pytest.mark.parametrize("model", MODELS)
@examples(6)
@given(data=st.data())
def test_no_model_writes_an_illegal_sequence(model, scheme, with_pos, backend, data):
    token = st.tuples(
        st.sampled_from(["dog", "The", "old", "barks", "??"]), st.sampled_from(["DET", "ADJ", "NOUN", "?"])
    )
    text = data.draw(st.lists(st.lists(token, max_size=6), min_size=10, max_size=10))
    tagger = chunker(model, scheme, with_pos)
    for pairs in tagger.tag_with_confidence(text if with_pos else toy.words_of(text), backend=backend):
        assert is_legal([tag for tag, _ in pairs], scheme)
        assert all(0 < confidence < 1.001 for _, confidence in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", LEGAL)
@pytest.mark.parametrize("kind", toy.KINDS)
def test_every_kind_learns_chunks_from_data_in_any_scheme(kind, scheme, tmp_path):
    iob1 = [
        [(*row[:2], "I-NP" if index == 0 and row[2] == "B-NP" else row[2]) for index, row in enumerate(sentence)]
        for sentence in CORPUS
    ]
    Tagger.fit(iob1, kind=kind, scheme=scheme, **toy.KINDS[kind]).save(tmp_path / "model")
    tagger = torchhmm.load(tmp_path / "model")
    assert tagger.scheme == scheme
    assert tagger.evaluate(HELD_OUT).f1 > 95
    assert tagger.chunk([[("The", "DET"), ("wolf", "NOUN"), ("howls", "VERB")], []]) == [
        [("NP", 0, 2), ("VP", 2, 3)],
        [],
    ]


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
@pytest.mark.parametrize("order", [1, 2])
def test_states_added_to_keep_paths_legal_are_a_last_resort(smoothing, order):
    tagger = Tagger.fit(CORPUS, smoothing=smoothing, order=order)
    assert tagger.tag([[("A", "DET")], [("dog", "NOUN")], [("Stop", "VERB")]]) == [["B-NP"], ["B-NP"], ["B-VP"]]


def test_a_pos_tagger_supplies_the_input():
    tagger = chunker("default", "BIO", True)
    pos_tagger = Tagger.fit(toy.shuffled(100))
    assert toy.words_of([[token[1:] for token in tagger.tag_text("The dog barks.", pos_tagger=pos_tagger)[0]]]) == [
        ["B-NP", "I-NP", "B-VP", "O"]
    ]
    spoilt = [[(word, "PUNCT", tag) for word, _, tag in sentence] for sentence in HELD_OUT]
    assert tagger.evaluate(spoilt).f1 < 10 < 95 < tagger.evaluate(spoilt, pos_tagger=pos_tagger).f1
    with pytest.raises(TypeError, match="or words and a pos_tagger"):
        tagger.tag_text("The dog barks.")
    with pytest.raises(InputError, match="writes tags such as 'NN', but this model reads tags such as 'VERB'"):
        tagger.tag([["dog"]], pos_tagger=torchhmm.load("en-xpos"))


def test_what_cannot_be_legal_is_refused():
    with pytest.raises(InputError, match="no sentence of one word"):
        Tagger.fit([[("a", "B-NP"), ("b", "I-NP")]], scheme="BIOES")
    with pytest.raises(InputError, match="beam"):
        chunker("default", "BIO", False).tag([["dog"]], beam=1)
    with pytest.raises(InputError, match="'DET' is not a chunk tag"):
        chunker("default", "BIO", False).evaluate([[("The", "DET")]])
    with pytest.raises(InputError, match="do not spell chunks"):
        Tagger.fit(toy.SENTENCES).chunk([["dog"]])


def test_adapting_keeps_the_tags_legal():
    adapted = chunker("bigram-add-alpha", "BIOES", False).adapt(toy.words_of(HELD_OUT))
    assert all(is_legal(tags, "BIOES") for tags in adapted.tag([["The"], ["dog", "The"], ["old", "barks"]]))
