"""What every kind of tagger must do."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch

import torchhmm
from tests.support import toy
from torchhmm import InputError, Tagger
from torchhmm.tagging import predicting
from torchhmm.text import word_cache

CORPUS = toy.shuffled(150)
HELD_OUT = toy.shuffled(40, seed=1)
TEXT = [*toy.words_of(HELD_OUT), [], ["", "\0", "a" * 500, "\ud800", "日本語", "tab\there"], ["Stop"]]
LEARNT = [kind for kind in toy.KINDS if kind != "hmm"]
every_kind = pytest.mark.parametrize("kind", toy.KINDS)
learnt_kinds = pytest.mark.parametrize("kind", LEARNT)


def fit(kind, sentences=CORPUS, **changes):
    return Tagger.fit(sentences, kind=kind, **toy.KINDS[kind] | changes)


trained = cache(fit)


def saved_bytes(tagger, tmp_path):
    tagger.save(tmp_path / "model")
    return (tmp_path / "model").read_bytes()


@pytest.mark.slow
@every_kind
def test_it_learns_and_uses_context(kind):
    tagger = trained(kind)
    assert tagger.evaluate(HELD_OUT).accuracy > 95
    noun, verb = tagger.tag([["The", "book", "barks"], ["They", "book", "a", "dog"]])
    assert (noun[1], verb[1]) == ("NOUN", "VERB")
    assert (tagger.knows("dog"), tagger.knows("wolf"), tagger.info()["method"]) == (True, False, kind)


@pytest.mark.slow
@every_kind
def test_tags_depend_on_neither_batch_mates_nor_backend_nor_cache(kind, backend, monkeypatch):
    tagger = trained(kind)
    alone = [tagger.tag_with_confidence([words], backend="torch")[0] for words in TEXT]
    assert list(map(len, alone)) == list(map(len, TEXT))
    monkeypatch.setattr(predicting, "_WORDS_AT_ONCE", 30)
    monkeypatch.setattr(word_cache, "MAX_WORDS", 10)
    together = tagger.tag_with_confidence(TEXT, backend=backend)
    assert toy.words_of(together) == toy.words_of(alone) == tagger.tag(TEXT, backend=backend)
    assert toy.tags_of(together) == [pytest.approx(confidences, abs=1e-4) for confidences in toy.tags_of(alone)]
    assert (tagger.tag([], backend=backend), tagger.tag([[]], backend=backend)) == ([], [[]])


@every_kind
def test_saving_and_pickling_keep_every_answer(kind, tmp_path):
    tagger = trained(kind).to("cpu")
    tagger.save(tmp_path / "model")
    expected = tagger.tag_with_confidence(TEXT)
    for copy in (torchhmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(tagger))):
        assert (copy.tag_with_confidence(TEXT), copy.info()) == (expected, tagger.info())


@pytest.mark.slow
@learnt_kinds
def test_the_seed_decides_the_model_and_torchs_own_state_is_left_alone(kind, tmp_path):
    state = torch.get_rng_state()
    first = saved_bytes(fit(kind, toy.SENTENCES, seed=1), tmp_path)
    torchhmm.load(tmp_path / "model").tag(TEXT)
    assert torch.equal(torch.get_rng_state(), state)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            again = fit(kind, iter(toy.SENTENCES), seed=1)
            tags = again.tag(TEXT[:5])
    finally:
        torch.set_default_dtype(torch.float32)
    assert saved_bytes(again, tmp_path) == first
    assert again.tag(TEXT)[:5] == tags
    assert fit(kind, toy.SENTENCES, seed=2).tag_with_confidence(TEXT) != again.tag_with_confidence(TEXT)


@every_kind
def test_the_smallest_corpus_and_a_long_sentence(kind):
    assert fit(kind, [[("a", "X")]]).tag([["a", "B"]]) == [["X", "X"]]
    assert fit(kind, [[("a", "p", "X")]]).tag([[("b", "q")]]) == [["X"]]
    assert trained(kind).tag([["The", "dog", "barks", "."] * 800])[0][-4:] == ["DET", "NOUN", "VERB", "PUNCT"]


@pytest.mark.slow
@every_kind
def test_every_input_column_is_read(kind, tmp_path):
    rows = [("word", first, second, first + second) for first in "ab" for second in "xy"]
    fit(kind, [[row] for row in rows] * 40).save(tmp_path / "model")
    tagger = torchhmm.load(tmp_path / "model")
    assert tagger.inputs == 2
    assert tagger.tag([[row[:3]] for row in rows]) == [[row[3]] for row in rows]
    for wrong in ("word", ("word", "a"), None):
        with pytest.raises(TypeError, match="reads 2 more with each word"):
            tagger.tag([[wrong]])
    with pytest.raises(TypeError, match="must be a string, got 3"):
        tagger.tag([[("word", "a", 3)]])


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("inputs", [(), ("P",)])
def test_contacts_stay_out_of_the_file(kind, inputs, tmp_path):
    corpus = [*toy.SENTENCES, *[[("Write", "VERB"), ("Anna@example.org", "X")]] * 5]
    corpus = [[(word, *inputs, tag) for word, tag in sentence] for sentence in corpus]
    assert b"anna@example" in saved_bytes(fit(kind, corpus), tmp_path).lower()
    assert b"anna@example" not in saved_bytes(fit(kind, corpus, drop_contacts=True), tmp_path).lower()


@learnt_kinds
def test_threads_may_share_it(kind):
    texts = [toy.words_of(toy.shuffled(30, seed)) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(trained(kind).to("cpu").tag, texts)) == list(map(trained(kind).tag, texts))


@pytest.mark.slow
@learnt_kinds
def test_an_interrupted_run_resumes_to_the_very_same_file(kind, tmp_path):
    def interrupt(epoch):
        if epoch.number == 2:
            raise KeyboardInterrupt

    settings = {"dev": HELD_OUT[:5], "epochs": 4}
    unbroken = []
    resumed = []
    expected = saved_bytes(fit(kind, toy.SENTENCES, on_epoch=unbroken.append, **settings), tmp_path)
    settings["checkpoint"] = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        fit(kind, toy.SENTENCES, on_epoch=interrupt, **settings)
    before = settings["checkpoint"].read_bytes()
    for change in ({"seed": 5}, {"dropout": 0.1}, {"sentences": toy.SENTENCES[1:]}, {"dev": HELD_OUT[:4]}):
        with pytest.raises(InputError, match="from other data, options"):
            fit(kind, **{"sentences": toy.SENTENCES} | settings | change)
    with pytest.raises(InputError, match="a checkpoint, not a model"):
        torchhmm.load(settings["checkpoint"])
    assert settings["checkpoint"].read_bytes() == before
    assert saved_bytes(fit(kind, toy.SENTENCES, on_epoch=resumed.append, **settings), tmp_path) == expected
    assert [epoch.restored for epoch in resumed] == [True, True, False, False]
    assert [epoch[:3] for epoch in resumed] == [epoch[:3] for epoch in unbroken]


def test_a_checkpoint_never_replaces_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    trained("hmm").save(tmp_path / "model")
    for name, message in (("notes", "not a whole checkpoint"), ("model", "a tagger, not a checkpoint")):
        with pytest.raises(InputError, match=message):
            fit("crf", checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.slow
@learnt_kinds
def test_training_stops_when_dev_stops_gaining_and_keeps_the_best_epoch(kind):
    # Dev wants the commonest tag everywhere, so it scores worse the more is learnt.
    dev = [[(word, "NOUN") for word, _ in sentence] for sentence in HELD_OUT]
    epochs = []
    tagger = fit(kind, toy.SENTENCES, dev=dev, epochs=60, patience=1, learning_rate=0.01, on_epoch=epochs.append)
    scores = [epoch.dev_score for epoch in epochs]
    record = tagger.info()["training"]
    assert len(epochs) == record["epochs_run"] == record["epoch_kept"] + 1 < 60
    assert tagger.evaluate(dev).accuracy == max(scores) > scores[-1]


def test_a_bilstm_holds_out_its_own_dev_set_from_enough_data():
    record = fit("bilstm", toy.shuffled(1000), epochs=1).info()["training"]
    assert (record["sentences"], record["dev_sentences"]) == (950, 50)


@every_kind
def test_a_gpu_trains_and_tags(gpu, kind):
    tagger = fit(kind, device=gpu)
    assert tagger.evaluate(HELD_OUT).accuracy > 95
    assert tagger.tag(TEXT[:40]) == tagger.to("cpu").tag(TEXT[:40])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "bilstm_crf"}, "did you mean 'bilstm-crf'"),
        ({"kind": "crf", "epoch": 2}, "did you mean 'epochs'"),
        ({"kind": "crf", "order": 1}, "an option of kind hmm, not of crf"),
        ({"kind": "crf", "preset": "most-frequent"}, "is for kind hmm"),
        ({"kind": "crf", "vectors": "glove.txt"}, "vectors are for"),
        ({"kind": "crf", "dropout": 1}, "dropout must be"),
        ({"kind": "crf", "dev": [[]]}, "dev holds no"),
        ({"kind": "crf", "dev": [[("a", "b", "X")]]}, r"dev\[0\]\[0\] must be a \(word, tag\) pair"),
        ({"kind": "crf", "learning_rate": 1e9}, "diverged in epoch 1"),
        ({"kind": "bilstm", "hidden_size": 10**6}, "hidden_size must be"),
        ({"seed": -1}, "seed must be"),
        ({"scheme": "BIO"}, "'ADJ' is not a chunk tag"),
        ({"scheme": "IOB"}, "unknown scheme"),
        ({"input_columns": [2]}, "one name for each of the 0 inputs"),
    ],
)
def test_fit_explains_a_wrong_argument(settings, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(toy.SENTENCES, **settings)


def test_what_only_an_hmm_can_do_is_refused():
    with pytest.raises(InputError, match="for kind hmm"):
        trained("crf").tag(TEXT, beam=2)
    with pytest.raises(InputError, match="only a tagger of kind hmm"):
        trained("crf").adapt(TEXT)
