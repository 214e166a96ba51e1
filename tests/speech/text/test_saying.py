import io
import re
import shutil
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhmm
from tests.support import voices
from torchhmm import InputError, Voice
from torchhmm.cli import run
from torchhmm.speech.recordings import audio
from torchhmm.speech.text.festival import festival_labels
from torchhmm.speech.voice import SAY_OPTIONS

pytest.importorskip("pyworld", reason="needs the speech extra")
soundfile = pytest.importorskip("soundfile", reason="needs the speech extra")
needs_festival = pytest.mark.skipif(not shutil.which("festival"), reason="needs Festival")

TEXT = "Hello there. Is it 5?\n\nYes."
FESTIVALS_OWN_LABELS = """
(voice_cmu_us_slt_arctic_hts)
(set! utt (utt.synth (Utterance Text "Cats sleep all day, and dogs run.")))
(mapcar (lambda (segment) (format t "%s" (hts_feats_output_string segment))) (utt.relation.items utt 'Segment))
"""


@pytest.fixture(scope="module")
def voice():
    return torchhmm.load("en-slt")


@pytest.fixture(scope="module")
def spoken(voice):
    return voice.say(TEXT)


@pytest.fixture
def synthesize(tmp_path, monkeypatch, capsysbinary):
    def call(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        status = run(["synthesize", *arguments])
        output, message = capsysbinary.readouterr()
        return status, output, message.decode()

    monkeypatch.chdir(tmp_path)
    return call


def intervals(path):
    return re.findall(r'xmax = (\S+)\s+text = "(.*)"', Path(path).read_text())


@needs_festival
def test_sentences_have_silent_pauses_between_them(spoken):
    assert " ".join(spoken.phones) == "pau hh ax l ow dh eh r pau pau ih z ih t f ay v pau pau y eh s pau"
    ends = 80 * spoken.durations.sum(1).cumsum(0)
    sound = spoken.waveform()
    assert len(sound) == ends[-1] == 80 * len(spoken.f0)
    for first_pause, seconds in ((8, 0.55), (17, 0.9)):
        pause = sound[ends[first_pause - 1] : ends[first_pause + 1]]
        assert len(pause) == round(16000 * seconds)
        assert pause[1600:-1600].std() < sound.std() / 20


@needs_festival
def test_say_uses_the_best_settings_unless_told_otherwise(voice):
    speech = voice.say("Hello there.")
    (contexts,) = festival_labels(["Hello there."])
    ends = (speech.durations.sum(1).cumsum(0) * 50_000).tolist()
    labels = [f"{start} {end} {context}" for start, end, context in zip([0, *ends], ends, contexts, strict=False)]
    assert torch.equal(speech.mel_cepstra, voice.generate(labels, **SAY_OPTIONS).mel_cepstra)
    assert len(voice.say("Hello there.", rate=2).f0) == pytest.approx(len(speech.f0) / 2, rel=0.1)


@needs_festival
def test_every_way_of_giving_text_gives_the_same_sound(spoken, synthesize):
    spoken.save("python.wav")
    expected = Path("python.wav").read_bytes()
    Path("story.txt").write_bytes(TEXT.replace("\n", "\r\n").encode("utf-16"))
    assert synthesize(stdin=TEXT.encode()) == (0, expected, "")
    assert synthesize("--text", TEXT, "-o", "a.wav") == (0, b"", "")
    assert (
        synthesize("--text-file", "story.txt", "-o", "out", "--output-format", "wav", "--output-format", "npy")[0] == 0
    )
    assert Path("a.wav").read_bytes() == Path("out/story.wav").read_bytes() == expected
    assert np.array_equal(np.load("out/story.npy")[:, 25], spoken.f0)
    np.testing.assert_allclose(soundfile.read("a.wav")[0], spoken.waveform(), atol=1e-4)


@needs_festival
def test_a_textgrid_has_the_times_of_the_text(spoken, synthesize):
    assert synthesize("--text", TEXT, "-o", "a.wav", "--output-format", "textgrid")[0] == 0
    ends, phones = zip(*intervals("a.TextGrid"), strict=True)
    assert list(phones) == spoken.phones
    assert float(ends[-1]) == pytest.approx(soundfile.info("a.wav").duration)


@pytest.mark.filterwarnings("always")
def test_bare_phones_get_a_warning_and_a_textgrid(synthesize):
    Path("hi.lab").write_text("0 0.1 hh\n0.1 0.1 pau\n0.1 0.35 ay\n")
    status, _, message = synthesize("hi.lab", "--output-format", "textgrid")
    assert status == 0
    assert "warning: hi.lab: these are bare phones" in message
    assert intervals("hi.TextGrid") == [("0.1", "hh"), ("0.35", "ay")]


@needs_festival
def test_festivals_own_label_files_sound_as_ours_do(voice):
    command = ["festival", "--heap", "1000000", "--pipe"]
    theirs = subprocess.run(command, input=FESTIVALS_OWN_LABELS, capture_output=True, text=True, check=True).stdout
    assert re.search(r"/H:\d+=\d+@", theirs)
    (ours,) = festival_labels(["Cats sleep all day, and dogs run."])
    assert torch.equal(voice.generate(theirs.splitlines(), use_times=False).f0, voice.generate(ours).f0)


def test_training_labels_take_the_spelling_of_the_questions(tmp_path):
    corpus = voices.record(tmp_path / "corpus", 6)
    for path in corpus.glob("*.lab"):
        # Only the phrase field tells the phones apart.
        contexts = re.sub(r"([a-z]+)$", lambda m: f"x-{m[1]}+x/H:1=1@{ord(m[1][0])}=1|0", path.read_text(), flags=re.M)
        path.write_text(contexts)
    (tmp_path / "questions").write_text('QS "hiss" {*^115=*}\nQS "other" {*/K:1_*}\n')
    with pytest.warns(UserWarning, match="lack the fields for 1 of") as caught:
        trained = Voice.fit(corpus, corpus, questions=tmp_path / "questions")
    assert len(caught) == 1
    assert trained.generate(["x-s+x/H:1=1@115=1|0"]).f0.max() == 0
    assert trained.generate(["x-a+x/H:1=1@97=1|0"]).f0.max() > 0


@needs_festival
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--text", ""], "nothing to say"),
        (["--text", "?! ..."], "nothing to say"),
        (["--text", "Hi", "--seconds", "2"], "use rate"),
        (["--text", "Hi", "--rate", "1e-9"], "over 120 seconds"),
        (["--text", "Hi", "there"], "put quotes around"),
        (["--text-file", "absent.txt"], "no such text file"),
        (["--text-file", "kept.wav"], "overwrite its own input"),
        (["--text", "Hi", "-o", "a.mp3"], "must end in one of"),
        (["--text", "Hi", "-o", "-", "--output-format", "raw"], "a stream takes"),
        (["Hi there."], "say it with --text"),
    ],
)
def test_a_mistake_gets_one_line_and_spares_the_output(synthesize, arguments, message):
    Path("kept.wav").write_text("earlier")
    status, output, printed = synthesize("-o", "kept.wav", *arguments)
    assert (status, output, printed.count("\n")) == (1, b"", 1)
    assert message in printed
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


def test_text_given_as_labels_gets_a_pointer(synthesize):
    Path("story.txt").write_text(TEXT)
    assert "use --text-file" in synthesize("story.txt")[2]


@needs_festival
def test_a_voice_with_other_phones_says_so():
    old_voice = torchhmm.load(Path(__file__).parents[2] / "fixtures" / "voice-v1.safetensors")
    with pytest.raises(InputError, match="lacks Festival's English phones ay, hh"):
        old_voice.say("Hi.")


@needs_festival
def test_a_gpu_says_the_same(gpu, spoken):
    on_gpu = torchhmm.load("en-slt").to(gpu).say(TEXT)
    torch.testing.assert_close(on_gpu.mel_cepstra, spoken.mel_cepstra, atol=2e-3, rtol=0)


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("seconds", [2, 40])
def test_sound_in_pieces_is_one_wav_file(tmp_path, monkeypatch, mode, seconds):
    pieces = torch.rand(seconds, 16000, generator=torch.Generator().manual_seed(0)) - 0.5
    with open(tmp_path / "a.wav", mode) as stream:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(stream))
        audio.write_wav_in_pieces("-", pieces)
        monkeypatch.undo()
    np.testing.assert_allclose(soundfile.read(tmp_path / "a.wav")[0], pieces.flatten(), atol=1e-4)
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert (file.getnframes() == 16000 * seconds) == (mode == "wb" or seconds == 2)
