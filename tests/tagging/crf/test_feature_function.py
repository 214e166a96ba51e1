"""A user's own features, against python-crfsuite, enumeration and autograd."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from tests.tagging.crf.test_crf import _one_batch, emissions_of, path_scores
from torchhmm import InputError, Tagger
from torchhmm.tagging.crf import learner as learner_module
from torchhmm.tagging.crf.extra.features import Sources
from torchhmm.tagging.crf.extra.function import flatten
from torchhmm.tagging.options import CrfOptions
from torchhmm.tagging.training_set import RowTable

CORPUS = [sentence[:3] for sentence in toy.chunked(toy.shuffled(12))]
TEXT = toy.tokens_of(CORPUS)


def describe(tokens):
    """The second word has no features."""
    return [
        {} if index == 1 else {"length": len(word) / 4, "first": index == 0, "pos": pos, "back": -index}
        for index, (word, pos) in enumerate(tokens)
    ]


def all_emissions(model, table, tokens):
    """The templates' scores, and those of `describe` spelt out."""
    rows = dict(zip(model.extra.names, table[model.extra.first_row :], strict=True))
    scores = []
    for index, (word, pos) in enumerate(tokens):
        values = {"length": len(word) / 4, "first": index == 0, f"pos:{pos}": 1, "back": -index}
        terms = [value * rows[f"user:{name}"] for name, value in values.items() if f"user:{name}" in rows]
        scores.append(sum(terms) * (index != 1))
    return emissions_of(model._features, table, tokens) + torch.stack(scores)


NAMES = st.text("ab", min_size=1, max_size=2)
LEAVES = NAMES | st.booleans() | st.integers(-3, 3) | st.floats(-3, 3) | st.lists(NAMES) | st.sets(NAMES)
VALUES = st.recursive(LEAVES, lambda inner: st.dictionaries(NAMES, inner), max_leaves=4)


@given(item=st.dictionaries(NAMES, VALUES) | st.lists(NAMES, unique=True))
def test_features_are_read_as_crfsuite_reads_them(item):
    pycrfsuite = pytest.importorskip("pycrfsuite", reason="needs the bench extra")
    (expected,) = pycrfsuite.ItemSequence([item]).items()
    assert dict(flatten(item)) == {name: value for name, value in expected.items() if value}


def test_each_kind_of_value_has_its_name():
    item = {"a": "x", "b": np.True_, "c": False, "d": {"e": np.float32(0.5), "f": [b"y", "z"]}}
    assert flatten(item) == [("a:x", 1), ("b", 1), ("d:e", 0.5), ("d:f:y", 1), ("d:f:z", 1)]


def test_confidences_are_those_of_enumeration():
    tagger = Tagger.fit(CORPUS, kind="crf", scheme="none", epochs=1, learning_rate=0.02, features=describe)
    weights = {name: tensor.double() for name, tensor in tagger._model.weights.items()}
    text = [*TEXT[:4], [("Zzz", "new")]]
    for tokens, tagged in zip(text, tagger.tag_with_confidence(text), strict=True):
        paths, scores = path_scores(weights, all_emissions(tagger._model, weights["features"], tokens))
        best = paths[scores.argmax()]
        chances = scores.softmax(0)
        expected = [float(chances[[path[index] == tag for path in paths]].sum()) for index, tag in enumerate(best)]
        assert [confidence for _, confidence in tagged] == pytest.approx(expected, abs=1e-4)


def test_a_step_follows_the_gradient_of_the_likelihood(monkeypatch):
    data = RowTable.of(CORPUS, {}, False, "none").in_memory()
    monkeypatch.setattr(learner_module, "length_batches", lambda lengths, _: [_one_batch(lengths)])
    options = CrfOptions(dropout=0, margin=0)
    learner = learner_module.CrfLearner(data, options, torch.device("cpu"), Sources.of(None, describe))
    learner.run_epoch(1)
    weights = {name: tensor.detach().double().requires_grad_() for name, tensor in learner._weights.items()}
    model = learner.model(learner.weights())

    def loss_at(weights):
        loss = 0
        for tokens, tags in zip(TEXT, toy.tags_of(CORPUS), strict=True):
            paths, scores = path_scores(weights, all_emissions(model, weights["features"], tokens))
            loss = loss + scores.logsumexp(0) - scores[paths.index(tuple(map(data.tags.values.index, tags)))]
        return loss

    zeros = {name: torch.zeros_like(tensor, requires_grad=True) for name, tensor in weights.items()}
    (gradient,) = torch.autograd.grad(loss_at(zeros), zeros["features"])
    torch.testing.assert_close(weights["features"], -0.1 * gradient / (0.1 + gradient**2).sqrt(), atol=1e-4, rtol=0)
    assert learner.run_epoch(2) == pytest.approx(loss_at(weights).item() / len(data.tags.ids), rel=1e-4)


def test_a_loaded_model_asks_for_its_function_and_then_answers_the_same(shell):
    tagger = Tagger.fit(CORPUS, kind="crf", epochs=1, features=describe, gazetteers={"g": ["the"]}, dev=CORPUS)
    tagger.save("own")
    loaded = torchhmm.load("own")
    assert loaded.with_features(describe).tag_with_confidence(TEXT) == tagger.tag_with_confidence(TEXT)
    with pytest.raises(InputError, match=r"'describe'.*with_features"):
        loaded.tag(TEXT)
    for command in ("tag train.txt -m own", "eval own train.txt"):
        status, output, message = shell(command)
        assert (status, output) == (1, "")
        assert "own: this tagger needs the Python function" in message
    assert "user:pos:VERB" in shell("info own --weights 500")[1]


@pytest.mark.parametrize("kind", ["hmm", "crf"])
def test_a_tagger_that_was_trained_without_a_function_refuses_one(kind):
    with pytest.raises(InputError, match="feature function"):
        Tagger.fit(CORPUS, kind=kind).with_features(describe)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("describe", "must be a function"),
        (lambda tokens: None, "must return a list"),
        (lambda tokens: [], "an item for each of the"),
        (lambda tokens: ["a"] * len(tokens), "a list of strings or a dict"),
        (lambda tokens: [[1]] * len(tokens), "name must be a string"),
        (lambda tokens: [{"a": None}] * len(tokens), "'a' must be a string, number"),
        (lambda tokens: [{"a": float("nan")}] * len(tokens), "'a' is nan"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(CORPUS, kind="crf", features=function)


def test_the_function_sees_the_same_spelling_in_training_and_tagging():
    seen = []
    tagger = Tagger.fit([[("it’s", "X")]], kind="crf", epochs=1, features=lambda words: seen.append(words) or [[]])
    tagger.tag([["it’s"], []])
    assert seen == [["it's"], ["it's"]]


def test_dropped_contacts_stay_out_of_the_names():
    sentences = [[("mail", "VERB"), ("Jo@example.org", "X")]]

    def neighbours(words):
        return [[f"word={word.lower()}", f"last={words[-1]}"] for word in words]

    tagger = Tagger.fit(sentences, kind="crf", epochs=1, drop_contacts=True, features=neighbours)
    assert tagger._model.extra.names == ["user:word=mail"]


def test_past_the_bound_on_weights_the_commonest_names_stay(monkeypatch):
    monkeypatch.setattr(learner_module, "MAX_WEIGHTS", 2 * len({row[-1] for rows in CORPUS for row in rows}))
    tagger = Tagger.fit(CORPUS, kind="crf", epochs=1, features=lambda tokens: [[pos] for _, pos in tokens])
    counts = Counter(f"user:{pos}" for tokens in TEXT for _, pos in tokens)
    assert tagger._model.extra.names == [name for name, _ in counts.most_common(2)]


def test_a_checkpoint_of_other_features_is_refused(tmp_path):
    settings = {"kind": "crf", "epochs": 1, "checkpoint": tmp_path / "checkpoint"}
    Tagger.fit(CORPUS, features=lambda tokens: [{"a": 1}] * len(tokens), **settings)
    with pytest.raises(InputError, match="checkpoint"):
        Tagger.fit(CORPUS, features=lambda tokens: [{"a": 2}] * len(tokens), **settings)


def test_a_gpu_trains_and_tags_as_the_cpu_does(gpu):
    settings = {"kind": "crf", "epochs": 1, "dropout": 0, "features": describe}
    expected = Tagger.fit(CORPUS, **settings).tag_with_confidence(TEXT)
    tagged = Tagger.fit(CORPUS, device=gpu, **settings).tag_with_confidence(TEXT, backend="torch")
    for pairs, expected_pairs in zip(tagged, expected, strict=True):
        assert [chance for _, chance in pairs] == pytest.approx([chance for _, chance in expected_pairs], abs=0.02)


def test_an_earlier_models_names_keep_their_places():
    sources = Sources.of(None, lambda tokens: [["new", "old"]] * len(tokens))
    earlier = ["user:gone", "user:old"]
    data = RowTable.of(CORPUS, {}, False, "none").in_memory()
    learner = learner_module.CrfLearner(data, CrfOptions(), torch.device("cpu"), sources, earlier_extra=earlier)
    assert learner.model(learner.weights()).extra.names == ["user:gone", "user:old", "user:new"]
