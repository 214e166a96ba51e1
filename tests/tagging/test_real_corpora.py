"""Skipped unless the corpus folder is given."""

import pytest

import torchhmm
from scripts import corpora
from torchhmm.cli import run


def test_the_readers_find_the_published_sizes(data):
    def size(sentences):
        return sum(map(len, sentences))

    train, test = corpora.penn(data)
    assert (len(train), len(test), size(test)) == (3522, 392, 9172)
    assert list(map(size, corpora.ewt(data, "upos"))) == [204_577, 25_147]
    assert size(torchhmm.read_tagged(data / "conll2000" / "train.txt")) == 211_727
    assert len(torchhmm.read_tagged(data / "gum" / "dev")) == 438


def test_the_conllu_package_reads_the_same(data):
    conllu = pytest.importorskip("conllu", reason="needs the bench extra")
    for path in (corpora.ewt_path(data, "dev"), data / "urdu" / "ur_udtb-ud-dev.conllu"):
        trees = conllu.parse(path.read_text(encoding="utf-8"))
        expected = [[(word["form"], word["upos"]) for word in tree if isinstance(word["id"], int)] for tree in trees]
        assert torchhmm.read_tagged(path) == expected


def test_accuracy_on_the_penn_sample(data):
    train, test = corpora.penn(data)
    assert torchhmm.Tagger.fit(train).evaluate(test).accuracy >= 96.4


@pytest.mark.parametrize(("column", "floor"), [("upos", 95.0), ("xpos", 94.3)])
def test_accuracy_on_ewt_with_either_backend(data, column, floor):
    train, dev = corpora.ewt(data, column)
    for tagger in (torchhmm.Tagger.fit(train), torchhmm.load(f"en-{column}")):
        assert tagger.evaluate(dev).accuracy >= floor
        assert tagger.tag(corpora.words_of(dev)) == tagger.tag(corpora.words_of(dev), backend="torch")


def test_no_word_that_ewt_marks_as_an_address_is_bundled(data):
    train, _ = corpora.ewt(data, "xpos")
    tagger = torchhmm.load("en-xpos")
    addresses = {word for sentence in train for word, tag in sentence if tag == "ADD" and set(word) & set("@/")}
    assert len(addresses) > 100
    assert list(filter(tagger.knows, addresses)) == []


def test_token_f1(data):
    assert corpora.token_f1(corpora.ewt_path(data, "dev")) >= 98


def test_tagging_ewt_changes_one_column_only(data, tmp_path):
    source = corpora.ewt_path(data, "dev")
    assert run(["tag", str(source), "-m", "en-xpos", "-o", str(tmp_path / "out")]) == 0
    before, after = (
        [line.split(b"\t") for line in path.read_bytes().split(b"\n")] for path in (source, tmp_path / "out")
    )
    assert before != after
    assert [row[:4] + row[5:] for row in before] == [row[:4] + row[5:] for row in after]
