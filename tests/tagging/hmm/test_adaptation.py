import itertools
import math
from collections import Counter

import pytest

import torchhmm
from scripts import corpora
from tests.support import toy
from torchhmm import InputError, Tagger
from torchhmm.tagging.options import PRESETS

TEXT = [["The", "zorb", "sleeps"], [], ["They", "read", "the", "zorb"], ["flies"]]


def test_one_round_adds_the_enumerated_expected_counts():
    corpus = [[("a", "X"), ("b", "Y")], [("b", "X"), ("b", "Y"), ("a", "Y")]]
    words = Counter(pair for sentence in corpus for pair in sentence)
    moves = Counter(pair for tags in toy.tags_of(corpus) for pair in itertools.pairwise(["#", *tags, "#"]))
    totals = {"X": 2, "Y": 3, "#": 2}
    text = ["a", "new", "b"]
    joint = {
        tags: math.prod((moves[a, b] + 0.1) / (totals[a] + 0.3) for a, b in itertools.pairwise(["#", *tags, "#"]))
        * math.prod((words[word, tag] + 0.1) / (totals[tag] + 0.2) for word, tag in zip(text, tags, strict=True))
        for tags in itertools.product("XY", repeat=3)
    }
    for tags, score in joint.items():
        for counter, pairs in ((words, zip(text, tags, strict=True)), (moves, itertools.pairwise(["#", *tags, "#"]))):
            for pair in pairs:
                counter[pair] += 0.5 * score / sum(joint.values())
    counts = Tagger.fit(corpus, preset="bigram-add-alpha").adapt([text], iterations=1, weight=0.5)._model.counts
    names = [*counts.tags, "#"]
    for table, labels, expected in ((counts.word_tags, counts.words, words), (counts.state_pairs, names, moves)):
        counted = {
            (labels[row], names[column]): value.item()
            for row, column, value in zip(table.rows, table.columns, table.values, strict=True)
        }
        assert counted == pytest.approx(dict(expected), abs=1e-5)


@pytest.mark.parametrize("preset", [name for name in PRESETS if name.startswith(("default", "bigram"))])
def test_the_adapted_tagger_is_new_and_saves_whole(tmp_path, preset):
    tagger = Tagger.fit(toy.shuffled(200), preset=preset, drop_contacts=True)
    adapted = tagger.adapt([*TEXT * 5, ["ann@example.org"]], weight=1)
    assert (tagger.knows("zorb"), adapted.knows("zorb"), adapted.knows("ann@example.org")) == (False, True, False)
    assert adapted.tag([["zorb", "."]])[0][0] == "NOUN"
    adapted.save(tmp_path / "model")
    assert torchhmm.load(tmp_path / "model").tag_with_confidence(TEXT) == adapted.tag_with_confidence(TEXT)


@pytest.mark.parametrize(
    ("preset", "text", "options", "message"),
    [
        ("default", [[]], {}, "no unlabelled words"),
        ("default", TEXT, {"weight": 0}, "weight positive"),
        ("most-frequent", TEXT, {}, "order 0"),
    ],
)
def test_mistakes(preset, text, options, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(toy.SENTENCES, preset=preset).adapt(text, **options)


def test_unlabelled_text_helps_a_small_corpus(data):
    train, dev = corpora.ewt(data, "upos")
    tagger = Tagger.fit(train[::60])
    assert tagger.adapt(corpora.words_of(train)).evaluate(dev).accuracy > tagger.evaluate(dev).accuracy
