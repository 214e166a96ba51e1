import pickle
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from scripts import corpora
from tests.support.grammars import TREEBANK
from torchhmm import InputError, Tree
from torchhmm.parsing.metrics import score_trees
from torchhmm.parsing.trees.treebank import cleaned

AWKWARD = (
    st.text() | st.lists(st.sampled_from(["-", "LRB", "RRB", "U", "0020", "(", ")", " ", "#"])).map("".join)
).filter(lambda text: text not in ("-LRB-", "-RRB-"))


@given(label=AWKWARD.filter(lambda text: text not in ("", "(", ")")), words=st.lists(AWKWARD, max_size=3))
def test_escaping_is_reversible(label, words):
    tree = Tree(label, [*words, Tree(label, words)])
    assert Tree.from_string(str(tree)) == tree
    assert (str(tree).count("("), len(str(tree).split())) == (2, 2 + 2 * len(words))


def test_brackets_are_written_as_the_treebank_writes_them():
    assert str(Tree("S", [Tree("-LRB-", ["("]), "f(x)", "-RRB-"])) == "(S (-LRB- -LRB-) f-LRB-x-RRB- -RRB-)"


@pytest.mark.slow
def test_a_very_deep_tree():
    text = "(A " * 20_000 + "a" + ")" * 20_000
    tree = Tree.from_string(text)
    assert str(tree) == text
    assert cleaned(tree) == tree == pickle.loads(pickle.dumps(tree))
    assert (tree.svg().count("<text"), score_trees([tree], [tree]).f1) == (20_001, 100)


def test_treebank_files_as_they_come(tmp_path):
    text = (
        "*x* a banner (with brackets *x*\n\n"
        + TREEBANK[1].replace(" (", "\r\n\t(")
        + "((X (-NONE- *)))(TOP (ADVP|PRT=2 (RB up)))"
    )
    (tmp_path / "trees").write_text(text, "utf-16")
    assert list(map(str, torchhmm.read_trees(tmp_path))) == [
        "(ROOT (S (NP (NNP Anna)) (VP (VBZ wants) (S (VP (TO to) (VP (VB sleep))))) (. .)))",
        "(TOP (ADVP (RB up)))",
    ]
    assert torchhmm.read_trees(tmp_path, clean=False)[0] == Tree.from_string(TREEBANK[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(A a)\n(S\n(A a)", "trees:2: the tree that starts here is never closed"),
        ("(A a)\n(A a))", r"trees:2: '\)' stands outside"),
        ("Plain text.", "trees:1: 'Plain' stands outside"),
        ("\n(S (A a) b)", "trees:2: .* the word 'b' has no tag"),
        ("(S ((A a)))", "has no label"),
    ],
)
def test_bad_trees_are_refused_with_their_line(tmp_path, text, message):
    (tmp_path / "trees").write_text(text)
    with pytest.raises(InputError, match=message):
        torchhmm.read_trees(tmp_path / "trees", tagged=True)


def test_the_penn_sample_has_its_published_size(data):
    train, test = corpora.penn_trees(data)
    assert (len(train), len(test), sum(len(tree.words()) for tree in test)) == (3522, 392, 9172)


def test_drawings_keep_text_as_text():
    tree = Tree("S", [Tree("<b>", ["a&b\x1b"]), "c", Tree("E")])
    assert tree.draw() == "S\n├─ <b> a&b\\x1b\n├─ c\n└─ E"
    texts = [node.text for node in ElementTree.fromstring(tree.svg()).iter("{http://www.w3.org/2000/svg}text")]
    assert sorted(texts) == sorted(["S", "<b>", "a&b\\x1b", "c", "E"])


def test_a_missing_child_of_an_nltk_tree_is_no_closing_bracket():
    nltk = pytest.importorskip("nltk", reason="needs the bench extra")
    with pytest.raises(TypeError, match="must be a tree or its brackets, got None"):
        torchhmm.Grammar.from_trees([nltk.Tree("S", [nltk.Tree("N", ["dogs", None]), "bark"])])
