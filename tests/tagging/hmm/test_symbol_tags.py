"""A word of letters or digits is not guessed to have a tag that training gave to symbols."""

import itertools

import pytest

import torchhmm
from torchhmm import Tagger
from torchhmm.text.spelling import is_spelt_out

SYMBOL_TAGS = {"en-upos": {"PUNCT", "SYM"}, "en-xpos": {".", ",", ":", "NFP", "''", "-RRB-", "HYPH"}}


def corpus_with_stops(letters):
    """Every sentence ends with a stop, so the transitions all but demand one."""
    words = ["".join(spelling) for spelling in itertools.product(letters, repeat=3)]
    stops = itertools.cycle(["!", "?", "!!", "?!", "…", "।"])
    return [[(first, "A"), (second, "B"), (next(stops), "stop")] for first, second in itertools.pairwise(words)] * 8


@pytest.mark.parametrize("name", SYMBOL_TAGS)
def test_the_bundled_taggers_give_a_last_word_a_words_tag(name):
    tagger = torchhmm.load(name)
    words = ["".join(pair) for pair in itertools.product("bjqxz7", repeat=2)]
    sentences = [[*start.split(), word] for start in ("We love you", "talk later", "That was fun") for word in words]
    assert SYMBOL_TAGS[name].isdisjoint(tags[-1] for tags in tagger.tag(sentences))


@pytest.mark.parametrize("name", SYMBOL_TAGS)
def test_smileys_and_new_stops_keep_their_tags(name):
    sentences = [["We", "love", "you", word] for word in (":-P", ";D", "?!?!!?!", "🦊")]
    assert {tags[-1] for tags in torchhmm.load(name).tag(sentences)} <= SYMBOL_TAGS[name]


@pytest.mark.parametrize("prune", [True, False])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("letters", "new_word"), [("abc", "zz"), ("где", "42"), ("कखग", "की")])
def test_a_new_model_learns_which_tags_are_for_symbols(letters, new_word, order, prune):
    tagger = Tagger.fit(corpus_with_stops(letters), order=order)
    start = [letters, letters[::-1]]
    after_word, after_symbol = tagger.tag([[*start, new_word], [*start, "??"]], prune=prune)
    assert after_word[-1] != "stop"
    assert after_symbol[-1] == "stop"


def test_a_word_keeps_a_symbols_tag_that_it_was_seen_with():
    corpus = [*corpus_with_stops("abc"), [("abc", "A"), ("cba", "B"), ("STOP", "stop")]]
    assert Tagger.fit(corpus).tag([["abc", "cba", "STOP"]]) == [["A", "B", "stop"]]


def test_a_word_gets_a_tag_where_all_tags_are_for_symbols():
    assert Tagger.fit([[("+", "sign"), ("-", "sign")]]).tag([["plus"]]) == [["sign"]]


def test_a_model_without_transitions_scores_every_tag():
    lexicon = Tagger.fit(corpus_with_stops("abc"), order=0)._model.lexicon
    assert lexicon.candidates(["zz"], prune=False).sizes.tolist() == [3]


@pytest.mark.parametrize("word", ["bb", "gr8", "b-day", "y'all", "3.5", "10:45", "की", "اِس", "می\u200cروم", "北京"])
def test_words_of_letters_or_digits(word):
    assert is_spelt_out(word)


@pytest.mark.parametrize(
    "word", ["", ".", ":D", "D:", "<3", "8-)", "o_O", "o.O", "x-", "1\ufe0f\u20e3", "\u2139\ufe0f"]
)
def test_words_with_symbols(word):
    assert not is_spelt_out(word)
