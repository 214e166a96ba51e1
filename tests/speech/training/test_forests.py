from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.speech.training.test_trainer import ignore, new_trainer, train
from torchhmm.speech.forests import Forest
from torchhmm.speech.model import VoiceModel
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.training.random_trees import Targets, grow_forest
from torchhmm.speech.training.refining import _is_local
from torchhmm.speech.trees import LEAF, Trees
from torchhmm.storage.model_file import ModelFile

seeded = settings(max_examples=20, derandomize=True, deadline=None)


def random_problem(seed, places, questions):
    random = np.random.default_rng(seed)
    values = random.normal(size=(40, places, 2))
    counts = random.integers(1, 5, size=(40, places))
    return values, Targets(counts, counts[..., None] * values), random.random((40, questions)) < 0.5


@seeded
@given(st.integers(0, 1000))
def test_the_first_split_leaves_the_least_squared_error(seed):
    values, targets, answers = random_problem(seed, places=1, questions=8)

    def error(side):
        weights = targets.counts[side, 0]
        mean = np.average(values[side, 0], 0, weights)
        return weights @ np.square(values[side, 0] - mean).sum(1)

    best = np.argmin([error(says_yes) + error(~says_yes) for says_yes in answers.T])
    assert grow_forest(targets, answers, size=1, min_count=1, max_leaves=2).questions.tolist() == [best]


@seeded
@given(st.integers(0, 1000), st.sampled_from([np.int8, np.int16]))
def test_a_forest_gives_the_mean_of_its_trees_walked_one_by_one(seed, code_type):
    _, targets, answers = random_problem(seed, places=2, questions=60)
    trees = grow_forest(targets, answers, size=3, min_count=8, max_leaves=30)
    values = torch.randn(30, 4, generator=torch.Generator().manual_seed(seed))

    def walk(node, answer):
        question, no, yes = trees.nodes[node]
        return values[no] if question == LEAF else walk(yes if answer[question] else no, answer)

    expected = [sum(walk(2 * tree + place, row) for tree in range(3)) / 3 for row in answers for place in range(2)]
    saved = ModelFile("voice", 2, {}, Forest.rounded(trees, 2, values, code_type).arrays("a"))
    predicted = Forest.from_file(saved, "a", 2, 4, code_type).predict(answers)
    half_step = float(values.abs().max()) / np.iinfo(code_type).max / 2
    torch.testing.assert_close(predicted, torch.stack(expected), rtol=0, atol=half_step + 1e-6)
    frames_in_leaves = np.bincount(trees.leaves(answers).flatten(), np.tile(targets.counts, 3).flatten())
    assert frames_in_leaves.min() >= 8


def test_the_trees_differ_but_a_second_forest_is_the_same():
    _, targets, answers = random_problem(0, places=1, questions=200)
    first, second = (grow_forest(targets, answers, size=6, min_count=1, max_leaves=60) for _ in range(2))
    assert len(set(first.nodes[:6, 0])) > 1
    np.testing.assert_array_equal(first.nodes, second.nodes)


@pytest.mark.parametrize("splits", [[[1, 0]], [[-1, 0]], [[0, 0], [0, 1]], [[0, -1]]])
def test_splits_that_make_no_tree_are_refused(splits):
    with pytest.raises(ValueError, match="malformed"):
        Trees.from_splits(np.array(splits, np.int32), roots=1)


def test_a_question_about_a_whole_phrase_is_not_local():
    of_phones = np.random.default_rng(0).random(4000) < 0.3
    assert _is_local(np.stack([of_phones, of_phones[:200].repeat(20)], 1)).tolist() == [True, False]


def test_mixtures_keep_the_means_of_the_forest():
    trainer = new_trainer()
    start = train(trainer)
    labels = read_labels(["i", "a"])
    single = start.model.states_of(labels)["spectrum"]
    mixed = trainer.with_mixtures(start, 2, ignore, ignore).states_of(labels)["spectrum"]
    torch.testing.assert_close(mixed.collapsed().means, single.means[:, 0])
    assert not torch.allclose(mixed.means[:, 0], mixed.means[:, 1])


def test_a_forest_that_asks_an_unknown_question_is_refused():
    model = train(new_trainer()).model
    metadata = {"phones": model.phones, "reads_contexts": False, "options": {"mixtures": 1}}
    file = ModelFile("voice", 2, metadata, model.arrays())
    assert VoiceModel.from_file(file).format_version == 2
    splits = file.arrays["spectrum.forest.splits"] + np.array([0, len(model.questions)], np.int32)
    with pytest.raises(ValueError, match="malformed"):
        VoiceModel.from_file(replace(file, arrays=file.arrays | {"spectrum.forest.splits": splits}))
