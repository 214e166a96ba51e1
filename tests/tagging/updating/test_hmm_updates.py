"""An HMM's update is checked against counting both corpora at once."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from torchhmm import Tagger
from torchhmm.tagging.options import PRESETS
from torchhmm.tagging.tagger import model_of

OLD = toy.shuffled(150)
NEW = [[("Wow", "INTJ"), ("wolves", "NOUN"), ("howl", "VERB")]] * 3 + toy.shuffled(30, seed=2)


def assert_same_model(updated, joint):
    assert model_of(updated).metadata() == model_of(joint).metadata()
    arrays = model_of(updated).arrays()
    expected_arrays = model_of(joint).arrays()
    assert arrays.keys() == expected_arrays.keys()
    for name, expected in expected_arrays.items():
        np.testing.assert_array_equal(arrays[name], expected, err_msg=name)


def words_with_states(tagger):
    counts = model_of(tagger).counts
    return counts.words[: counts.own_state_words]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("weight", [1, 3])
def test_without_word_states_it_is_training_on_both(preset, weight):
    updated = Tagger.fit(OLD, preset=preset, word_states=0).update(NEW, weight=weight)
    assert_same_model(updated, Tagger.fit(OLD + weight * NEW, preset=preset, word_states=0))


def corpora(*cells):
    rows = st.tuples(*map(st.sampled_from, cells))
    return st.lists(st.lists(rows, min_size=1, max_size=4), min_size=1, max_size=4)


@settings(max_examples=20)
@given(old=corpora(["a", "B", "c"], "XY"), new=corpora(["a", "D", "c"], "YZ"))
def test_any_small_corpora(old, new):
    assert_same_model(Tagger.fit(old, unknown="classes").update(new), Tagger.fit(old + new, unknown="classes"))


@settings(max_examples=20)
@given(old=corpora("ab", "PQ", ["B-N", "I-N"]), new=corpora("bC", "QR", ["O", "B-N", "I-N", "B-V"]))
def test_any_small_corpora_with_inputs(old, new):
    assert_same_model(Tagger.fit(old, scheme="BIO").update(new), Tagger.fit(old + new, scheme="BIO"))


@pytest.mark.parametrize("chunked", [False, True])
def test_a_new_word_takes_the_states_of_a_rarer_one(chunked):
    old, new = OLD, [[("Lo", "INTJ"), ("Lo", "VERB"), ("Lo", "INTJ"), ("Lo", "VERB")]] * 100
    if chunked:
        old, new = toy.chunked(old), toy.chunked(new)
    tagger = Tagger.fit(old, word_states=3)
    updated = tagger.update(new)
    assert words_with_states(tagger)[-1] not in words_with_states(updated)
    assert_same_model(updated, Tagger.fit(old + new, word_states=3))


def test_a_word_without_states_gets_none_but_all_its_counts():
    old = [*OLD, [("wolves", "NOUN")]]
    new = [[("wolves", "VERB")]] * 30
    updated = Tagger.fit(old).update(new)
    joint = Tagger.fit(old + new)
    assert set(words_with_states(joint)) - set(words_with_states(updated)) == {"wolves"}

    def word_tags(tagger):
        counts = model_of(tagger).counts
        cells = zip(counts.word_tags.rows.tolist(), counts.word_tags.columns.tolist(), strict=True)
        names = [(counts.words[word], counts.tags[tag]) for word, tag in cells]
        return dict(zip(names, counts.word_tags.values.tolist(), strict=True))

    assert word_tags(updated) == word_tags(joint)


def test_weight_overrules_the_old_tag():
    tagger = Tagger.fit([[("run", "VERB")]] * 3 + [[("dog", "NOUN")]] * 3, preset="most-frequent")
    tags = [tagger.update([[("run", "NOUN")]], weight=weight).tag([["run"]]) for weight in (0.5, 2.5, 3.5)]
    assert tags == [[["VERB"]], [["VERB"]], [["NOUN"]]]


def test_the_guesser_keeps_what_dropped_contacts_taught_it():
    contacts = [[("The", "DET"), (f"ann{number}@example.org", "MAIL")] for number in range(20)]
    updated = Tagger.fit(OLD + contacts, drop_contacts=True).update(NEW)
    assert updated.tag([["The", "bob@example.org"]]) == [["DET", "MAIL"]]


def test_an_adapted_model_keeps_its_unlabelled_words():
    updated = Tagger.fit(OLD).adapt([["The", "lynx", "barks"]]).update(NEW)
    assert (updated.knows("lynx"), updated.knows("wolves")) == (True, True)


@pytest.mark.slow
def test_a_bundled_model():
    sentence = [("Please", "INTJ"), ("ping", "VERB"), ("@ann", "HANDLE")]
    updated = torchhmm.load("en-upos").update([sentence] * 3)
    tags = updated.tag([["Please", "ping", "@ann"], ["The", "dog", "barked"]])
    assert tags == [["INTJ", "VERB", "HANDLE"], ["DET", "NOUN", "VERB"]]
