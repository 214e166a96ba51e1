"""`score`, against seqeval."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from torchhmm import InputError


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("scheme", "prefixes"), [("IOB2", "BI"), ("IOBES", "BIES"), ("BILOU", "BILU")])
@given(data=st.data())
def test_strict_matching_is_seqevals(scheme, prefixes, data):
    metrics = pytest.importorskip("seqeval.metrics", reason="needs the bench extra")
    schemes = pytest.importorskip("seqeval.scheme")
    tags = ["O", *(f"{prefix}-{kind}" for prefix in prefixes for kind in "XY")]
    pairs = data.draw(st.lists(st.tuples(st.sampled_from(tags), st.sampled_from(tags)), min_size=1, max_size=8))
    # The first sentence shows each side's scheme.
    gold, predicted = ([tags, list(side)] for side in zip(*pairs, strict=True))
    expected = metrics.f1_score(gold, predicted, mode="strict", scheme=getattr(schemes, scheme))
    assert torchhmm.score(gold, predicted, strict=True).f1 == pytest.approx(100 * expected)


def test_files_in_different_formats_and_schemes(shell):
    Path("gold.conll").write_text("San B-LOC\nJuan I-LOC\nor O\n\nPeru B-LOC\n")
    Path("theirs.txt").write_text("San/B-LOC Juan/E-LOC or/S-LOC Peru/S-LOC\n")
    scores = json.loads(shell("score gold.conll theirs.txt --json")[1])
    assert (scores["recall"], scores["f1"], scores["known_f1"]) == (100, pytest.approx(80), None)
    assert "known" not in shell("score gold.conll theirs.txt")[1]
    Path("theirs.txt").write_text("San/B-LOC Jose/E-LOC or/O Peru/O\n")
    assert "theirs.txt:1: found 'Jose' where the test set has 'Juan'" in shell("score gold.conll theirs.txt")[2]


def test_plain_tags_and_mistakes():
    assert torchhmm.score([[("a", "X"), ("b", "Y")]], [["X", "X"]]).accuracy == 50
    with pytest.raises(InputError, match="sentence 0 has 2 gold tags, but 1"):
        torchhmm.score([["X", "Y"]], [["X"]])


@pytest.mark.slow
def test_a_runs_predictions_are_in_one_scheme(shell):
    Path("data.conll").write_text("San B-LOC\nJuan I-LOC\nor O\nPeru B-LOC\n\n" * 3)
    data = 'task = "chunking"\n[data]\ntrain = "data.conll"\ntest = "data.conll"\n'
    Path("c.toml").write_text(data + '[models.hmm]\nscheme = "BIOES"\n')
    assert shell("run c.toml -o out")[0] == 0
    (written,) = Path("out").glob("predictions/**/*.conll")
    assert written.read_text().split()[:6] == ["San", "B-LOC", "B-LOC", "Juan", "I-LOC", "I-LOC"]
