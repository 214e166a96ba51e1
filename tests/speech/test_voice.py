import json
import pickle
import wave
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhmm
from tests.support import voices
from torchhmm import InputError, Voice
from torchhmm.cli import run
from torchhmm.speech.options import SpeechKeywords, SpeechOptions, VoiceKeywords, VoiceOptions
from torchhmm.speech.recordings.analysis import log_spectra
from torchhmm.speech.recordings.audio import read_audio

pytest.importorskip("pyworld", reason="needs the speech extra")
PHONES = ["pau", "i", "s", "a", "u", "pau"]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return voices.record(tmp_path_factory.mktemp("corpus"), 16)


@pytest.fixture(scope="module")
def voice(corpus):
    return Voice.fit(corpus, corpus, states=40, mixtures=2)


def check_speaks(speech):
    lengths = speech.durations.sum(1)
    middles = dict(zip(PHONES, (lengths.cumsum(0) - lengths // 2).tolist(), strict=True))
    assert lengths[3] > 1.4 * lengths[1]
    for phone, resonances in voices.RESONANCES.items():
        peak = float(log_spectra(speech.mel_cepstra[middles[phone]]).argmax()) * 8000 / 256
        assert min(abs(peak - resonance) for resonance in resonances) < 150
        assert speech.f0[middles[phone]] == pytest.approx(voices.PITCH, abs=10)
    assert speech.f0[middles["s"]] == 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"case": 1}, {}, {"given": "phones"}, {"case": 2, "given": "phones"}])
def test_it_learns_spectra_pitch_and_durations(voice, options):
    speech = voice.generate(PHONES, **options)
    check_speaks(speech)
    assert np.diff(speech.log_likelihoods).min(initial=0) > -1e-6
    assert bool(speech.log_likelihoods) == (options.get("case") != 1)


@pytest.mark.slow
def test_labels_without_times_an_odd_phone_and_sound_at_another_rate(tmp_path):
    folder = voices.record(tmp_path, 16, rate=22050, timed=False)
    for path in folder.glob("*.lab"):
        path.write_text(path.read_text().replace("i", "i,"))
    voice = pickle.loads(pickle.dumps(Voice.fit(folder, folder, states=40)))
    check_speaks(voice.generate([phone.replace("i", "i,") for phone in PHONES]))


def test_lengths(voice):
    timed = ["0 1000000 pau", "1000000 1100000 a", "1100000 1100000 i", "1100000 3000000 s"]
    for given in ("states", "phones"):
        assert voice.generate(timed, given=given).durations.sum(1).tolist() == [20, 2, 0, 38]
    assert len(voice.generate(timed, given="nothing").f0) == 60
    usual = len(voice.generate(timed, use_times=False).f0)
    assert len(voice.generate(timed, rate=2).f0) == pytest.approx(usual / 2, abs=1)
    assert [len(voice.generate(PHONES, seconds=seconds).waveform()) for seconds in (1.5, 0.005)] == [24000, 80]


def test_global_variance_restores_the_spread(voice):
    speech = voice.generate(PHONES[1:-1], global_variance=True)
    torch.testing.assert_close(speech.mel_cepstra.var(0)[1:], voice._model.global_variance[1:], rtol=1e-3, atol=0)


def test_the_postfilter_sharpens_the_spectra_and_keeps_their_power(voice):
    plain, sharp = (log_spectra(voice.generate(PHONES, postfilter=on).mel_cepstra) for on in (False, True))
    torch.testing.assert_close((2 * sharp).exp().sum(1), (2 * plain).exp().sum(1), rtol=1e-4, atol=0)
    assert sharp.std(1).mean() > 1.02 * plain.std(1).mean()
    both = voice.generate(PHONES, postfilter=True, global_variance=True)
    assert torch.equal(both.mel_cepstra, voice.generate(PHONES, global_variance=True).mel_cepstra)


def test_distortion_is_the_usual_formula_outside_pauses(voice, tmp_path):
    folder = voices.record(tmp_path, 1, seed=9)
    speech = voice.generate(folder / "0.lab")
    natural = torchhmm.mel_cepstra(torch.from_numpy(read_audio(folder / "0.wav")))
    first, stop = speech.durations.sum(1).cumsum(0)[[0, -2]].tolist()
    differences = natural[first:stop, 1:] - speech.mel_cepstra[first:stop, 1:]
    expected = (10 / np.log(10) * (2 * differences.square().sum(1)).sqrt()).mean()
    assert voice.evaluate(folder, folder).mcd == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize(("keywords", "options"), [(VoiceKeywords, VoiceOptions), (SpeechKeywords, SpeechOptions)])
def test_every_option_is_a_typed_keyword(keywords, options):
    assert keywords.__annotations__.keys() == options.__annotations__.keys()


def test_saving_and_pickling(voice, tmp_path):
    voice.save(tmp_path / "voice")
    for copy in (torchhmm.load(tmp_path / "voice"), pickle.loads(pickle.dumps(voice))):
        torch.testing.assert_close(copy.generate(PHONES), voice.generate(PHONES), atol=0, rtol=0)
        assert copy.info() == voice.info()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["a", "pua"], {}, r"<labels>:2: unknown phone 'pua' \(did you mean 'pau'"),
        ("a i u", {}, "no such label file"),
        (PHONES, {"rate": 1e-9}, "over the limit of 120"),
        (PHONES, {"rate": 1, "seconds": 1}, "leave one out"),
        (PHONES, {"case": 1, "given": "phones"}, "in Case 1"),
        (PHONES, {"speed": 2}, "unknown option"),
    ],
)
def test_generate_explains_a_wrong_argument(voice, labels, options, message):
    with pytest.raises(InputError, match=message):
        voice.generate(labels, **options)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("1.lab", "a", "there is no 1.wav or 1.flac"),
        ("0.lab", "0 90000000 a", "0.lab:1: the labels end at 9"),
        ("0.lab", "a\n" * 99, "need 25 ms each"),
    ],
)
def test_fit_explains_labels_that_do_not_fit(tmp_path, name, text, message):
    (voices.record(tmp_path, 1) / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Voice.fit(tmp_path, tmp_path)


@pytest.mark.slow
def test_the_commands(corpus, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("questions").write_text("".join(f'QS "{phone}" {{*-{phone}+*}}\n' for phone in PHONES))
    Path("new.lab").write_text("\n".join(PHONES))
    assert run(f"train voice {corpus} {corpus} --questions questions -o voice".split()) == 0
    assert "tied states, pass 3 of 3: done" in capsys.readouterr().err
    assert (
        run("synthesize new.lab -m voice -o out --output-format wav --output-format npy --output-format raw".split())
        == 0
    )
    speech = torchhmm.load("voice").generate(PHONES)
    both = np.load("out/new.npy")
    check_speaks(speech)
    with wave.open("out/new.wav") as file:
        assert (file.getframerate(), file.getnframes()) == (16000, 80 * len(both))
    assert np.array_equal(np.fromfile("out/new.mgc", np.float32), speech.mel_cepstra.flatten())
    np.testing.assert_allclose(np.exp(np.fromfile("out/new.lf0", np.float32)), both[:, 25], rtol=1e-5)
    assert run(f"eval voice {corpus} {corpus}/0.lab --json".split()) == 0
    plain = json.loads(capsys.readouterr().out)
    assert plain["mcd"] < 6
    assert run(f"eval voice {corpus} {corpus}/0.lab --json --postfilter".split()) == 0
    assert json.loads(capsys.readouterr().out)["sharpness"] == pytest.approx(1.12 * plain["sharpness"])
    for command in ("synthesize new.lab -m en-upos", "synthesize new.lab -m voice -o a.wav", "eval voice out new.lab"):
        assert (run(command.split()), capsys.readouterr().err.count("\n")) == (1, 1)


@pytest.mark.slow
def test_an_experiment_prefers_lower_distortion_and_logs_sound(corpus, tmp_path, monkeypatch, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.chdir(tmp_path)
    data = f"task = 'speech'\n[data]\ntrain = '{corpus}'\naudio = '{corpus}'\ndev = 0.1\ntest = 0.1\n"
    Path("study.toml").write_text(data + "[models.a]\ngrid.states = [5, 30]\n[models.b]\nstates = 30\nmixtures = 2")
    assert run("run study.toml --json".split()) == 0
    first, second = json.loads(capsys.readouterr().out)["models"].values()
    assert first["chosen"] == {"states": 30}
    assert second["difference"]["value"] == pytest.approx(second["mcd"] - first["mcd"])
    tags = EventAccumulator("runs/study/tensorboard/_report").Reload().Tags()
    assert sorted(tags["audio"]) == ["speech/_recording", "speech/a", "speech/b"]
    assert {"running_spectra", "one_frame"} <= set(tags["images"])


def test_a_voice_from_a_little_real_speech(data):
    folder = data / "arctic-slt"
    labels = sorted((folder / "lab").iterdir())
    voice = Voice.fit(folder / "flac", labels[:30], questions=folder / "questions.hed", states=250)
    assert voice.evaluate(folder / "flac", labels[450:451]).mcd < 6.16


def test_the_bundled_voice_is_close_to_recordings_that_it_never_heard(data):
    folder = data / "arctic-slt"
    dev = sorted((folder / "lab").iterdir())[450:460]
    bundled = torchhmm.load("en-slt")
    assert "Carnegie Mellon" in bundled.info()["training"]["credit"]
    assert bundled.evaluate(folder / "flac", dev).mcd < 5.1
    scores = bundled.evaluate(folder / "flac", dev, postfilter=True)
    assert scores.sharpness == pytest.approx(scores.natural_sharpness, abs=0.3)


def test_a_gpu_trains_and_speaks(gpu, corpus):
    check_speaks(Voice.fit(corpus, corpus, states=40, mixtures=2, device=gpu).generate(PHONES))
