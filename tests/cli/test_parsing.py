import json
import math
from pathlib import Path
from xml.etree import ElementTree

import pytest

import torchhmm
from tests.support.grammars import FISH, TREEBANK

SHORT = "(S (NP (N people)) (VP (V fish) (NP (N tanks))))"


@pytest.fixture
def parsing(shell):
    Path("fish.pcfg").write_text(FISH)
    Path("trees.mrg").write_text("\n".join(TREEBANK * 3))
    return shell


@pytest.mark.slow
def test_the_bundled_grammar_parses_raw_text(shell):
    status, output, message = shell("parse", "She saw the man with a telescope. It rained (again).")
    first, second = map(torchhmm.Tree.from_string, output.splitlines())
    assert (status, message) == (0, "")
    assert str(first).startswith("(ROOT (S (NP (PRP She)) (VP (VBD saw) ")
    assert "(PP (IN with) (NP (DT a) (NN telescope)))" in str(first)
    assert second.words() == ["It", "rained", "(", "again", ")", "."]
    assert "gucorpling.org" in json.loads(shell("info en-gum --json")[1])["training"]["credit"]


def test_every_line_keeps_its_place(parsing):
    text = "people fish tanks\n\ncats fish\nfish fish fish fish fish\n"
    status, output, message = parsing("parse --grammar fish.pcfg --max-length 4", text)
    assert (status, output.splitlines()) == (
        0,
        [SHORT, "", "(NOPARSE cats fish)", "(TOOLONG fish fish fish fish fish)"],
    )
    assert "no parse: 1 sentence; the grammar lacks the word 'cats'" in message
    assert "too long: 1 sentence" in message
    assert parsing("parse --grammar fish.pcfg --max-length 4 --count", text)[1] == "1\n0\n0\ntoo long\n"


def test_json_lines_keep_their_fields(parsing):
    text = '{"id": 7, "tokens": ["people", "fish", "tanks", "with", "rods"]}\n{"tokens": ["with"]}'
    first, second = map(
        json.loads, parsing("parse --grammar fish.pcfg --output-format jsonl -k 5 --count", text)[1].splitlines()
    )
    assert (first["id"], first["count"], first["problem"], first["tree"]) == (7, 2, None, first["parses"][0]["tree"])
    assert [math.exp(parse["log_prob"]) for parse in first["parses"]] == pytest.approx([0.0008232, 0.00024696])
    assert second == {
        "count": 0,
        "tokens": ["with"],
        "tree": None,
        "log_prob": None,
        "problem": "no parse",
        "parses": [],
    }
    Path("loop.cfg").write_text("S -> S | 'a'")
    assert parsing("parse --grammar loop.cfg --count", "a")[1] == "infinite\n"


def test_pictures(parsing):
    assert parsing("parse --grammar fish.pcfg --output-format tree", "people fish tanks")[1].startswith(
        "S\n├─ NP\n│  └─ N people\n"
    )
    assert parsing("parse --grammar fish.pcfg -o trees.svg", "people fish tanks\n<rods>")[0] == 0
    assert {"people", "NOPARSE", "<rods>"} <= {node.text for node in ElementTree.parse("trees.svg").iter()}


@pytest.mark.parametrize("options", ["--preset markov", "--substates 2 --grammars 2 --iterations 2"])
def test_training_parsing_and_scoring(parsing, options):
    assert parsing(f"train parser trees.mrg -o parser {options}")[:2] == (0, "")
    assert (
        parsing("parse -m parser", "The wolf barks.")[1]
        == "(ROOT (S (NP (DT The) (NN wolf)) (VP (VBZ barks)) (. .)))\n"
    )
    assert parsing("parse -m parser trees.mrg")[1].splitlines()[5] == TREEBANK[5].replace("( (", "(ROOT (").replace(
        ") )", "))"
    )
    scores = json.loads(parsing("eval parser trees.mrg --json")[1])
    assert (scores["f1"] > 90, scores["sentences"]) == (True, 18)
    assert f"{scores['f1']:.2f}" in parsing("eval parser trees.mrg")[1].splitlines()[1]


def test_grammars_as_text_from_trees_and_from_sentences(parsing):
    assert parsing("train parser trees.mrg -o induced.pcfg --vertical 2")[0] == 0
    assert parsing("parse --grammar induced.pcfg", "Stop")[1] == "(ROOT (S^ROOT (VP^S (VB Stop))))\n"
    Path("text.txt").write_text("people fish tanks\nno such words\n")
    assert "1 of the sentences have no parse" in parsing("train parser text.txt --grammar fish.pcfg -o fitted.pcfg")[2]
    assert "N -> 'people' [0.5]\nN -> 'fish' [0.0]\nN -> 'tanks' [0.5]" in Path("fitted.pcfg").read_text()
    assert parsing("train parser text.txt --grammar fish.pcfg -o fitted")[0] == 0
    assert parsing("parse -m fitted", "people fish tanks")[1] == SHORT + "\n"


def test_an_unquoted_word_gets_a_warning(parsing):
    Path("bare.cfg").write_text("S -> people 'fish'")
    assert (
        "people has no rules; if it is a word, put it in quotes"
        in parsing("parse --grammar bare.cfg", "people fish")[2]
    )


@pytest.mark.slow
def test_a_parsing_experiment(parsing):
    Path("given.mrg").write_text("\n".join([*TREEBANK[:5], "(())"]))
    config = "task = 'parsing'\n[data]\ntrain = 'trees.mrg'\ntest = 0.333\nmax_length = 8\n[models.markov]\n"
    Path("study.toml").write_text(
        config + "[models.small]\nsubstates = 2\niterations = 2\n[models.given]\npredictions = 'given.mrg'"
    )
    markov, small, given = json.loads(parsing("run study.toml --json")[1])["models"].values()
    assert (given["precision"], given["runs"][0]["test"]["failed"], given["runs"][0]["test"]["sentences"]) == (
        100,
        1,
        5,
    )
    assert given["difference"]["value"] == pytest.approx(given["f1"] - markov["f1"])
    assert len(torchhmm.read_trees(Path("runs/study", small["runs"][0]["files"]["predictions"]))) == 5
    Path("given.mrg").write_text("\n".join(TREEBANK[::-1]))
    assert "given.mrg:1: these are not the words" in parsing("run study.toml")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("parse -m model", "this is a tagger, and a parser is needed"),
        ("tag -m en-gum", "this is a parser, and a tagger is needed"),
        ("parse --grammar none.cfg", "no such grammar file"),
        ("parse --grammar train.txt", "train.txt:1: expected a symbol and ->"),
        ("parse --grammar fish.pcfg -m model", "leave one out"),
        ("parse --grammar fish.pcfg --start X", "X has no rules"),
        ("parse --grammar fish.pcfg -o fish.pcfg", "overwrite its own input"),
        ("parse --count --output-format svg", "only JSON Lines"),
        ("train parser train.txt -o x", "train.txt:1: 'The/DET' stands outside any tree"),
        ("train parser trees.mrg -o x.pcfg --substates 2", "choose another name"),
        ("train parser train.txt --grammar fish.pcfg -o x", "none of the sentences"),
        ("eval en-gum trees.mrg --beam 2", "leave out the options for taggers"),
    ],
)
def test_a_mistake_gets_one_line(parsing, command, message):
    status, output, error = parsing(command)
    assert (status, output, error.count("\n")) == (1, "", 1)
    assert message in error
