import json
from pathlib import Path

import pytest

from tests.support import marked


@pytest.fixture
def trained(shell):
    Path("text.txt").write_text("\n".join(marked.sparse_urdu()), "utf-8")
    Path("words.tsv").write_text("\n".join(map("\t".join, marked.LEXICON + marked.AMBIGUOUS)), "utf-8")
    Path("suffixes.txt").write_text("وں\nیں\n", "utf-8")
    Path("tagged.txt").write_text("\n".join(" ".join(map("/".join, pairs)) for pairs in marked.TAGGED), "utf-8")
    assert shell("train tagger tagged.txt -o pos")[0] == 0
    status, _, message = shell(
        "train diacritizer text.txt words.tsv --suffixes suffixes.txt --tagger pos --preset paper -o urdu"
    )
    assert (status, "sparsely marked words, 23 lexicon entries (urdu)" in message) == (0, True)
    return shell


def test_restoring_explaining_and_stripping(trained):
    text = "PDF: کتاب،  قلم\r\n\n12"
    assert trained("diacritize -m urdu", text)[:2] == (0, "PDF: کِتاب،  قَلَم\r\n\n12")
    assert trained("diacritize --strip", "PDF: کِتاب،  قَلَم\r\n\n12")[1] == text
    sources = [
        line.partition("\t")[2]
        for line in trained("diacritize -m urdu --explain", "اس بن قلم درختوں ٹب\n")[1].split("\n")
    ]
    assert sources == ["corpus", "pos", "lexicon", "stemmer", "letters", "", ""]


def test_the_bundled_model_and_overrides(shell):
    assert shell("diacritize", "وہ گھر سے گیا\n") == (0, "وُہ گَھر سے گَیا\n", "")
    Path("mine.txt").write_text("وہ\n", "utf-8")
    assert shell("diacritize --overrides mine.txt", "وہ گیا")[1] == "وہ گَیا"
    assert "looks like Arabic" in shell("diacritize", "هذه مدينة كبيرة")[2]


def test_scoring_and_describing(trained):
    Path("gold.tsv").write_text("قلم\tقَلَم\nسبق\tسُبَق\n", "utf-8")
    scores = json.loads(trained("eval urdu gold.tsv --json")[1])
    assert (scores["der"], scores["wer"], list(scores["by_source"])) == (pytest.approx(100 / 6), 50, ["lexicon"])
    assert "by lexicon" in trained("eval urdu gold.tsv")[1]
    assert "corpus lexicon pos stemmer letters" in trained("info urdu")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("diacritize --overrides train.txt", "train.txt:"),
        ("diacritize -m model", "this is a tagger"),
        ("diacritize -m urdu text.txt -o text.txt", "overwrite its own input"),
        ("diacritize -m urdu --strip --explain", "leave one out"),
        ("train diacritizer -o out", "nothing to train on"),
        ("train diacritizer train.txt -o out", "marks to learn from"),
        ("eval urdu train.txt", "train.txt: there are no urdu marks"),
    ],
)
def test_mistakes_get_one_line(trained, command, message):
    status, output, error = trained(command)
    assert (status, output, message in error, error.count("\n")) == (1, "", True, 1)


@pytest.mark.slow
def test_an_experiment_scores_models_and_outside_predictions(trained):
    Path("gold.txt").write_text("قَلَم سَبَق\nکِتاب\n", "utf-8")
    Path("theirs.txt").write_text("قَلَم سبق\nکِتاب\n", "utf-8")
    config = 'task = "diacritics"\n[data]\ntrain = "text.txt"\ntest = "gold.txt"\n'
    config += 'lexicon = "words.tsv"\ntagged = "tagged.txt"\n'
    Path("c.toml").write_text(config + '[models.paper]\n[models.theirs]\npredictions = "theirs.txt"\n')
    models = json.loads(trained("run c.toml -o out --json")[1])["models"]
    assert (models["paper"]["der"], models["theirs"]["der"], models["theirs"]["difference"]["value"]) == pytest.approx(
        (0, 20, -20)
    )
    Path("theirs.txt").write_text("قَلَم سبق\nقلم\n", "utf-8")
    assert "theirs.txt:2: these are not the letters" in trained("run c.toml -o out")[2]
