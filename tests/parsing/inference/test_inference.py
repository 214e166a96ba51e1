"""The parser on a user's grammar, against enumeration, fixed points, NLTK and published figures."""

import math
import pickle
from collections import Counter
from itertools import islice, pairwise

import pytest
import torch
from hypothesis import assume, given

import torchhmm
from scripts import corpora
from tests.support.examples import examples
from tests.support.grammars import FISH, FISH_SENTENCE, SENTENCES, all_trees, count_trees, grammars, sum_over_trees
from torchhmm import Grammar, InputError, Parser

few = examples(25)


def parser_of(text, **options):
    return Parser(Grammar.from_string(text, **options))


def test_people_fish_tanks_with_rods(backend):
    parser = parser_of(FISH)
    verb, noun = parser.parses(FISH_SENTENCE, backend=backend)
    assert str(verb.tree) == "(S (NP (N people)) (VP (V fish) (NP (N tanks)) (PP (P with) (NP (N rods)))))"
    assert [math.exp(verb.log_prob), math.exp(noun.log_prob)] == pytest.approx([0.0008232, 0.00024696], rel=1e-12)
    assert parser.parse([FISH_SENTENCE], backend=backend) == [(verb.tree, pytest.approx(verb.log_prob), None)]
    assert math.exp(parser.log_prob([FISH_SENTENCE], backend=backend)[0]) == pytest.approx(0.00107016, rel=1e-12)
    assert parser.count([FISH_SENTENCE], backend=backend) == [2]
    assert parser.span_posteriors([FISH_SENTENCE], backend=backend)[0]["NP", 2, 5] == pytest.approx(3 / 13)


@pytest.mark.slow
@few
@given(grammar=grammars(empty=False, cycles=False))
def test_everything_against_enumeration(grammar, backend):
    parser = Parser(grammar)
    limits = {"backend": backend}
    methods = (parser.parse, parser.log_prob, parser.count, parser.recognize, parser.span_posteriors)
    for words, best, total, count, works, spans in zip(
        SENTENCES, *(method(SENTENCES, **limits) for method in methods), strict=True
    ):
        trees = dict(all_trees(grammar, words))
        assert (count, works, best.tree is not None) == (len(trees), bool(trees), bool(trees))
        assert (math.exp(total), math.exp(best.log_prob)) == pytest.approx(
            (sum(trees.values()), max(trees.values(), default=0)), rel=1e-9, abs=0
        )
        assert trees.get(best.tree, 0) == pytest.approx(math.exp(best.log_prob), rel=1e-9, abs=0)
        expected = Counter()
        for tree, prob in trees.items():
            for node, start, end in tree.spans():
                expected[node.label, start, end] += prob / math.exp(total)
        assert spans == pytest.approx(expected)
        if len(trees) < 200:
            listed = list(parser.parses(words, **limits))
            assert [math.exp(parse.log_prob) for parse in listed] == pytest.approx(
                sorted(trees.values(), reverse=True), rel=1e-9, abs=0
            )
            assert {parse.tree for parse in listed} == trees.keys()


@pytest.mark.slow
@few
@given(grammar=grammars())
def test_empty_rules_and_cycles_against_fixed_points(grammar, backend):
    parser = Parser(grammar)
    sentences = SENTENCES[:9]
    answers = (method(sentences, backend=backend) for method in (parser.parse, parser.log_prob, parser.count))
    for words, best, total, count in zip(sentences, *answers, strict=True):
        expected, settled = sum_over_trees(grammar, words, rounds=300)
        assume(settled)
        assert math.exp(total) == pytest.approx(expected, rel=1e-8, abs=0)
        assert math.exp(best.log_prob) == pytest.approx(sum_over_trees(grammar, words, plus=max)[0], rel=1e-9, abs=0)
        assert count == count_trees(grammar, words)
        listed = list(islice(parser.parses(words, backend=backend), 12))
        assert len({parse.tree for parse in listed}) == len(listed) == min(count, 12)
        assert all(first.log_prob >= second.log_prob for first, second in pairwise(listed))
        for parse in [best, *listed] if count else []:
            assert (parse.tree.words(), grammar.log_prob(parse.tree)) == (words, pytest.approx(parse.log_prob))


@pytest.mark.slow
@few
@given(grammar=grammars())
def test_the_backends_break_ties_alike(grammar):
    pytest.importorskip("numba")
    parser = Parser(Grammar([rule._replace(prob=None) for rule in grammar.rules], grammar.start))
    sentences = [*SENTENCES, list("a" * 11), list("ab" * 9)]
    assert parser.parse(sentences, backend="torch") == parser.parse(sentences, backend="fused")
    assert parser.log_prob(sentences, backend="torch") == pytest.approx(parser.log_prob(sentences, backend="fused"))


@few
@given(grammar=grammars(empty=False, cycles=False))
def test_nltk_agrees(grammar):
    nltk = pytest.importorskip("nltk", reason="needs the bench extra")
    nltk_grammar = nltk.PCFG.fromstring(str(grammar))
    parser = Parser(grammar)
    sentences = [words for words in SENTENCES if words and all(map(parser.knows, words))]
    for words, best in zip(sentences, parser.parse(sentences), strict=True):
        assert [tree.prob() for tree in nltk.ViterbiParser(nltk_grammar).parse(words)] == pytest.approx(
            [math.exp(best.log_prob)] if best.tree else []
        )
        if len(words) < 5:
            listed = {tree.pformat(margin=10**6) for tree in nltk.ChartParser(nltk_grammar).parse(words)}
            assert listed == {str(parse.tree) for parse in parser.parses(words)}


def test_all_the_atis_counts(data, backend):
    grammar, sentences, counts = corpora.atis(data)
    assert (len(grammar.rules), len(sentences)) == (5517, 98)
    assert Parser(grammar).count(sentences, backend=backend) == counts


@pytest.mark.slow
def test_counts_beyond_any_float(backend):
    lengths = [1, 20, 45]
    catalan = [math.comb(2 * length - 2, length - 1) // length for length in lengths]
    sentences = [["a"] * length for length in lengths]
    assert parser_of("S -> S S | 'a'").count(sentences, backend=backend) == catalan
    parser = parser_of("S -> S S | A | B\nA -> B | 'a'\nB -> 'a' | C\nC -> C | 'c'")
    expected = [count * 3**length for count, length in zip(catalan, lengths, strict=True)]
    assert parser.count([*sentences, ["a", "c"]], backend=backend) == [*expected, math.inf]


def test_parses_come_lazily():
    trees = [parse.tree for parse in islice(parser_of("S -> S S | S | 'a' |").parses(["a"] * 30), 50)]
    assert len(set(trees)) == 50


def test_a_cycle_counts_each_visit_in_the_posteriors(backend):
    (posteriors,) = parser_of("S -> S [0.75] | 'a' [0.25]").span_posteriors([["a"]], backend=backend)
    assert posteriors == {("S", 0, 1): pytest.approx(4)}


@pytest.mark.slow
@pytest.mark.parametrize("weight", ["1e-5", "1e-30", "1e-200"])
def test_probabilities_far_below_the_smallest_float(weight, backend):
    parser = parser_of(f"S -> A S [{weight}] | 'end' [1] | X X [{weight}]\nA -> 'a' [1]\nX -> X X [0.5] | 'a' [0.5]")
    words = ["a"] * 70 + ["end"]
    assert parser.log_prob([words], backend=backend) == pytest.approx([70 * math.log(float(weight))], rel=1e-12)
    assert parser.span_posteriors([words], backend=backend)[0]["S", 35, 71] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("last", ["rare", "usual"])
def test_a_reading_that_falls_far_behind_counts_only_if_it_wins(last, backend):
    parser = parser_of(
        "S -> R 'rare' [0.5] | U 'usual' [0.5]\nR -> R 'a' [1e-9] | 'a' [1]\nU -> U 'a' [0.5] | 'a' [0.5]"
    )
    expected = 49 * math.log(1e-9) + math.log(0.5) if last == "rare" else 51 * math.log(0.5)
    assert parser.log_prob([["a"] * 50 + [last]], backend=backend) == pytest.approx([expected], rel=1e-12)
    assert parser.span_posteriors([["a"] * 50 + [last]], backend=backend)[0][last[0].upper(), 0, 30] == pytest.approx(1)


def test_a_critical_empty_rule():
    assert parser_of("S -> S S [0.5] | [0.5]").log_prob([[]]) == pytest.approx([0], abs=1e-6)


def test_sentences_without_a_parse_keep_their_places(backend):
    parser = parser_of(FISH)
    sentences = [["fish"], FISH_SENTENCE, [], ["cats", "fish"], ["fish"] * 9, ["fish"] * 3]
    parses = parser.parse(sentences, max_length=8, backend=backend)
    assert [parse.problem for parse in parses] == ["no parse", None, "no parse", "no parse", "too long", None]
    assert [parses[1], parses[5]] == [
        parser.parse([words], backend=backend)[0] for words in (FISH_SENTENCE, ["fish"] * 3)
    ]
    assert parser.count(sentences, max_length=8, backend=backend) == [0, 2, 0, 0, None, 1]
    assert parser.recognize(sentences, max_length=8, backend=backend) == [False, True, False, False, None, True]
    assert list(map(len, parser.kbest(sentences, k=5, max_length=8, backend=backend))) == [0, 2, 0, 0, 0, 1]
    assert parser.parse([]) == parser.log_prob([]) == []
    assert parser.parse([["fish"] * 10**5], max_length=10**6)[0].problem == "too long"


@pytest.mark.slow
def test_the_budget_decides_the_batches_and_not_the_answers(backend, monkeypatch):
    parser = parser_of(FISH)
    sentences = [["fish"] * length for length in range(40, 0, -4)]
    expected = parser.parse(sentences, backend=backend)
    parse = parser._model.parse
    sizes = []

    def recording(batch, backend):
        sizes.append(sum(map(parser._model.bytes_for, map(len, batch))))
        return parse(batch, backend)

    monkeypatch.setattr(parser._model, "parse", recording)
    monkeypatch.setattr("torchhmm.ops.chart.torch_path.cells._CPU_CELLS", 2000)
    assert parser.parse(sentences * 3, memory=1, backend=backend) == expected * 3
    assert len(sizes) > 1
    assert max(sizes) <= 1 << 20
    assert all(size + next_size > 1 << 20 for size, next_size in pairwise(sizes))


@pytest.mark.slow
def test_a_very_deep_tree():
    parser = parser_of("\n".join([*(f"A{level} -> A{level + 1}" for level in range(1500)), "A1500 -> 'a'"]))
    (best,) = parser.parse([["a"]])
    assert str(best.tree).count("(") == 1501
    assert [best] == list(parser.parses(["a"])) == pickle.loads(pickle.dumps([best]))


def test_saving_and_pickling(tmp_path):
    parser = parser_of(FISH)
    parser.save(tmp_path / "model")
    for copy in (torchhmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(parser))):
        assert (copy.grammar, copy.parse([FISH_SENTENCE])) == (parser.grammar, parser.parse([FISH_SENTENCE]))


def test_torchs_global_modes_change_nothing(backend):
    expected = parser_of(FISH).span_posteriors([FISH_SENTENCE], backend=backend)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert parser_of(FISH).span_posteriors([FISH_SENTENCE], backend=backend) == expected


def test_wrong_arguments_are_explained():
    parser = parser_of(FISH)
    for sentences in ("people fish", ["people", "fish"], [["people", 3]]):
        with pytest.raises(TypeError, match="must be a"):
            parser.parse(sentences)
    with pytest.raises(InputError, match="did you mean 'max_length'"):
        parser.parse([], maxlength=3)
    with pytest.raises(TypeError, match="must be a Grammar"):
        Parser(FISH)
    with pytest.raises(InputError, match="S rewrites to itself with probability 1"):
        parser_of("S -> S [1.0] | 'a' [0.005]")
    with pytest.raises(InputError, match="none of the sentences"):
        parser.reestimate([["cats"]])


def test_a_gpu_gives_the_same_parses(gpu):
    parser = parser_of(FISH)
    sentences = [FISH_SENTENCE, ["fish"] * 30]
    expected = parser.parse(sentences), parser.count(sentences)
    assert (parser.to(gpu).parse(sentences), parser.count(sentences)) == expected
