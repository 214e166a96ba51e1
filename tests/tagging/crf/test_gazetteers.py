"""Reading gazetteers, matching their phrases, and tagging with them."""

import gzip
from itertools import combinations
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from torchhmm import InputError, Tagger
from torchhmm.tagging.crf.extra.gazetteers import read_gazetteers

# Nothing but the gazetteer tells the places from the other pairs of words, and the last pairs are not trained on.
PAIRS = [(chr(ord("一") + number), chr(ord("口") + number)) for number in range(64)]
PLACES = [" ".join(pair) for number, pair in enumerate(PAIRS) if number.bit_count() % 2]
CORPUS = [
    [("see", "O"), *zip(pair, ("B-LOC", "I-LOC") if " ".join(pair) in PLACES else "OO", strict=True)] for pair in PAIRS
]
WORDS = st.sampled_from(["a", "A", "b", "ab"])


@given(phrases=st.lists(st.lists(WORDS, min_size=1, max_size=4), min_size=1), words=st.lists(WORDS, max_size=8))
def test_the_features_are_those_of_trying_every_span(phrases, words):
    expected = [set() for _ in words]
    for start, end in combinations(range(len(words) + 1), 2):
        span = words[start:end]
        labels = ["gazetteer[g].cased"] if span in phrases else []
        if str(span).lower() in [str(phrase).lower() for phrase in phrases]:
            labels.append("gazetteer[g]")
        positions = dict.fromkeys(range(start, end), "middle") | {start - 1: "before", end: "after"}
        positions |= {start: "whole"} if len(span) == 1 else {start: "first", end - 1: "last"}
        for index, names in enumerate(expected):
            names.update(f"{label}={positions[index]}" for label in labels if index in positions)
    features = read_gazetteers({"g": map(" ".join, phrases)}).features(words)
    assert list(map(sorted, features)) == list(map(sorted, expected))


@pytest.mark.parametrize(
    ("phrase", "text", "matches"),
    [
        ("Macy’s", "Macy 's", True),
        ("Macy 's", "Macy's", True),
        ("Washington, D.C.", "washington , D.C .", True),
        ("Zu\u0308rich", "ZÜRICH", True),
        ("नई दिल्ली", "नई दिल्ली", True),
        ("Togo", "to go", False),
        ("Salem", "Winston-Salem", False),
    ],
)
def test_tokenizing_round_marks_does_not_matter(phrase, text, matches):
    assert all(read_gazetteers({"g": [phrase]}).features(text.split())) == matches


@pytest.mark.parametrize(
    "content",
    [
        "São Paulo\nParis, Texas\n".encode(),
        "# places\r\n\r\n São\u00a0 Paulo \r\nParis, Texas\r\nSão Paulo".encode("utf-16"),
        'São Paulo,,\r"Paris, Texas",,\r,,\r'.encode("utf-8-sig"),
    ],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "places.txt.gz").write_bytes(gzip.compress(content))
    assert read_gazetteers(tmp_path / "places.txt.gz").phrases == {"places": ["Paris , Texas", "São Paulo"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [("a\nb\tLOC\n", "g.txt:2: .*several columns"), ("a " * 101, "g.txt:1: .*over 100"), ("\n", "g.txt: .*no phrases")],
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    (tmp_path / "g.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        read_gazetteers([tmp_path / "g.txt"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gazetteers": {"g": [["New", "York"]]}}, "must list strings"),
        ({"gazetteers": {1: ["a"]}}, "name must be a string"),
        ({"gazetteers": 3}, "must be files"),
        ({"gazetteers": {"g": ["a"]}, "kind": "hmm"}, "for kind crf"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(CORPUS, **{"kind": "crf"} | arguments)


def test_two_files_may_not_share_a_name(tmp_path):
    (tmp_path / "g.txt").write_text("a")
    (tmp_path / "g.lst").write_text("b")
    with pytest.raises(InputError, match="already the gazetteer 'g'"):
        read_gazetteers(tmp_path)


def test_a_saved_model_finds_places_that_only_its_gazetteer_has(tmp_path):
    Tagger.fit(CORPUS[:48], kind="crf", gazetteers={"places": PLACES}).save(tmp_path / "model")
    tagger = torchhmm.load(tmp_path / "model")
    assert tagger.evaluate(CORPUS[48:]).f1 == 100
    assert ("gazetteer[places]=first", "B-LOC") in [weight[:2] for weight in tagger.heaviest_weights(10).features]
    assert Tagger.fit(CORPUS[:48], kind="crf").evaluate(CORPUS[48:]).f1 < 80


def test_a_gazetteer_that_matches_nothing_changes_nothing():
    tagger = Tagger.fit(CORPUS, kind="crf", epochs=1, gazetteers={"g": ["absent"]})
    text = [["see", "absent"], []]
    assert tagger.tag_with_confidence(text) == Tagger.fit(CORPUS, kind="crf", epochs=1).tag_with_confidence(text)


def train_by_command(shell):
    Path("places.txt").write_text("\n".join(PLACES), encoding="utf-8")
    Path("verbs.txt").write_text("see")
    Path("ner.txt").write_text("".join(" ".join(map("/".join, rows)) + "\n" for rows in CORPUS[:48]), encoding="utf-8")
    assert shell("train tagger ner.txt --kind crf --gazetteer places.txt --gazetteer verbs.txt -o ner")[0] == 0
    Path("places.txt").unlink()
    Path("text.txt").write_text("see 举 吡\nsee 丿 吢\n", encoding="utf-8")


def test_the_command_line_tags_with_gazetteers_on_each_backend(shell, backend):
    train_by_command(shell)
    _, output, _ = shell(f"tag text.txt -m ner --pretokenized --output-format slash --backend {backend}")
    assert output == "see/O 举/B-LOC 吡/I-LOC\nsee/O 丿/O 吢/O\n"
    assert "gazetteer[places]=last" in shell("info ner --weights 10")[1]
    assert shell("train tagger ner.txt --kind crf --gazetteer verbs.txt -o verbs.txt")[0] != 0


def test_the_command_line_tags_with_gazetteers_on_a_gpu(shell, gpu):
    train_by_command(shell)
    _, output, _ = shell(f"tag text.txt -m ner --pretokenized --output-format slash --backend torch --device {gpu}")
    assert output == "see/O 举/B-LOC 吡/I-LOC\nsee/O 丿/O 吢/O\n"


def test_an_experiment_reads_gazetteers_beside_its_config(shell):
    train_by_command(shell)
    Path("lists").mkdir()
    Path("lists/places.txt").write_text("\n".join(PLACES), encoding="utf-8")
    Path("test.txt").write_text(toy.as_columns(CORPUS[48:]), encoding="utf-8")
    Path("ner.toml").write_text(
        'task = "chunking"\n[data]\ntrain = "ner.txt"\ntest = "test.txt"\n[models.crf]\ngazetteers = ["lists"]\n'
    )
    status, output, message = shell("run ner.toml")
    assert status == 0, message
    assert "100.00" in output
