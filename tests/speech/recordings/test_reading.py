"""Labels, questions, sound files and their analysis."""

import fnmatch
import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import voices
from torchhmm import InputError, mel_cepstra
from torchhmm.speech.recordings.analysis import FULL_SCALE, POWER_FLOOR, log_spectra
from torchhmm.speech.recordings.audio import read_audio, track_pitch, vocode
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.recordings.questions import answer_questions, phone_questions, read_questions

soundfile = pytest.importorskip("soundfile", reason="needs the speech extra")


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("pau\na\n", None),
        ("0 520000 pau\n520000 1230000 a", [10, 25]),
        ("\ufeff# made by hand\r\n0.0\t0.052\tpau\r\n\r\n0.052\t0.123\ta\r\n", [10, 25]),
        ("  0 520000 x^x-pau+a=x@1/A:0-1+2 -12.5\n520000 1230000 x^pau-a+x=x@1", [10, 25]),
        ("0 200000 x-pau+a[2]\n200000 520000 x-pau+a[3]\n520000 1230000 pau-a+x[2]", [10, 25]),
        ("0 0 pau\n0 0 a", None),
    ],
)
def test_labels_as_they_come(tmp_path, text, ends):
    (tmp_path / "labels").write_text(text, "utf-16")
    labels = read_labels(tmp_path / "labels")
    assert (labels.phones, labels.ends) == (["pau", "a"], ends)
    assert labels.phone_contexts() == ["x^x-pau+a=x@", "x^pau-a+x=x@"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "no labels"),
        (["Hello world."], ":1: .* text must first be made into labels"),
        (["0 500000 a", "b"], ":2: some lines have times"),
        (["0 500000 a", "900000 1000000 b"], ":2: a phone must start where"),
        (["500000 0 a"], "end later"),
        (["0 1e15 a"], "ends after 120 seconds"),
        (["a"] * 2001, ":2001: there are more than 2,000"),
    ],
)
def test_bad_labels_are_refused_with_their_line(lines, message):
    with pytest.raises(InputError, match=message):
        read_labels(lines)


@given(
    questions=st.lists(
        st.lists(st.text("ab*?+[", min_size=1, max_size=5), min_size=1, max_size=2), min_size=1, max_size=4
    ),
    contexts=st.lists(st.text("ab+[", min_size=1, max_size=4), min_size=1, max_size=5),
)
def test_questions_match_as_wildcards_do(questions, contexts):
    expected = [
        [any(fnmatch.fnmatchcase(context, part.replace("[", "[[]")) for part in question) for question in questions]
        for context in contexts
    ]
    assert answer_questions(list(map(tuple, questions)), contexts).tolist() == expected


def test_phones_that_sound_alike_are_asked_about_together():
    questions = phone_questions(["a", "e", "s", "z"], np.array([[0.0], [1], [9], [11]]))
    about_the_centre = [question for question in questions if question[0].startswith("*-")]
    assert about_the_centre == [*((f"*-{phone}+*",) for phone in "xaesz"), ("*-a+*", "*-e+*"), ("*-s+*", "*-z+*")]


def test_question_files(tmp_path):
    (tmp_path / "questions").write_text('# vowels\r\nQS "C-a"\t{ *-a+*, *-aa+* }\r\nQS L {^a-}\nCQS "n" {@(\\d+)_}\n')
    assert read_questions(tmp_path / "questions") == [("*-a+*", "*-aa+*"), ("*^a-*",)]
    (tmp_path / "questions").write_text('QS "a" {*a*}\nQS "b" {*b*')
    with pytest.raises(InputError, match="questions:2: expected QS"):
        read_questions(tmp_path / "questions")


@pytest.mark.parametrize(
    ("name", "rate", "channels", "subtype"), [("a.flac", 44100, 2, "PCM_24"), ("a.wav", 22050, 1, "FLOAT")]
)
def test_any_rate_and_channels_give_the_same_sound(tmp_path, name, rate, channels, subtype):
    def tone(rate):
        return 0.3 * np.sin(2 * np.pi * 440 * np.arange(rate // 2) / rate)

    soundfile.write(tmp_path / name, np.tile(tone(rate)[:, None], channels), rate, subtype)
    np.testing.assert_allclose(read_audio(tmp_path / name)[200:-200], tone(16000)[200:-200], atol=1e-4)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:30])
    with pytest.raises(InputError, match="not a whole WAV or FLAC"):
        read_audio(tmp_path / name)


def test_the_analysis_is_at_the_minimum_of_its_criterion_for_any_sound():
    chance = np.random.default_rng(0)
    sounds = [
        voices.sound("a", 0.05, 16000, chance),
        chance.normal(size=800),
        np.zeros(800),
        np.sin(np.arange(800.0)),
        np.eye(800)[400],
    ]
    samples = torch.tensor(np.stack(sounds))
    cepstra = mel_cepstra(samples)[:, 5].requires_grad_()
    window = torch.tensor(np.blackman(410))
    power = torch.fft.fft(FULL_SCALE * samples[:, 195:605] * window / window.norm(), 512).abs().square() + POWER_FLOOR
    model = 2 * log_spectra(cepstra)
    ratios = power.log() - torch.cat([model, model[:, 1:-1].flip(1)], 1)
    assert torch.autograd.grad((ratios.exp() - ratios).mean(1).sum(), cepstra)[0].abs().max() < 1e-3
    assert mel_cepstra(torch.zeros(2, 0)).shape == (2, 1, 25)


@pytest.mark.skipif(not shutil.which("sptk"), reason="needs Debian's sptk")
def test_sptks_mcep_agrees(data):
    samples = torch.from_numpy(read_audio(data / "arctic-slt" / "flac" / "arctic_a0001.flac"))
    command = (
        "sptk frame -l 410 -p 80 | sptk window -l 410 -L 512 | sptk mcep -l 512 -m 24 -a 0.42 -e 1e-4 -d 1e-9 -j 100"
    )
    output = subprocess.check_output(command, shell=True, input=(samples * FULL_SCALE).float().numpy().tobytes())
    expected = np.frombuffer(output, np.float32).reshape(-1, 25)
    np.testing.assert_allclose(mel_cepstra(samples)[: len(expected)], expected, atol=1e-4)


def test_the_vocoder_gives_back_pitch_and_loudness():
    samples = voices.sound("a", 0.5, 16000, np.random.default_rng(0))
    cepstra = mel_cepstra(torch.from_numpy(samples))
    copy = vocode(cepstra, track_pitch(samples, len(cepstra))).double().numpy()
    assert track_pitch(copy, 100)[20:80].tolist() == pytest.approx([voices.PITCH] * 60, abs=3)
    assert 20 * np.log10(copy.std() / samples.std()) == pytest.approx(0, abs=2.5)
