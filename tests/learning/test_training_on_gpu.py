"""Training off the CPU: the same models, with a few waits an epoch and the data left on the device."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch

from tests.support import marked, quirks, toy
from torchhmm import Diacritizer, Tagger
from torchhmm.diacritics.letters import batches as letter_batches
from torchhmm.diacritics.letters import training as letter_training
from torchhmm.learning import epochs
from torchhmm.ops.waiting import holds, is_optimistic
from torchhmm.storage.compression import expand
from torchhmm.tagging.crf import learner as crf_learner
from torchhmm.tagging.neural import learner as lstm_learner

SENTENCES = toy.chunked(toy.shuffled(8))


def fit_tagger(kind, device, sentences=SENTENCES, **options):
    return Tagger.fit(sentences, kind=kind, device=device, **toy.KINDS[kind] | options)


def fit_diacritizer(device, copies=1, **options):
    """From words that are fully and partly marked, with and without neighbours."""
    lines = [*marked.sparse_urdu(8), " ".join(marked.WORDS)] * copies
    options = {"epochs": 3, "hidden_size": 8, "corpus_lookup": "none"} | options
    return Diacritizer.fit(lines, lexicon=marked.LEXICON, device=device, **options)


TRAINERS = {
    "crf": partial(fit_tagger, "crf"),
    "bilstm-crf": partial(fit_tagger, "bilstm-crf"),
    "diacritizer": fit_diacritizer,
}


def assert_same_model(actual, expected):
    np.testing.assert_equal(actual.pack().arrays, expected.pack().arrays)


def assert_close_model(actual, expected):
    arrays = expand(actual.pack()).arrays
    for name, array in expand(expected.pack()).arrays.items():
        # Weights that are stored as bytes may round to the next level.
        tolerance = 1 if array.dtype == np.int8 else 5e-3
        np.testing.assert_allclose(arrays[name].astype(float), array.astype(float), 0, tolerance, err_msg=name)


@pytest.fixture
def epoch_costs(standin, monkeypatch):
    """The cost of each epoch that is run, as a list that grows."""
    costs = []
    run = epochs.EpochRunner.run

    def counted(runner, run_epoch):
        results = []
        costs.append(standin.cost(lambda: results.append(run(runner, run_epoch))))
        return results[0]

    monkeypatch.setattr(epochs.EpochRunner, "run", counted)
    return costs


def with_checks_in_place(work, undo):
    return work()


def fail_one_check(monkeypatch, call):
    """Makes that call of the chain, from 1, fail a check and give NaN. Lists whether each call was optimistic."""
    was_optimistic = []

    def failing(function, *arguments, **keywords):
        total = function(*arguments, **keywords)
        was_optimistic.append(is_optimistic(total))
        if len(was_optimistic) == call and holds(total.new_zeros((), dtype=torch.bool)):
            return total * torch.nan
        return total

    for module, name in ((crf_learner, "total_of"), (lstm_learner, "total_of"), (letter_training, "log_partition")):
        monkeypatch.setattr(module, name, partial(failing, getattr(module, name)))
    return was_optimistic


@pytest.mark.parametrize("kind", ["crf", "bilstm", "bilstm-crf"])
def test_a_tagger_learns_what_it_does_on_the_cpu(gpu, kind, monkeypatch):
    # A GPU's generator draws other numbers than the CPU's.
    monkeypatch.setattr(lstm_learner, "_HIDING", 0.0)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        assert_close_model(fit_tagger(kind, gpu, dropout=0), fit_tagger(kind, "cpu", dropout=0))


def test_the_diacritizer_learns_what_it_does_on_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr(letter_training, "_NETWORK_DROPOUT", 0.0)
    monkeypatch.setattr(letter_batches, "_WORDS_AT_ONCE", 7)
    assert_close_model(fit_diacritizer(gpu), fit_diacritizer("cpu"))


@pytest.mark.parametrize("letter_model", ["crf", "trigram"])
def test_the_diacritizer_needs_nothing_that_mps_lacks(standin, letter_model):
    lines = [marked.strip(" ".join(marked.WORDS))]
    with quirks.like_mps():
        model = fit_diacritizer("standin", letter_model=letter_model, lexicon_lookup=False)
        restored = model.restore(lines)
    assert restored == model.to("cpu").restore(lines)
    assert restored != lines


def test_the_crf_taggers_waits_do_not_grow_with_its_steps(epoch_costs):
    for size in (3, 12):
        fit_tagger("crf", "standin", toy.chunked(toy.shuffled(size)), epochs=1)
    short, long = epoch_costs
    assert long.launches > 2 * short.launches
    assert long.waits == short.waits == 2  # the checks and the loss


@pytest.mark.parametrize("budget", [0, 1 << 30])
def test_the_diacritizer_waits_once_an_epoch(epoch_costs, monkeypatch, budget):
    monkeypatch.setattr(letter_batches, "_MAX_TABLE_BYTES", budget)
    for copies in (1, 6):
        fit_diacritizer("standin", copies, epochs=1)
    short, long = epoch_costs
    assert long.launches > 2 * short.launches
    assert long.waits == short.waits == 1


def test_tables_on_the_device_save_uploads_and_change_nothing(epoch_costs, monkeypatch):
    from_tables = fit_diacritizer("standin")
    monkeypatch.setattr(letter_batches, "_MAX_TABLE_BYTES", 1000)
    assert_same_model(fit_diacritizer("standin"), from_tables)
    assert epoch_costs[0].bytes_moved < epoch_costs[-1].bytes_moved / 4


@pytest.mark.parametrize("name", TRAINERS)
def test_an_epoch_whose_check_fails_is_redone_exactly(standin, monkeypatch, name):
    # An optimistic epoch may round differently, so both runs start with one.
    ways = iter([epochs.optimistically, with_checks_in_place, with_checks_in_place])
    with monkeypatch.context() as in_place:
        in_place.setattr(epochs, "optimistically", lambda work, undo: next(ways)(work, undo))
        calls = fail_one_check(in_place, call=0)
        expected = TRAINERS[name]("standin")
    per_epoch = len(calls) // 3
    was_optimistic = fail_one_check(monkeypatch, call=per_epoch + 2)
    assert_same_model(TRAINERS[name]("standin"), expected)
    # The second epoch runs twice, and the third is not risked.
    assert was_optimistic == [True] * 2 * per_epoch + [False] * 2 * per_epoch


def test_scores_that_underflow_get_the_exact_fallback(epoch_costs, monkeypatch):
    redone = fit_tagger("crf", "standin", learning_rate=50.0, epochs=1)
    assert epoch_costs[0].waits > 2
    monkeypatch.setattr(epochs, "optimistically", with_checks_in_place)
    assert_same_model(redone, fit_tagger("crf", "standin", learning_rate=50.0, epochs=1))


def test_progress_never_goes_back_when_an_epoch_is_redone(gpu, monkeypatch):
    fail_one_check(monkeypatch, call=1)
    reports = []
    fit_diacritizer(gpu, on_progress=lambda stage, step, total: reports.append((step, total)))
    steps = reports[0][1]
    assert len(reports) > steps
    assert [report for report, _ in itertools.groupby(reports)] == [(step, steps) for step in range(1, steps + 1)]


def test_the_cpu_copies_nothing(monkeypatch):
    monkeypatch.setattr(epochs, "optimistically", lambda *_: pytest.fail("the state was copied"))
    monkeypatch.setattr(letter_batches, "DeviceBatches", None)
    fit_diacritizer("cpu", epochs=1)
