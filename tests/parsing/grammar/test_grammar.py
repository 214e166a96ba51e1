import math
import subprocess
import sys
from collections import Counter

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.support.examples import examples
from tests.support.grammars import FISH, FISH_SENTENCE, SENTENCES, TREEBANK, grammars
from torchhmm import Grammar, InputError, Parser, Tree
from torchhmm.parsing.grammar.rules import Rule, Terminal, nfc
from torchhmm.parsing.trees.treebank import cleaned

TEXT = """# a comment
NP/x -> "it's" [.5] | '#' 'a|b' A^<b>-1 [0.25] \\
    | [0.25]

%start S
S -> NP/x "café" [1.0]
"""


@pytest.mark.slow
def test_nltks_syntax_both_ways():
    grammar = Grammar.from_string(TEXT)
    assert grammar.start == "S"
    assert [(rule.rhs, rule.prob) for rule in grammar.rules[:3]] == [
        ((Terminal("it's"),), 0.5),
        ((Terminal("#"), Terminal("a|b"), "A^<b>-1"), 0.25),
        ((), 0.25),
    ]
    nltk = pytest.importorskip("nltk", reason="needs the bench extra")
    original = nltk.PCFG.fromstring(TEXT)
    rewritten = nltk.PCFG.fromstring(str(grammar))
    assert (original.start(), original.productions()) == (rewritten.start(), rewritten.productions())


@pytest.mark.filterwarnings("ignore:.*a word of no letters")
@given(
    name=st.text(min_size=1) | st.text("_x24->$", min_size=1),
    word=st.text() | st.text("_x22'\"\\ "),
    prob=st.floats(0, 0.005),
)
def test_any_symbol_and_word_can_be_written_and_read_back(name, word, prob):
    name = nfc(name)
    word = nfc(word)
    grammar = Grammar([Rule(name, (Terminal(word), name), prob), Rule(name, (), 1.0)], name)
    assert Grammar.from_string(str(grammar)) == grammar


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.replace(" -> ", "->").replace("é", "e\u0301").replace("[1.0]", "[1e0]  # why").encode(),
        b"# Ljungl\xf6f\n" + TEXT.replace(" ", "\t").rstrip().encode(),
    ],
    ids=["bom and crlf", "utf-16 and cr", "tight and nfd", "latin-1 comment and tabs"],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "grammar").write_bytes(content)
    assert Grammar.from_file(tmp_path / "grammar") == Grammar.from_string(TEXT)


def test_another_encoding_must_be_named(tmp_path):
    (tmp_path / "grammar").write_text(TEXT, "cp1252")
    with pytest.raises(InputError, match=r"grammar:6: byte 0xe9 .* --encoding"):
        Grammar.from_file(tmp_path / "grammar")
    assert Grammar.from_file(tmp_path / "grammar", encoding="cp1252") == Grammar.from_string(TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there are no rules"),
        ("S -> A\n| B", ":2: expected a symbol and ->"),
        ("S -> 'a", ":1: unexpected"),
        ("S -> ‘a’", "straight quotes"),
        ("S -> A B -> C", "one rule to a line"),
        ("S -> 'a' [0,5] | 'b' [0,5]", r"found \[0,5\]"),
        ("S -> 'a' [-1] | 'b' [2]", r"found \[-1\]"),
        ("S -> A [1]\n\nA -> 'a' [0.5]\nA -> 'b' [0.4]", ":3: the probabilities of A sum to 0.9, not 1"),
        ("S -> A [1]\nA -> 'a'", ":2: a choice of A has no probability"),
        ("S -> 'a' [1] 'b'", r"put a \| before it"),
        ("S -> 'a' [0]", "weights of S sum to 0"),
        ("S -> 'a'\n%start T", ":2: the start symbol T has no rules"),
        ("%begin S", "expected %start"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        Grammar.from_string(text)


def test_rule_order_does_not_matter_once_the_start_is_named():
    backwards = "\n".join(reversed(FISH.splitlines()))
    assert Grammar.from_string(backwards).start == "P"
    for grammar in (Grammar.from_string(backwards, start="S"), Grammar.from_string(backwards + "\n%start S")):
        assert Parser(grammar).parse([FISH_SENTENCE]) == Parser(Grammar.from_string(FISH)).parse([FISH_SENTENCE])


def test_weights_are_normalised_on_request_and_repeated_rules_merge():
    grammar = Grammar.from_string("S -> 'a' [1] | 'b' [2] | 'a' [5]", normalize=True)
    assert grammar.probabilities == [0.75, 0.25]
    assert Parser(Grammar.from_string("S -> 'a' | 'a'")).count([["a"]]) == [1]


@pytest.mark.slow
@pytest.mark.parametrize("keep_unaries", [False, True])
@examples(40)
@given(grammar=grammars())
def test_normal_form_keeps_probabilities_and_reads_back(grammar, keep_unaries):
    expected = Parser(grammar).log_prob(SENTENCES)
    assume(max(expected) > -math.inf)
    normal = grammar.to_cnf(keep_unaries=keep_unaries)
    shapes = [(str, str), (Terminal,)]
    if keep_unaries:
        shapes.append((str,))
    for rule in normal.rules:
        assert tuple(map(type, rule.rhs)) in shapes or (rule.lhs, rule.rhs) == (normal.start, ())
    parser = Parser(Grammar.from_string(str(normal)))
    assert parser.log_prob(SENTENCES) == pytest.approx(expected, abs=1e-6)
    for words, best in zip(SENTENCES, parser.parse(SENTENCES), strict=True):
        if best.tree is not None:
            restored = normal.restore(best.tree)
            assert (restored.words(), grammar.log_prob(restored) > -math.inf) == (words, True)


def test_normal_forms_parses_are_restored_one_for_one():
    grammar = Grammar.from_string(FISH)
    normal = grammar.to_cnf()
    restored = [
        (normal.restore(parse.tree), pytest.approx(parse.log_prob), None)
        for parse in Parser(normal).parses(FISH_SENTENCE)
    ]
    assert restored == list(Parser(grammar).parses(FISH_SENTENCE))
    with pytest.raises(InputError, match="cannot make the tree"):
        normal.restore(restored[0][0])
    assert not Grammar.from_string("S -> 'a' S 'b' |").to_cnf().is_probabilistic


def test_samples_follow_the_sentences_probabilities():
    grammar = Grammar.from_string("S -> S S [0.3] | 'a' [0.3] | 'b' [0.2] | [0.1] | X [0.1]")
    samples = grammar.sample(4000, seed=0, max_length=2)
    short = SENTENCES[:7]
    chances = list(map(math.exp, Parser(grammar).log_prob(short)))
    seen = Counter(map(tuple, samples))
    assert [seen[tuple(words)] / 4000 for words in short] == pytest.approx(
        [chance / sum(chances) for chance in chances], abs=0.02
    )
    assert grammar.sample(9, seed=0, max_length=2) == samples[:9]
    with pytest.raises(InputError, match="gave no sentence"):
        Grammar.from_string("S -> S S").sample(max_length=3)


@pytest.mark.slow
def test_a_grammar_from_trees_is_nltks():
    nltk = pytest.importorskip("nltk", reason="needs the bench extra")
    trees = [cleaned(Tree.from_string(text)) for text in TREEBANK[:5]]
    nltk_trees = [nltk.Tree.fromstring(str(tree)) for tree in trees]
    induced = nltk.induce_pcfg(nltk.Nonterminal("ROOT"), [rule for tree in nltk_trees for rule in tree.productions()])
    read = nltk.PCFG.fromstring(str(Grammar.from_trees(nltk_trees)).replace("_x2E_", "STOP"))
    assert sorted(map(str, read.productions())) == sorted(
        str(rule).replace(" . ", " STOP ").replace(". ->", "STOP ->") for rule in induced.productions()
    )


def test_markovisation():
    grammar = Grammar.from_trees(["(S (NP (A a) (B b) (C c) (D d)))"], vertical=2, horizontal=1)
    assert [(rule.lhs, rule.rhs) for rule in grammar.rules if not isinstance(rule.rhs[0], Terminal)] == [
        ("S", ("NP^S",)),
        ("NP^S", ("A", "NP^S<A>")),
        ("NP^S<A>", ("B", "NP^S<B>")),
        ("NP^S<B>", ("C", "D")),
    ]


def test_a_grammar_past_the_limit_is_refused_where_it_passes(monkeypatch):
    monkeypatch.setattr("torchhmm.parsing.grammar.files.nltk_syntax.MAX_RULES", 2)
    with pytest.raises(InputError, match=":2: the grammar has more than 2 rules"):
        Grammar.from_string("S -> 'a' | 'b'\nS -> 'c'\nS -> 'd'")


@pytest.mark.slow
def test_reading_and_sampling_do_not_wait_for_torch():
    program = "import sys, torchhmm; torchhmm.Grammar.from_string('S ->').sample(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
