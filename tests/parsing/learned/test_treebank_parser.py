import math
import pickle
from collections import Counter
from functools import cache

import pytest
import torch

import torchhmm
from scripts import corpora
from tests.support.grammars import TREEBANK
from torchhmm import InputError, Parser, Tree
from torchhmm.parsing.learned import latent_model
from torchhmm.parsing.options import PRESETS
from torchhmm.parsing.trees.treebank import cleaned
from torchhmm.storage.model_file import read_model

TREES = [cleaned(Tree.from_string(text)) for text in TREEBANK]
TEXT = [tree.words() for tree in TREES] + [["The", "wolf", "sees", "Clara", "with", "binoculars", "."]]
every_preset = pytest.mark.parametrize("preset", PRESETS)


@cache
def trained(preset):
    return Parser.fit(
        TREEBANK * 3, preset=preset, **({"substates": 4, "grammars": 3, "iterations": 8} if preset == "latent" else {})
    )


@every_preset
def test_parses_come_back_in_the_treebanks_own_labels(preset, backend):
    parses = trained(preset).parse(TEXT, backend=backend)
    assert [parse.tree for parse in parses[:2] + parses[4:6]] == TREES[:2] + TREES[4:]
    assert parses[-1].tree.words() == TEXT[-1]
    assert [parse.log_prob for parse in parses] == pytest.approx(
        trained(preset).tree_log_prob([parse.tree for parse in parses]), rel=1e-5
    )
    assert trained(preset).tree_log_prob(["(ROOT (ZZ (DT the)))", "(S a b)"]) == [-math.inf] * 2


@pytest.mark.slow
@every_preset
def test_sums_are_those_over_all_parses(preset, backend, monkeypatch):
    monkeypatch.setattr(latent_model, "_LEAST_POSTERIORS", (1e-200,))
    parser = trained(preset)
    words = ["Boris", "sees", "the", "cat", "."]
    listed = list(parser.parses(words, backend=backend))
    assert len({parse.tree for parse in listed}) == len(listed) == parser.count([words], backend=backend)[0] > 1
    assert listed[0].tree == parser.parse([words], backend=backend)[0].tree
    total = sum(math.exp(parse.log_prob) for parse in listed)
    assert parser.log_prob([words], backend=backend) == pytest.approx([math.log(total)], rel=1e-5)
    expected = Counter()
    for parse in listed:
        for node, start, end in parse.tree.spans():
            expected[node.label, start, end] += math.exp(parse.log_prob) / total
    assert parser.span_posteriors([words], backend=backend)[0] == pytest.approx(
        expected, abs=0.02 if preset == "latent" else 1e-9
    )


@pytest.mark.slow
def test_sub_symbols_learn_what_the_plain_grammar_cannot(backend):
    # Only the last word tells how the first ones group, and no label says so.
    trees = ["(S (P (L (W a) (W a)) (W a)) (W left))", "(S (P (W a) (L (W a) (W a))) (W right))"] * 10
    losses = []
    latent = Parser.fit(
        trees, substates=4, grammars=2, backend=backend, on_iteration=lambda iteration: losses.append(iteration.loss)
    )
    assert latent.evaluate(trees).exact_match == 100
    assert Parser.fit(trees, substates=1).evaluate(trees).exact_match == 50
    assert losses[-1] < losses[0] - 0.3


@pytest.mark.slow
@every_preset
def test_a_sentence_is_parsed_alike_alone_and_on_either_backend(preset, backend):
    parser = trained(preset)
    text = [*TEXT, [], ["", "\0", "\ud800"]]
    alone = [parser.parse([words], backend="torch")[0] for words in text]
    assert parser.parse(text, backend=backend) == [
        (parse.tree, pytest.approx(parse.log_prob, rel=1e-5), parse.problem) for parse in alone
    ]


def test_a_sentence_that_pruning_loses_is_tried_again(backend, monkeypatch):
    expected = trained("latent").parse(TEXT, backend=backend)
    monkeypatch.setattr(latent_model, "_LEAST_POSTERIORS", (1.5, latent_model._LEAST_POSTERIORS[0]))
    assert [parse.tree for parse in trained("latent").parse(TEXT, backend=backend)] == [
        parse.tree for parse in expected
    ]


@every_preset
def test_saving_and_pickling_keep_every_answer(preset, tmp_path):
    parser = trained(preset)
    parser.save(tmp_path / "model")
    for copy in (torchhmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(parser))):
        assert (copy.parse(TEXT), copy.info()) == (parser.parse(TEXT), parser.info())


def test_the_seed_decides_the_model_whatever_torchs_modes(tmp_path):
    def saved(seed):
        Parser.fit(TREEBANK, substates=2, iterations=2, seed=seed).save(tmp_path / "model")
        return {name: array.tobytes() for name, array in read_model(tmp_path / "model").arrays.items()}

    first = saved(1)
    state = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            assert saved(1) == first
    finally:
        torch.set_default_dtype(torch.float32)
    assert saved(2) != first
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
@every_preset
def test_the_smallest_treebank_a_deep_one_and_contacts(preset, tmp_path):
    assert str(Parser.fit(["(A a)"], preset=preset).parse([["b"]])[0].tree) == "(A b)"
    deep = Tree.from_string("(S (W a) " * 1200 + "(W me@example.org)" + ")" * 1200)
    parser = Parser.fit([deep], preset=preset, iterations=1, drop_contacts=True)
    parser.save(tmp_path / "model")
    assert b"me@example" not in (tmp_path / "model").read_bytes()
    assert -math.inf < parser.tree_log_prob([deep])[0] < 0


@pytest.mark.parametrize(
    ("trees", "options", "message"),
    [
        ([], {}, "no trees"),
        (["(S a b)"], {}, r"in trees\[0\], the word 'a' has no tag"),
        (["(A a)", "(S (A a)"], {}, r"trees\[1\]: .* never closed"),
        (TREEBANK, {"preset": "markow"}, "did you mean 'markov'"),
        (TREEBANK, {"substates": 3}, "substates must be"),
        (TREEBANK, {"horizontal": None}, "horizontal must be"),
    ],
)
def test_fit_explains_a_wrong_argument(trees, options, message):
    with pytest.raises(InputError, match=message):
        Parser.fit(trees, **options)


def test_a_gpu_trains_and_parses(gpu):
    parser = Parser.fit(TREEBANK * 3, substates=2, device=gpu)
    assert [parse.tree for parse in parser.parse(TEXT)] == [parse.tree for parse in parser.to("cpu").parse(TEXT)]


def test_the_markovised_grammar_on_the_penn_sample(data):
    train, test = corpora.penn_trees(data)
    assert Parser.fit(train, preset="markov").evaluate(test).f1_up_to_40 >= 78.7


def test_the_bundled_grammar_on_gum(data):
    assert torchhmm.load("en-gum").evaluate(torchhmm.read_trees(data / "gum" / "dev")).f1 >= 81.2
