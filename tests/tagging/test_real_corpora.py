"""Skipped unless the corpus folder is given. The floors are 0.3 or less below the figures of docs/benchmarks.md."""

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
    assert torchhmm.Tagger.fit(train).evaluate(test).accuracy >= 96.5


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
    assert corpora.token_f1(corpora.ewt_path(data, "dev")) >= 98.9


def test_tagging_ewt_changes_one_column_only(data, tmp_path):
    source = corpora.ewt_path(data, "dev")
    assert run(["tag", str(source), "-m", "en-xpos", "-o", str(tmp_path / "out")]) == 0
    before, after = (
        [line.split(b"\t") for line in path.read_bytes().split(b"\n")] for path in (source, tmp_path / "out")
    )
    assert before != after
    assert [row[:4] + row[5:] for row in before] == [row[:4] + row[5:] for row in after]


def test_the_chunk_scorer_gives_the_shared_tasks_baseline(data):
    train, test = corpora.conll2000(data)
    scores = torchhmm.Tagger.fit(train, preset="most-frequent").evaluate(test)
    assert [round(rate, 2) for rate in (scores.precision, scores.recall, scores.f1)] == [72.58, 82.14, 77.07]


@pytest.mark.parametrize(("kind", "least"), [("hmm", 93.1), ("crf", 94.0)])
def test_chunking_conll2000(data, kind, least):
    train, test = corpora.conll2000(data)
    assert torchhmm.Tagger.fit(train, kind=kind).evaluate(test).f1 >= least


def test_the_crf_on_ewt_and_its_confidences(data):
    train, dev = corpora.ewt(data, "upos")
    tagger = torchhmm.Tagger.fit(train, kind="crf")
    tagged = tagger.tag_with_confidence(corpora.words_of(dev))
    confidences = [confidence for sentence in tagged for _, confidence in sentence]
    accuracy = tagger.evaluate(dev).accuracy
    assert accuracy >= 95.2
    assert 100 * sum(confidences) / len(confidences) == pytest.approx(accuracy, abs=1.5)
