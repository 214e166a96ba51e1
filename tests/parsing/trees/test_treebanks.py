"""Treebanks with conventions of their own, and with broken trees."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchhmm import Grammar, Tree, read_tagged, read_trees
from torchhmm.parsing.trees.recovery import read_sound_brackets

HISTORICAL = """( (CODE <P_12>))
( (IP-MAT (CONJ and) (NP-SBJ *con*) (CODE {COM:torn}) (VBD-1 sold)
          (NP-OB1 (NUM 0) (NS half-pence) (CP-REL (WNP-2 0) (C 0) (IP-SUB (NP-SBJ *T*-2) (VB *) (VBD shone)))))
  (METADATA (YEAR 1500))
  (ID TALE,3.4))
"""
HISTORICAL_TREE = "(ROOT (IP (CONJ and) (VBD sold) (NP (NUM 0) (NS half-pence) (CP (IP (VBD shone))))))"
DASHED = "( (IP-MAT (NP-SBJ *pro*) (VBDI sá-sjá) (NPR-A Vestur-Ás-vestur-ás) (, ---) (. .-.)) (ID SAGA,.1))"
SPACED = "( (S (sn.e-SUJ *0*) (grup.verb (vmip3p0 cantan cantar)) (Fz * *) (Fp . .)))"


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.psd", HISTORICAL, HISTORICAL_TREE),
        ("a.txt", HISTORICAL, HISTORICAL_TREE),
        ("a.psd", "( (VERSION (FORMAT dash)))\n( (IP (NP *exp*) (VBD rained)))", "(ROOT (IP (VBD rained)))"),
        ("a.psd", DASHED, "(ROOT (IP (VBDI sá) (NPR-A Vestur-Ás) (, -) (. .)))"),
        ("a.txt", SPACED, "(ROOT (S (grup.verb (vmip3p0 cantan)) (Fz *) (Fp .)))"),
        ("a.tbf", "(sn (nc gatos gato))", "(sn (nc gatos))"),
        ("a.mrg", "( (S (SYM *) (CD 0) (NN *sigh*) (ID x)))", "(ROOT (S (SYM *) (CD 0) (NN *sigh*) (ID x)))"),
        ("a.mrg", "( (NP (JJ well-known) (NN add-on)))", "(ROOT (NP (JJ well-known) (NN add-on)))"),
    ],
)
def test_the_parser_and_the_tagger_read_the_same_words(tmp_path, name, text, expected):
    path = tmp_path / name
    path.write_text(text, encoding="utf-8")
    tree = Tree.from_string(expected)
    assert read_trees(path, tagged=True) == [tree]
    leaves = [(node.children[0], node.label) for node, _, _ in tree.spans() if isinstance(node.children[0], str)]
    assert read_tagged(path) == [leaves]


def test_several_words_under_a_node_are_all_kept(tmp_path):
    text = "(S (NP the cat) (VP purrs purrs))"
    (tmp_path / "a.mrg").write_text(text)
    assert read_trees(tmp_path / "a.mrg") == [Tree.from_string(text)]


LAYOUTS = [
    "(S (NP (N w{0})) (VP (V v)))\n",
    "( (S (NP (N w{0}))\n     (VP (V v))))\n",
    "  (ROOT\r\n    (S (NP (N w{0}))\r\n      (VP (V v))))\r\n",
    "(S\n(NP (N w{0}))\n(VP (V v)))\n\n",
    "(TOP (S (NP (N w{0})) (VP (V v)))) ",
]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.sampled_from(LAYOUTS), st.sets(st.integers(0, 11), max_size=3), st.sampled_from([")", ")))"]))
def test_only_the_broken_trees_are_lost(layout, broken, wrong_brackets):
    texts = [layout.format(number) for number in range(12)]
    damaged = [text.replace("))", wrong_brackets, 1) if index in broken else text for index, text in enumerate(texts)]
    errors = []
    trees = [tree for _, tree in read_sound_brackets("".join(damaged).splitlines(True), "a", errors.append)]
    assert trees == [Tree.from_string(text) for index, text in enumerate(texts) if index not in broken]
    assert len(errors) == len(broken)


def test_a_missing_bracket_and_a_later_spare_one_do_not_join_trees(tmp_path):
    (tmp_path / "a.mrg").write_text("( (S (N a))\n( (S (N b)))\n( (S (N c))))\n")
    errors = []
    assert [tree.words() for tree in read_trees(tmp_path / "a.mrg", on_broken=errors.append)] == [["b"]]
    assert [str(error).split(": ")[0][-1] for error in errors] == ["1", "3"]


def test_training_passes_over_broken_trees_on_request(shell):
    Path("a.mrg").write_text("(S (N a))\n(S (N b)\n(S (N c))\n(S d (N e))\n(S (N f))\n")
    status, _, message = shell("train parser a.mrg -o m.safetensors --preset plain")
    assert status == 1
    assert "a.mrg:2: " in message
    assert "--keep-going" in message
    status, _, message = shell("train parser a.mrg -o m.safetensors --preset plain --keep-going")
    assert status == 0
    assert "a.mrg:4: " in message
    assert "passed over 2 broken trees, and kept 3" in message
    shell("train parser a.mrg -o g.pcfg --keep-going")
    assert Grammar.from_file("g.pcfg").log_prob(Tree.from_string("(S (N f))")) > -2


def test_a_doubled_bracket_breaks_one_tree_and_not_two():
    errors = []
    lines = ["( (S (N a)))", "( (S", "    ((NP (N b)) (V c)))", "( (S (N d)))"]
    assert [line for line, _ in read_sound_brackets(lines, "a", errors.append)] == [1, 4]
    assert len(errors) == 1
