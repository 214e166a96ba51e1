import json
from pathlib import Path

import pytest

import torchhmm
from torchhmm import Grammar, InputError, Parser

GRAMMAR = "S -> NP V\nNP -> N\nN -> 'dogs' | '('\nV -> 'bark'"
GOLD = [
    "(S (NP (N owls)) (VP (V hoot)))",
    "( (S (NP-SBJ (N dogs)) (VP (V bark) (NP (-NONE- *)))) )",
    "(S (NP (N -LRB-)) (V bark))",
    "(S (N a) (N b) (N c) (N d))",
]


@pytest.mark.parametrize("output", ["out.txt", "out.jsonl"])
def test_scoring_what_parse_wrote_is_evaluating(shell, output):
    Path("gold.mrg").write_text("\n".join(GOLD))
    Path("g.cfg").write_text(GRAMMAR)
    shell(f"parse gold.mrg --grammar g.cfg --max-length 3 -o {output}")
    scores = json.loads(shell(f"score gold.mrg {output} --json")[1])
    assert [scores[key] for key in ("brackets", "predicted_brackets", "right_brackets", "failed")] == [9, 4, 4, 2]
    evaluation = Parser(Grammar.from_string(GRAMMAR)).evaluate(GOLD, max_length=3).to_dict()
    assert {key: scores[key] for key in evaluation} == evaluation
    assert scores["accuracy"] == 40
    assert "with no parse" in shell("score gold.mrg -", Path(output).read_text())[1]


def test_lists_of_parses_and_failures_are_scored():
    parses = Parser(Grammar.from_string(GRAMMAR)).parse([["owls", "hoot"], ["dogs", "bark"]])
    scores = torchhmm.score(GOLD, [*parses, "(())", None])
    assert (scores.right_brackets, scores.brackets, scores.failed) == (2, 9, 3)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([GOLD[0], "", "(NOPARSE dogs purr)"], r"out.mrg:3: found 'purr' where .*gold.mrg:2 has 'bark'"),
        (["(S (N owls))"], "out.mrg:1: found the end of the sentence"),
        (GOLD[:3], "gold.mrg:4: the predicted trees end"),
        (GOLD * 2, "out.mrg:5: no gold tree is left"),
    ],
)
def test_other_words_are_named_by_line(tmp_path, lines, message):
    (tmp_path / "gold.mrg").write_text("\n".join(GOLD))
    (tmp_path / "out.mrg").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        torchhmm.score(tmp_path / "gold.mrg", tmp_path / "out.mrg")


def test_trees_that_break_sentences_elsewhere_still_have_their_tags_scored():
    with pytest.warns(UserWarning, match="only the tags"):
        assert torchhmm.score(["(S (N a) (V b))"], ["(S (N a))", "(S (N b))"]).accuracy == 50
