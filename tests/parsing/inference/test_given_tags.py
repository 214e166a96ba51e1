import json
import math
from itertools import product
from pathlib import Path

import pytest

from torchhmm import Grammar, InputError, Parser
from torchhmm.parsing.metrics import tags_of

GRAMMAR = "S -> N V [0.7] | V N [0.3]\nN -> 'fish' [0.8] | 'dogs' [0.2]\nV -> 'fish' [0.4] | 'bark' [0.6]"
TREES = ["(S (NP (N dogs)) (VP (V bark)))"] * 30 + ["(S (VP (V feed)) (NP (N cats)))"] * 10
LEARNT = {"plain": {}, "markov": {}, "latent": {"substates": 2, "grammars": 2, "iterations": 2}}


@pytest.mark.parametrize("tags", list(product(["N", "V", None], repeat=2)))
def test_the_parses_are_the_free_ones_that_have_the_tags(tags):
    parser = Parser(Grammar.from_string(GRAMMAR))
    expected = [
        parse
        for parse in parser.parses(["fish", "fish"])
        if all(given in (None, tag) for given, tag in zip(tags, tags_of(parse.tree), strict=True))
    ]
    assert parser.kbest([["fish", "fish"]], k=9, tags=[tags]) == [expected]
    assert parser.parse([["fish", "fish"]], tags=[tags])[0].tree == (expected[0].tree if expected else None)


def test_a_word_that_the_grammar_lacks_takes_the_place_of_the_rarest():
    (best,) = Parser(Grammar.from_string(GRAMMAR)).parse([["owls", "dogs"]], tags=[["N", "V"]])
    assert str(best.tree) == "(S (N owls) (V dogs))"
    assert best.log_prob == pytest.approx(math.log(0.7 * 0.2 * 0.4))
    assert {type(word) for word in best.tree.words()} == {str}


@pytest.mark.parametrize("preset", LEARNT)
def test_a_tag_holds_against_the_lexicon(preset):
    parser = Parser.fit(TREES, preset=preset, backend="torch", **LEARNT[preset])
    sentences = [["dogs", "bark"]] * 3
    tags = [["V", "N"], [None, None], ["N", "V"]]
    forced, free, agreeing = parser.parse(sentences, tags=tags, backend="torch")
    assert str(forced.tree) == "(S (VP (V dogs)) (NP (N bark)))"
    assert -math.inf < forced.log_prob < free.log_prob == pytest.approx(agreeing.log_prob)
    assert [parse.tree for parse in parser.kbest(sentences, k=5, tags=tags, backend="torch")[0]] == [forced.tree]


def test_a_tag_holds_on_a_gpu(gpu):
    parser = Parser.fit(TREES, preset="plain").to(gpu)
    assert tags_of(parser.parse([["dogs", "bark"]], tags=[["V", "N"]])[0].tree) == ["V", "N"]


@pytest.mark.parametrize(
    ("tags", "message"), [([["S", None]], r"tags\[0\]: .* no tag 'S'"), ([["N"]], "1 tags for 2"), ([], "tags for 0")]
)
def test_wrong_tags_are_refused(tags, message):
    with pytest.raises(InputError, match=message):
        Parser(Grammar.from_string(GRAMMAR)).parse([["fish", "fish"]], tags=tags)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "fish/V fish\n"),
        ("a.conllu", "1\tfish\t_\tVERB\tV\t_\t_\t_\t_\t_\n2\tfish\t_\t_\t_\t_\t_\t_\t_\t_\n"),
        ("a.tsv", "fish\tV\nfish\t_\n"),
        ("a.jsonl", json.dumps({"tokens": ["fish", "fish"], "tags": ["V", None]})),
        ("a.mrg", "(X (V fish) (N fish))"),
    ],
)
def test_the_command_keeps_the_tags_of_each_format(shell, name, text):
    Path("g.pcfg").write_text(GRAMMAR)
    Path(name).write_text(text)
    assert shell(f"parse {name} --grammar g.pcfg --keep-tags") == (0, "(S (V fish) (N fish))\n", "")
    assert shell(f"parse {name} --grammar g.pcfg --keep-tags --count")[1] == "1\n"


def test_an_unknown_tag_is_named_with_its_line(shell):
    Path("g.pcfg").write_text(GRAMMAR)
    Path("a.tsv").write_text("fish\tV\nfish\tNN\n")
    status, _, message = shell("parse a.tsv --grammar g.pcfg --keep-tags")
    assert status == 1
    assert "a.tsv:2: the parser has no tag 'NN'" in message
