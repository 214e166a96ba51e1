"""The transformer tagger as users meet it."""

import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhmm
from tests.support import toy
from tests.tagging.transformer.tiny import fit, save_encoder
from torchhmm import InputError, Tagger
from torchhmm.learning import precision
from torchhmm.storage.model_file import read_model, write_model
from torchhmm.text import spans

ROOT = Path(__file__).parents[3]
SAVED = ROOT / "tests/fixtures/tagger-v2-transformer.safetensors"
CORPUS = toy.shuffled(40)
TEXT = [*toy.words_of(toy.shuffled(10, seed=1)), [], ["\u200b"], ["", "x" * 5000, "\ud800"], ["the", "dog"] * 40]
STUDY = "[data]\ntrain = 'train.txt'\ntest = 'train.txt'\n[models.transformer]\nepochs = 1\n"
INSTALL = "pip install 'transformers>=5'"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def tagger(encoder):
    return fit(encoder, CORPUS, epochs=3, crf=True)


def assert_same_answers(actual, expected):
    for actual_pairs, expected_pairs in zip(actual, expected, strict=True):
        assert [tag for tag, _ in actual_pairs] == [tag for tag, _ in expected_pairs]
        assert [chance for _, chance in actual_pairs] == pytest.approx([one for _, one in expected_pairs], abs=1e-4)


@slow
def test_it_learns_and_tags_every_word(tagger):
    assert tagger.evaluate(CORPUS).accuracy > 85
    assert list(map(len, tagger.tag(TEXT))) == list(map(len, TEXT))
    assert (tagger.knows("dog"), tagger.knows("wolf")) == (True, False)
    assert np.abs(tagger.pack().arrays["crf.transitions"]).max() > 0.1


@slow
def test_an_answer_does_not_depend_on_the_batch_or_the_backend(tagger):
    alone = [tagger.tag_with_confidence([words], backend="torch")[0] for words in TEXT]
    assert_same_answers(tagger.tag_with_confidence(TEXT), alone)


@slow
def test_an_uncased_encoder_learns_from_letter_case_and_from_inputs(encoder):
    rows = [(word, flag, f"{word}+{flag}") for word in ("dog", "Dog", "DOG") for flag in "xy"]
    tagger = fit(encoder, [[row] for row in rows] * 8, epochs=3)
    assert tagger.tag([[row[:2]] for row in rows]) == [[row[2]] for row in rows]
    assert len(tagger.tag([[("dog", "unseen")]])[0]) == 1


@slow
@pytest.mark.parametrize(("crf", "scheme"), [(False, "BIO"), (True, "BIOES")])
def test_even_an_untrained_chunker_writes_legal_spans(encoder, crf, scheme):
    sentences = [[(word, chunk) for word, _, chunk in rows] for rows in toy.chunked(toy.SENTENCES)]
    chunker = fit(encoder, sentences, crf=crf, scheme=scheme, learning_rate=1e-9)
    answers = chunker.tag(TEXT)
    assert any(tag.startswith("I-") for tags in answers for tag in tags)
    assert answers == [spans.respell(tags, scheme) for tags in answers]


@slow
def test_its_file_needs_no_encoder_and_it_pickles(encoder, tmp_path):
    folder = shutil.copytree(encoder, tmp_path / "encoder")
    state = torch.get_rng_state()
    tagger = fit(folder, crf=True)
    tagger.save(tmp_path / "model")
    shutil.rmtree(folder)
    for copy in (torchhmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(tagger))):
        assert copy.info() == tagger.info()
        assert copy.tag_with_confidence(TEXT) == tagger.tag_with_confidence(TEXT)
    assert torch.equal(state, torch.get_rng_state())


@slow
def test_an_interrupted_training_resumes_to_the_same_model(encoder, tmp_path):
    def interrupt(epoch):
        raise KeyboardInterrupt

    folder = shutil.copytree(encoder, tmp_path / "encoder")
    options = {"epochs": 2, "crf": True, "dev": toy.SENTENCES, "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(KeyboardInterrupt):
        fit(folder, on_epoch=interrupt, **options)
    epochs = []
    resumed = fit(folder, on_epoch=epochs.append, **options)
    assert [epoch.restored for epoch in epochs] == [True, False]
    np.testing.assert_equal(resumed.pack().arrays, fit(folder, **options | {"checkpoint": None}).pack().arrays)

    with pytest.raises(InputError, match="checkpoint is from other"):
        fit(folder, **options | {"epochs": 3})
    save_encoder(folder, initializer_range=0.1)
    with pytest.raises(InputError, match="checkpoint is from other"):
        fit(folder, **options)


@slow
@pytest.mark.parametrize("crf", [False, True])
def test_a_gpu_trains_and_tags_as_the_cpu_does(gpu, tmp_path, crf):
    save_encoder(tmp_path, hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
    epochs = []
    fit(tmp_path, crf=crf, dropout=0.0, on_epoch=epochs.append)
    tagger = fit(tmp_path, crf=crf, dropout=0.0, on_epoch=epochs.append, device=gpu)
    assert epochs[1].loss == pytest.approx(epochs[0].loss, rel=0.02)
    on_gpu = tagger.tag_with_confidence(TEXT, backend="torch")
    assert_same_answers(on_gpu, tagger.to("cpu").tag_with_confidence(TEXT))


@slow
def test_a_gpu_tags_a_file(tagger, gpu, shell):
    tagger.save("tuned")
    text = "The dog barks .\nAnna likes zebras\n"
    status, output, _ = shell(f"tag -m tuned --pretokenized --device {gpu} --backend torch", text)
    assert (status, output) == (0, shell("tag -m tuned --pretokenized", text)[1])


@slow
def test_mixed_precision_changes_only_the_rounding(encoder, monkeypatch):
    epochs = []
    fit(encoder, crf=True, on_epoch=epochs.append)
    monkeypatch.setattr(precision, "_is_fast_in_bfloat16", lambda device: True)
    fit(encoder, crf=True, on_epoch=epochs.append)
    assert 0 < abs(epochs[1].loss - epochs[0].loss) < 0.05


@slow
def test_the_commands(encoder, shell):
    assert shell(f"train tagger train.txt --kind transformer --encoder {encoder} --crf --epochs 1 -o tuned")[0] == 0
    assert not Path("tuned.checkpoint").exists()
    tagger = torchhmm.load("tuned")
    info = json.loads(shell("info tuned --json")[1])
    assert (info["method"], info["options"]["encoder"], info["options"]["crf"]) == ("transformer", str(encoder), True)
    assert json.loads(shell("eval tuned train.txt --json")[1])["accuracy"] == tagger.evaluate(toy.SENTENCES).accuracy
    ((first, second),) = tagger.tag([["Anna", "sings"]])
    for backend in ("torch", "fused"):
        _, output, _ = shell(f"tag -m tuned --pretokenized --backend {backend}", "Anna sings\n")
        assert output == f"Anna/{first} sings/{second}\n"


@slow
def test_run_finds_a_folder_beside_its_config_and_notices_when_it_changes(encoder, shell):
    folder = shutil.copytree(encoder, "study/tiny")
    shutil.copy("train.txt", "study")
    Path("study/study.toml").write_text(STUDY + "encoder = 'tiny'\n")
    status, output, _ = shell("run study/study.toml -o results --json")
    assert status == 0
    scores = json.loads(output)["models"]["transformer"]
    tagger = torchhmm.load(Path("results", scores["runs"][0]["files"]["model"]))
    assert scores["accuracy"] == tagger.evaluate(toy.SENTENCES).accuracy
    save_encoder(folder, width=8)
    assert "--overwrite" in shell("run study/study.toml -o results")[2]


@slow
@pytest.mark.usefixtures("encoder")
@pytest.mark.parametrize(
    ("name", "array", "message"),
    [
        ("output.bias", np.zeros(1, np.float16), "output.bias has the wrong"),
        ("output.bias", np.zeros(4, np.int64), "output.bias' is missing"),
        ("crf.transitions", np.zeros(1, np.float16), "crf.transitions has the wrong"),
        ("unknown_piece", np.array([10**6]), "pieces that its encoder lacks"),
        ("tokenizer", np.frombuffer(b"{}", np.uint8), "tokenizer is malformed"),
        ("encoder_config", np.frombuffer(b"[]", np.uint8), "cannot build its encoder"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, array, message):
    file = read_model(SAVED)
    write_model(tmp_path / "model", replace(file, arrays=file.arrays | {name: array}))
    with pytest.raises(InputError, match=f"damaged .*{message}"):
        torchhmm.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs an encoder"),
        ({"encoder": 3}, "encoder must be"),
        ({"encoder": "folder", "crf": "yes"}, "crf must be True or False"),
        ({"encoder": "folder", "kind": "crf"}, "encoder is an option of kind transformer"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Tagger.fit(toy.SENTENCES, **{"kind": "transformer"} | options)


def test_without_the_extra_each_command_says_what_to_install(shell, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    Path("study.toml").write_text(STUDY + "encoder = 'tiny'\n")
    Path("chunks.txt").write_text(toy.as_columns(toy.chunked(toy.SENTENCES)))
    commands = [
        "train tagger train.txt --kind transformer --encoder tiny -o tuned",
        "run study.toml",
        f"eval {SAVED} chunks.txt --input-column 2",
    ]
    for command in commands:
        status, _, message = shell(command)
        assert status != 0
        assert INSTALL in message
        assert "damaged" not in message
    assert not Path("runs").exists()
    assert "transformer" in shell(f"info {SAVED}")[1]


@slow
def test_importing_torchhmm_does_not_import_transformers():
    script = (
        "import sys, torchhmm, torchhmm.experiments.tasks.tagger_system\n"
        "import torchhmm.tagging.transformer.learner\n"
        "sys.exit('transformers' in sys.modules or 'tokenizers' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
