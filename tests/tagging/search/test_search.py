"""Constraints, k-best lists and probabilities, against the list of all of a sentence's taggings."""

import itertools
import math
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from torchhmm import InputError, Tagger
from torchhmm.tagging import predicting
from torchhmm.text import spans

CORPUS = toy.shuffled(150)
TEXT = [["They", "book", "flies"], [], ["wolves"], ["The", "zorp", "."]]
MODELS = {
    "hmm": {},
    "bigram": {"preset": "bigram-add-alpha"},
    "most-frequent": {"preset": "most-frequent"},
    **{kind: {"kind": kind} | options for kind, options in toy.KINDS.items() if kind != "hmm"},
}
every_model = pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in MODELS])


@cache
def trained(name):
    return Tagger.fit(CORPUS, **MODELS[name])


@cache
def chunker(name, reads_pos):
    rows = [[row if reads_pos else (row[0], row[2]) for row in sentence] for sentence in toy.chunked(CORPUS)]
    return Tagger.fit(rows, scheme="BIOES", **MODELS[name])


@every_model
def test_all_the_taggings_add_up_to_each_tags_probability(name, monkeypatch):
    monkeypatch.setattr(predicting, "_LATTICE_CELLS", 30)
    tagger = trained(name)
    answers = zip(
        tagger.kbest(TEXT, k=1000), tagger.tag_probabilities(TEXT), tagger.tag_with_confidence(TEXT), strict=True
    )
    for taggings, probabilities, best in answers:
        assert sum(math.exp(tagging.log_prob) for tagging in taggings) == pytest.approx(1, abs=1e-4)
        assert len({tuple(tagging.tags) for tagging in taggings}) == len(taggings)
        assert taggings[0].tags == [tag for tag, _ in best]
        for index, (word_tags, (tag, confidence)) in enumerate(zip(probabilities, best, strict=True)):
            totals = dict.fromkeys(tagger.tags, 0.0)
            for tagging in taggings:
                totals[tagging.tags[index]] += math.exp(tagging.log_prob)
            assert word_tags == pytest.approx(totals, abs=1e-4)
            assert word_tags[tag] == pytest.approx(confidence, abs=1e-4)
            assert list(word_tags.values()) == sorted(word_tags.values(), reverse=True)


@every_model
def test_constraints_pick_from_all_the_taggings(name):
    tagger = trained(name)
    sentence = ["Zorps", "blick", "wugs"]
    options = {"prune": False} if name == "hmm" else {}
    [taggings] = tagger.kbest([sentence], k=1000, **options)
    choices = [{taggings[-1].tags[0], taggings[0].tags[0]}, {taggings[-1].tags[1]}]
    fitting = [tagging for tagging in taggings if tagging.tags[0] in choices[0] and tagging.tags[1] in choices[1]]
    total = math.log(sum(math.exp(tagging.log_prob) for tagging in fitting))
    options |= {"lexicon": {"Zorps": choices[0], "blick": "DET"}, "given": [[None, choices[1], None]]}
    [constrained] = tagger.kbest([sentence], k=1000, **options)
    expected = {tuple(tags): log_prob - total for tags, log_prob in fitting}
    assert {tuple(tags): log_prob for tags, log_prob in constrained} == pytest.approx(expected, abs=1e-3)
    assert tagger.tag([sentence], **options) == [fitting[0].tags]


@every_model
def test_any_word_can_be_given_any_tag_and_its_batch_mates_are_left_alone(name, backend, monkeypatch):
    monkeypatch.setattr(predicting, "_WORDS_AT_ONCE", 4)
    tagger = trained(name)
    free = tagger.tag(TEXT)
    for tag in tagger.tags:
        tags = tagger.tag([*TEXT, ["the", "dog"]], given=[None] * len(TEXT) + [[tag, tag]], backend=backend)
        assert tags == [*free, [tag, tag]]


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(["hmm", "bigram", "crf"]), st.booleans(), st.data())
def test_chunk_tags_are_refused_just_when_no_legal_sequence_fits(name, reads_pos, data):
    tagger = chunker(name, reads_pos)
    tokens = [("The", "DET"), ("dog", "NOUN"), ("barks", "VERB"), (".", "PUNCT")]
    sentence = tokens if reads_pos else [word for word, _ in tokens]
    known = data.draw(st.lists(st.none() | st.sampled_from(tagger.tags), min_size=4, max_size=4))
    sequences = itertools.product(*(tagger.tags if tag is None else [tag] for tag in known))
    legal = [list(tags) for tags in sequences if spans.respell(tags, "BIOES") == list(tags)]
    if legal:
        assert tagger.tag([sentence], given=[known])[0] in legal
        return
    for method in (tagger.tag, tagger.tag_probabilities, lambda *text, given: tagger.kbest(*text, k=2, given=given)):
        with pytest.raises(InputError, match=r"sentences\[1\]: no legal sequence .* 'The dog barks .'"):
            method([[], sentence], given=[None, known])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hmm", "crf"])
def test_a_device_gives_the_same_answers(name, gpu):
    options = {"lexicon": {"book": ["ADJ", "ADV"]}, "backend": "torch"}
    tagger = Tagger.fit(CORPUS, **MODELS[name])

    def answers():
        taggings = [tagging.tags for row in tagger.kbest(TEXT, k=3, **options) for tagging in row]
        return tagger.tag(TEXT, **options), taggings, tagger.tag_probabilities(TEXT, **options)[0][1]

    tags, taggings, probabilities = answers()
    tagger.to(gpu)
    assert answers() == (tags, taggings, pytest.approx(probabilities, abs=1e-5))


@pytest.mark.parametrize(
    "text",
    [
        "bark NOUN\nDogs PROPN X\n",
        "# trees\n\nbark\tNOUN\r\nDogs\tPROPN\r\nDogs\tX\r\n",
        "word;tag\nbark;NOUN\nDogs;PROPN X\n",
        "bark,NOUN,\nDogs,PROPN,X\n",
        "bark\tNOUN bark\nDogs\tPROPN Dog\tX -\n",
    ],
)
def test_a_lexicon_file_is_read_as_people_save_it(text, tmp_path):
    (tmp_path / "words").write_text(text, "utf-16")
    [words] = torchhmm.load("en-upos").tag_probabilities([["Dogs", "bark"]], lexicon=tmp_path / "words")
    assert [{tag for tag in tags if tags[tag]} for tags in words] == [{"PROPN", "X"}, {"NOUN"}]


def test_the_lexicon_reaches_every_way_to_tag():
    tagger = trained("hmm")
    lexicon = {"isn’t": "NUM"}
    assert next(tagger.stream([["isn't"]], lexicon=lexicon)) == ["NUM"]
    assert tagger.evaluate([[("isn't", "NUM")]], lexicon=lexicon).accuracy == 100
    assert tagger.tag_text("dog", lexicon={"dog": "NUM"})[0][0][1:3] == ("NUM", pytest.approx(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lexicon": {"dog": "NUON"}}, r"lexicon\['dog'\]: unknown tag 'NUON' \(did you mean 'NOUN'"),
        ({"lexicon": {"dog": []}}, "no tag is given"),
        ({"given": [["NOUN"]]}, r"given\[0\] must list a tag or None for each of the sentence's 2 words"),
        ({"given": []}, "given has 0 items for 1 sentences"),
        ({"given": [[None, 3]]}, r"given\[0\]\[1\]: unknown tag 3"),
        ({"k": 0}, "k must be a whole number from 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        trained("hmm").kbest([["the", "dog"]], **{"k": 1} | options)


def test_a_mistake_in_a_lexicon_file_has_its_line(tmp_path):
    (tmp_path / "words").write_text("cat NOUN\ndog\nfox NOUN\n")
    with pytest.raises(InputError, match="words:2: expected a word and then its tags"):
        trained("hmm").tag([["dog"]], lexicon=tmp_path / "words")
