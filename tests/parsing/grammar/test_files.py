import math
import warnings

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.support.examples import examples
from tests.support.grammars import SENTENCES, grammars
from torchhmm import Grammar, InputError, Parser, load
from torchhmm.parsing.grammar.rules import Rule, Terminal, nfc, normalised, unescape

BIRDS = "S -> N V [1]\nN -> 'owls' [0.75] | 'geese' [0.25]\nV -> 'fly' [1]"
BIRD_ROWS = [("S", "N V", 1), ("N", "owls", 0.75), ("N", "geese", 0.25), ("V", "fly", 1)]


def read(text, **options):
    """The grammar, and its one warning or ""."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grammar = Grammar.from_string(text, **options)
    assert len(caught) <= 1
    return grammar, "".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("is_quoted", [False, True])
@pytest.mark.parametrize("scale", [1, 8])
@pytest.mark.parametrize(
    "layout",
    [
        "{weight} {lhs} --> {rhs}",
        "{weight}\t{lhs}\t{rhs}  # it's a rule",
        "{weight} 0.1 {lhs} --> {rhs}",
        "[{weight}] {lhs} → {rhs}",
        "{lhs} -> {rhs} {weight}",
        "{lhs}\t{rhs}\t{weight}",
        "// a rule\n{lhs} -> {rhs} ; {weight}",
        "{lhs}->{rhs};{weight}",
        "% a rule\n{lhs} ::= {rhs} ({weight})",
        "{lhs} => {rhs} : {weight}",
        "{lhs}-->{rhs} [{weight}]",
        "{lhs} → {rhs} [{weight}]",
    ],
)
def test_every_layout_gives_the_same_grammar(layout, scale, is_quoted):
    lines = [
        layout.format(lhs=lhs, rhs=repr(rhs) if is_quoted and rhs.islower() else rhs, weight=f"{scale * prob:g}")
        for lhs, rhs, prob in BIRD_ROWS
    ]
    grammar, warning = read("\n".join(lines))
    assert grammar == Grammar.from_string(BIRDS)
    assert ("divided by their sum" in warning) == (scale != 1)
    assert ("is a word ('owls', 'geese', 'fly')" in warning) == (not is_quoted)
    assert ("is its weight" in warning) == (not layout.endswith("]"))


@pytest.mark.parametrize(
    ("text", "meant", "note"),
    [
        ("S -> 0 S 1 | 0 1", "S -> '0' S '1' | '0' '1'", "'0' is a word, not a weight"),
        ("S -> N plus N\nN -> 1 | 2.5 | 3", "S -> N 'plus' N\nN -> '1' | '2.5' | '3'", "'1' is a word"),
        ("S -> 7 0.5 | 8 0.5", "S -> '7' [0.5] | '8' [0.5]", "ends a rule is its weight"),
        ("S -> 0.5 a | 0.5 b", "S -> 'a' [0.5] | 'b' [0.5]", "begins a choice"),
        ("S -> [0.5] a | b [0.5]", "S -> 'a' [0.5] | 'b' [0.5]", "is a word"),
        ("S -> rock 'n' roll [...] ; 1", "S -> 'rock' \"'n'\" 'roll' '[...]' [1]", "quotes are part of a word"),
        ("1 S --> : 2\n1 : --> --\n1 2 --> b", "S -> : 2 [1]\n: -> '--' [1]\n2 -> 'b' [1]", "its weight"),
        ("S -> S ; 0.5\nS -> a B ; 0.5\nB -> | ; 1", "S -> S [0.5] | 'a' B [0.5]\nB -> '|' [1]", "its weight"),
        ("S -> a S|ε", "S -> 'a' S |", "empty rule"),
        ("S -> don't | can't", 'S -> "don\'t" | "can\'t"', "is a word"),
        ("S -> a 1/4 | b 3/4", "S -> 'a' [0.25] | 'b' [0.75]", "its weight"),
        ("3 S --> a\nS --> b", "S -> 'a' [0.75] | 'b' [0.25]", "has weight 1"),
        ("1 N owls\n1 ROOT N .\n1 . .", "ROOT -> N . [1]\nN -> 'owls' [1]\n. -> '.' [1]", "start symbol is ROOT"),
        ("A -> a\nS -> A S | A", "S -> A S | A\nA -> 'a'", "start symbol is S"),
        ("T ; 1.0\nA -> ; ; 1\nT -> A 's ; 1", "T -> A \"'s\" [1]\nA -> ';' [1]", "its weight"),
        ("Q -> # X ; 1\nX -> x ; 1\n# -> # ; 1", "Q -> _x23_ X [1]\nX -> 'x' [1]\n_x23_ -> '#' [1]", "its weight"),
        ("1 S a ''\n1 S #", "S -> 'a' \"''\" [0.5] | '#' [0.5]", "quotes are part of a word"),
        ("S -> A|B 1.0\nA|B -> a 1.0", "S -> A_x7C_B [1]\nA_x7C_B -> 'a' [1]", "its weight"),
        ("2 NONTERMINAL N\n2 UNARYRULE N S\n1 BINARYRULE S N N", "S -> N N [1]\nN -> 'S' [1]", "start symbol is S"),
    ],
)
def test_the_warning_says_how_a_doubtful_file_was_read(text, meant, note):
    grammar, warning = read(text)
    assert (grammar, "") == read(meant)
    assert note in warning


@pytest.mark.parametrize(
    ("text", "rhs"),
    [
        ("S -> 'a' X | Y | Z", (Terminal("a"), "X")),
        ("S -> 'a' 1 | 'b'\n1 -> 'c'", (Terminal("a"), "1")),
        ("S -> 'a' 1 | 'b'", (Terminal("a"), "1")),
        ("S->A'b'|X\nA->", ("A", Terminal("b"))),
        ("S-->'a' S- | 'b' | X", (Terminal("a"), "S-")),
        ("S -> 'a' X 0.5 | 'b'", (Terminal("a"), "X", "0.5")),
        ("%start S\nS -> X", ("X",)),
        ("S -> \"''\" | X\n# -> #", (Terminal("''"),)),
        ("S --> 'a' | 'b'", (Terminal("a"),)),
    ],
)
def test_a_file_with_one_reading_gets_no_warning(text, rhs):
    grammar, warning = read(text)
    assert (grammar.rules[0].rhs, warning) == (rhs, "")


def test_what_the_caller_settles_is_not_reported():
    assert read("S -> 'a' [3] | 'b' [1]", normalize=True)[1] == ""
    grammar, warning = read("2 S A\n2 A a", start="A", normalize=True)
    assert (grammar.start, "start" in warning, "divided" in warning) == ("A", False, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S -> A ; 1\nA -> a ; 0.5\nA -> b", ":3: a choice of A has no probability"),
        ("S -> A 1.0\nA -> 'a' 0.5\nA -> 'b'", ":3: a choice of A has no probability"),
        ("1 S A\n1 A a\nA b", ":3: this line does not begin with a weight"),
        ("S -> a ; -0.7", ":1: .* not their logarithms"),
        ("S -> a ; 0,5", "found '0,5'"),
        ("S -> a ; 1/0", "found '1/0'"),
        ("1 S --> a | b", "several choices"),
        ("s --> n, n.\nn --> [owls].", ":2: unexpected"),
        ("S --> 'a' | 'b", "straight quotes"),
        ("S ; 0.5\nT ; 0.5\nS -> a ; 1", ":2: this is a second start"),
    ],
)
def test_a_mistake_in_another_syntax_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        Grammar.from_string(text)


def test_an_empty_word_is_explained_and_its_model_opens(tmp_path):
    grammar, warning = read("S -> 'a' B\nB -> 'b' | ''")
    assert "'' on line 2" in warning
    assert 'as in "B ->"' in warning
    Parser(grammar).save(tmp_path / "model")
    assert load(tmp_path / "model").grammar == grammar


def assert_nltk_agrees(grammar):
    nltk = pytest.importorskip("nltk", reason="needs the bench extra")
    loaded = (nltk.PCFG if grammar.is_probabilistic else nltk.CFG).fromstring(str(grammar))
    assert unescape(str(loaded.start())) == grammar.start
    for theirs, ours in zip(loaded.productions(), grammar.rules, strict=True):
        rhs = [Terminal(unescape(item)) if isinstance(item, str) else unescape(str(item)) for item in theirs.rhs()]
        assert (unescape(str(theirs.lhs())), tuple(rhs)) == (ours.lhs, ours.rhs)
        if grammar.is_probabilistic:
            assert theirs.prob() == pytest.approx(ours.prob, rel=1e-9, abs=0)


NAMES = st.sampled_from([",", "PRP$", "-LRB-", "''", "#", "%", "", "X²", "A->B", "1"]) | st.text(max_size=3).map(nfc)
WORDS = (st.text(max_size=3).map(nfc) | st.text("'\"\\ #|\n", max_size=3)).map(Terminal)
SIDES = st.tuples(NAMES, st.lists(NAMES | WORDS, max_size=3).map(tuple))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*a word of no letters")
@examples(100)
@given(weights=st.dictionaries(SIDES, st.floats(1e-30, 1), min_size=1, max_size=5), is_weighted=st.booleans())
def test_nltk_loads_any_names_words_and_probabilities(weights, is_weighted):
    rules = [Rule(lhs, rhs, weight if is_weighted else None) for (lhs, rhs), weight in weights.items()]
    grammar = Grammar(normalised(rules) if is_weighted else rules, rules[-1].lhs)
    assert_nltk_agrees(grammar)
    assert Grammar.from_string(str(grammar)) == grammar


@pytest.mark.slow
@examples(25)
@given(grammar=grammars(), keep_unaries=st.booleans())
def test_nltk_loads_normal_forms_and_reestimated_grammars(grammar, keep_unaries):
    parser = Parser(grammar)
    assume(max(parser.log_prob(SENTENCES)) > -math.inf)
    normal = grammar.to_cnf(keep_unaries=keep_unaries)
    assert max(normal.probabilities) <= 1
    assert_nltk_agrees(normal)
    assert_nltk_agrees(parser.reestimate(SENTENCES, iterations=2)[0].grammar)


@pytest.mark.slow
@pytest.mark.parametrize("probs", [(0.33, 0.33, 0.33), (0.51, 0.5), (0.99,), (1.0000000000000002,)])
def test_nltk_loads_sums_at_the_edge_of_its_tolerance(probs):
    assert_nltk_agrees(Grammar.from_string("\n".join(f"S -> 'w{index}' [{prob}]" for index, prob in enumerate(probs))))


def test_saving_warns_of_what_nltk_reads_differently(tmp_path):
    normal = Grammar.from_string("S -> A [1.008]\nA -> 'a' [0.504] | 'b' [0.504]").to_cnf()
    with pytest.warns(UserWarning, match="sum to 1.01606, and are scaled"):
        normal.save(tmp_path / "scaled.pcfg")
    assert Grammar.from_file(tmp_path / "scaled.pcfg").probabilities == pytest.approx([0.5, 0.5])
    height = Grammar([Rule("S", (Terminal("5'2\""),))], "S")
    with pytest.warns(UserWarning, match="NLTK will read the word"):
        height.save(tmp_path / "height.cfg")
    assert Grammar.from_file(tmp_path / "height.cfg") == height
