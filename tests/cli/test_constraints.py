import itertools
import json
from pathlib import Path

import pytest

import torchhmm
from tests.support import toy


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.txt", "They book/NOUN and/or/_\n", "They/PRON book/NOUN and/or/"),
        ("a.conll", "They\t_\nbook\tNOUN\n", "They/PRON book/NOUN"),
        ("a.jsonl", '{"tokens": ["They", "book"], "tags": [null, "NOUN"]}\n', "They/PRON book/NOUN"),
        ("a.conllu", "1\tThey\t_\t_" + "\t_" * 6 + "\n2\tbook\t_\tNOUN" + "\t_" * 6 + "\n", "They/PRON book/NOUN"),
    ],
)
def test_the_inputs_tags_are_kept_on_request(shell, name, text, expected):
    Path(name).write_text(text)
    assert shell(f"tag {name} -m model --keep-tags --output-format slash")[1].startswith(expected)
    if name != "a.txt":
        assert shell(f"tag {name} -m model --output-format slash")[1].startswith("They/PRON book/VERB")


def test_a_wrong_tag_or_an_illegal_chunk_has_its_line(shell):
    Path("a.txt").write_text("the dog\nthe/DTE dog\n")
    assert "a.txt:2: unknown tag 'DTE'" in shell("tag a.txt -m model --keep-tags")[2]
    chunked = [[(word, tag) for word, _, tag in rows] for rows in toy.chunked(toy.SENTENCES)]
    torchhmm.Tagger.fit(chunked).save("chunker")
    Path("a.txt").write_text("the dog\nthe/O dog/I-NP\nthe dog/I-NP\n")
    assert "a.txt:2: no legal sequence" in shell("tag a.txt -m chunker --keep-tags")[2]
    _, output, _ = shell("tag a.txt -m chunker --keep-tags --keep-going --output-format slash")
    assert output.splitlines()[1:] == ["the/O dog/I-NP", "the/B-NP dog/I-NP"]


def test_a_lexicon_changes_tags_and_scores(shell):
    Path("words").write_text("dog ADV\n")
    Path("a.txt").write_text("The/DET dog/ADV\n")
    assert shell("tag a.txt -m model --lexicon words --backend fused")[1] == "The/DET dog/ADV\n"
    assert json.loads(shell("eval model a.txt --lexicon words --json")[1])["accuracy"] == 100
    assert json.loads(shell("eval model a.txt --json")[1])["accuracy"] == 50


def test_a_record_of_several_sentences_gets_their_best_combinations(shell):
    text = "Zorps blick. Wugs gleep. Toves gyre."
    Path("a.jsonl").write_text(json.dumps({"text": text, "taggings": "stale"}))
    row = json.loads(shell("tag a.jsonl -k 7 --probabilities")[1])
    sentences = [[token.word for token in tokens] for tokens in torchhmm.tokenize(text)]
    combinations = itertools.product(*torchhmm.load("en-upos").kbest(sentences, k=7))
    best = sorted((sum(tagging.log_prob for tagging in taggings) for taggings in combinations), reverse=True)
    assert [tagging["log_prob"] for tagging in row["taggings"]] == pytest.approx(best[:7], abs=1e-3)
    assert row["taggings"][0]["tags"] == row["tags"]
    assert [sum(tags.values()) for tags in row["tag_probabilities"]] == pytest.approx([1] * 9, abs=1e-3)
    assert "taggings" not in json.loads(shell("tag a.jsonl")[1])
    assert "only JSON Lines has room" in shell("tag a.jsonl -k 2 --output-format conll")[2]
