"""The label files of Praat, Festival, TIMIT and HTK, other names for phones, and pairing with sound."""

import contextlib
import wave
from itertools import accumulate

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import voices
from torchhmm import InputError, Voice, load
from torchhmm.cli import run
from torchhmm.speech.recordings.corpus import analyse, pair_up
from torchhmm.speech.recordings.label_files import label_files, read_label_files
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.recordings.phones import in_known_phones
from torchhmm.speech.recordings.questions import answer_questions, read_questions
from torchhmm.speech.recordings.textgrid import textgrid_text

soundfile = pytest.importorskip("soundfile", reason="needs the speech extra")

PRAAT = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n'
WORDS = '"IntervalTier" "words" 0 0.5 2\n0 0.1 ""\n0.1 0.5 "say ""ma""\n2 times!"\n'
POINTS = '"TextTier" "tones" 0 0.5 1\n0.3 "H*"\n'
PHONES = '"IntervalTier" "{}" 0 0.5 3 ! 3 of them\n0 0.1 " "\n0.1 0.25 "m"\n0.25 5e-1 "ɑ"\n'
SAMPLES = "0 1600 pau\n1600 4000 m\n4000 8000 ɑ\n"
TICKS = "0 1000000 pau\n1000000 2500000 m\n2500000 5000000 ɑ\n"


def short_textgrid(*tiers):
    return f"{PRAAT}0\n0.5\n<exists>\n{len(tiers)}\n" + "".join(tiers)


FILES = {
    "long.TextGrid": textgrid_text(["", "m", "ɑ"], [0.1, 0.25, 0.5]),
    "aligned.TextGrid": short_textgrid(WORDS, POINTS, PHONES.format("Ann - phones")),
    "unnamed.TextGrid": short_textgrid(PHONES.format("Mary"), WORDS),
    "festvox.lab": "#\n0.1000 125 pau\n0.2500 125 m\n0.5000 125 ɑ\n",
    "xlabel.phn": "signal a\nseparator |\nnfields 2\n#\n  0.1 121\n  0.25 -1 m| a note\n  0.5 26 ɑ | id _3\n",
    "headless.lab": "0.1 100 pau\n0.25 100 m\n0.5 100 ɑ",
    "commented.lab": "#\n" + TICKS,
    "SX9.PHN": SAMPLES,
    "ticks.phn": TICKS,
    "seconds.phn": "0 0.1 pau\n0.1 0.25 m\n0.25 0.5 ɑ",
    "one.mlf": '#!MLF!#\n"*/a.rec"\n0 1000000 pau -3.5\n1000000 2500000 "m" -1 MA\n2500000 5000000 \\311\\221\n'
    "///\n0 5000000 n\n.\n",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16-be", "\r\n")])
def test_every_format_gives_the_same_labels(tmp_path, name, encoding, line_end):
    (tmp_path / name).write_text("\ufeff" + FILES[name], encoding, newline=line_end)
    labels = read_labels(tmp_path / name)
    assert (labels.phones, labels.ends) == (["pau", "m", "ɑ"], [20, 50, 100])


@given(st.lists(st.tuples(st.text('aɑ"!=[]1<', min_size=1, max_size=4), st.integers(4, 99)), min_size=1, max_size=6))
def test_a_written_textgrid_is_read_back(intervals):
    phones, lengths = map(list, zip(*intervals, strict=True))
    ends = list(accumulate(lengths))
    labels = read_labels(textgrid_text(phones, [end / 200 for end in ends]).splitlines())
    assert (labels.phones, labels.ends) == (phones, ends)


@given(
    name=st.sampled_from(sorted(FILES)), place=st.integers(0, 400), size=st.integers(0, 9), noise=st.text('0."\n-e#')
)
@pytest.mark.filterwarnings("ignore:.*give times in")
def test_damaged_labels_are_refused_or_have_sound_times(name, place, size, noise):
    text = FILES[name]
    place %= len(text)
    with contextlib.suppress(InputError):
        ends = read_labels((text[:place] + noise + text[place + size :]).splitlines()).ends
        assert ends is None or (ends == sorted(ends) and len(ends) <= ends[-1] <= 24000)


def test_a_gap_between_intervals_is_a_pause():
    labels = read_labels(short_textgrid('"IntervalTier" "phones" 0 0.5 2 0.1 0.2 "a" 0.4 0.5 "b"').splitlines())
    assert (labels.phones, labels.start, labels.ends) == (["a", "pau", "b"], 20, [20, 60, 80])


def test_a_bare_comment_does_not_make_whole_seconds_into_colours():
    assert read_labels(["#", "0 1 a", "1 2 b"]).ends == [200, 400]
    assert read_labels(["0 1 a", "#", "1 2 b"]).ends == [200, 400]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (short_textgrid(WORDS), "cannot tell which .*'words'"),
        (short_textgrid(PHONES.format("A - phones"), PHONES.format("B - phones")), "'A - phones', 'B - phones'"),
        (short_textgrid(WORDS.replace("words", "phones")), ":10: expected one phone"),
        (short_textgrid(PHONES.format("phones"))[:-5], "ends too soon"),
        (short_textgrid(PHONES.format("phones").replace("0.5 3", "0.5 2")), ":11: there is more here"),
        (short_textgrid(PHONES.format("phones").replace("0.25", "0,25")), ":10: expected a number, found '0,25'"),
        (short_textgrid(PHONES.format("phones").replace("\n0 0.1", "\n-1 0.1")), ":9: it starts before 0"),
        (textgrid_text([""], [1]), "has no labels"),
        (PRAAT.replace("TextGrid", "Pitch 1"), ":2: this is another kind of Praat file"),
        ("#\n0.2 125 a\n0.1 125 b", ":3: a phone must start"),
        ("#\n0.2 125 a\n0.3 b", ":3: expected an end time"),
        ('#!MLF!#\n"*/a.lab"\na\n"*/b.lab"\nb\n.', r"a.lab\):2: no line with a full stop"),
        ('#!MLF!#\n"*/a.lab"\na\n.\n"*/b.lab"\nb\n.', "first of 2 utterances"),
        ('#!MLF!#\n"*/a.lab"\na\n.\n"*/a.lab"\nb\n.', ":5: .* listed twice"),
        ('#!MLF!#\n"*" -> "labels"', ":2: this line points to a folder"),
        ('#!MLF!#\n"*/a.*.lab"\na\n.', ":2: .* does not name one utterance"),
        ("0 200 a\n200 350 b", ":1: it ends after 120 seconds; give times in"),
    ],
)
def test_bad_files_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        read_labels(text.splitlines())


@pytest.mark.parametrize(
    ("lines", "message", "ends"),
    [
        (["0 8000 a", "8000 32000 b"], "read as samples at 16,000 Hz", [100, 400]),
        (["0 0.001 a", "0.001 0.002 b"], "1 ms on average, so they are not used", None),
        (["0 60000 a"], "6 ms on average", [1]),
        (["0 20 a", "20 35 b"], "read as seconds, so a phone lasts about 15 s", [4000, 7000]),
    ],
)
def test_unlikely_times_get_a_warning(lines, message, ends):
    with pytest.warns(UserWarning, match=message):
        assert read_labels(lines).ends == ends


@pytest.mark.parametrize(
    ("written", "known", "expected"),
    [
        ("sil AH0 B AH1 ER0 sp OW2 SIL", "pau ax ah b er ow", "pau ax b ah er pau ow pau"),
        ("AH0 ER0", "ah axr er", "ah axr"),
        ("h# a pau a h#", "a sil sp", "sil a sp a sil"),
        ("pau ah0 b", "AH0 AH1 B sil", "sil AH0 B"),
        ("AH2 AH", "AH0 AH1", "AH2 AH"),
        ("ao2", "ao ao1 ao4", "ao2"),
        ("a1", "a", "a1"),
        ("N", "n s S", "N"),
        ("S i", "s i", "S i"),
        ("sil a", "a", "sil a"),
    ],
)
def test_other_names_for_phones(written, known, expected):
    labels = in_known_phones(read_labels(written.split()), known.split())
    assert labels.phones == labels.contexts == expected.split()


def test_neighbours_are_renamed_in_full_contexts():
    lines = ["x^x-sil+a=sil@1/A:0-1+2", "x^sil-a+sil=x@2", "a-sil+x"]
    assert in_known_phones(read_labels(lines), ["a", "pau"]).contexts == [line.replace("sil", "pau") for line in lines]


def test_merlins_questions_about_the_first_phone_are_anchored(tmp_path):
    (tmp_path / "questions").write_text('QS "LL-y" {y^,w^}\nQS "L-m" {^m-}\n')
    answers = answer_questions(read_questions(tmp_path / "questions"), ["ay^m-a+b=c", "y^n-a+b=c"])
    assert answers.tolist() == [[False, True], [True, False]]


def record(path, seconds=0.5, rate=16000, format="WAV"):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, np.zeros(round(seconds * rate)), rate, format=format)


def test_a_corpus_laid_out_as_timit_is(tmp_path):
    for sound, rate in (("ANN/SA1.WAV", 16000), ("BOB/sa1.sph", 8000)):
        record(tmp_path / sound, 8000 / rate, rate, "NIST")
        for name, text in (("SA1.PHN", SAMPLES), ("SA1.WRD", "1600 8000 ma"), ("SA1.TXT", "0 8000 Ma, ma.")):
            (tmp_path / sound).with_name(name).write_text(text, "utf-8")
    for labels in (tmp_path, sorted(tmp_path.glob("*/*"))):
        recordings = pair_up(tmp_path, labels, None)
        assert [recording.path for recording in recordings] == [f"{tmp_path}/ANN/SA1.WAV", f"{tmp_path}/BOB/sa1.sph"]
        assert [recording.labels.ends for recording in recordings] == [[20, 50, 100], [40, 100, 200]]
    pytest.importorskip("pyworld", reason="needs the speech extra")
    assert [len(utterance.f0) for utterance in analyse(recordings, torch.device("cpu"), lambda *_: None)] == [100, 200]


def test_a_master_label_file_pairs_with_sound_by_name(tmp_path):
    record(tmp_path / "a.wav")
    record(tmp_path / "b.wav")
    (tmp_path / "all.mlf").write_text('#!MLF!#\n"*/b.lab"\nm\n.\n"C:\\data\\a.lab"\nn\n.\n"../c.lab"\no\n.\n')
    with pytest.warns(UserWarning, match="no c.wav .* left out 1 of the file's 3"):
        recordings = pair_up(tmp_path, tmp_path, None)
    assert [(path[-5:], labels.phones) for path, labels in recordings] == [("b.wav", ["m"]), ("a.wav", ["n"])]
    assert list(read_label_files([str(tmp_path)], None)) == ["b", "a", "c"]
    record(tmp_path / "other" / "b.wav")
    with pytest.raises(InputError, match=r"b\.wav has the same name"):
        pair_up(tmp_path, tmp_path, None)


def test_which_files_of_a_folder_are_labels(tmp_path):
    (tmp_path / "a.TextGrid").write_text(FILES["long.TextGrid"], "utf-8")
    (tmp_path / "a.lab").write_text("the words that were aligned\n")
    assert label_files(tmp_path) == [str(tmp_path / "a.TextGrid")]
    (tmp_path / "a.lab").write_text("m\na\n")
    assert label_files(tmp_path) == [str(tmp_path / "a.lab")]
    (tmp_path / "b.phn").write_text("m\na\n")
    with pytest.warns(UserWarning, match=r"only the \.lab files are read, and not .*b\.phn"):
        assert label_files(tmp_path) == [str(tmp_path / "a.lab")]


@pytest.mark.parametrize(("text", "message"), [(TICKS, "the labels end at 0.50 s"), ("m\na", "only 2 phones")])
def test_sound_much_longer_than_its_labels_gets_one_warning(tmp_path, text, message):
    for name, seconds in (("a", 0.7), ("b", 2.5), ("c", 3)):
        record(tmp_path / f"{name}.wav", seconds)
        (tmp_path / f"{name}.lab").write_text(text, "utf-8")
    with pytest.warns(UserWarning, match=rf"b\.lab: .*{message}, but .*b\.wav lasts 2.50 s \(and likewise 1 more\)"):
        assert len(pair_up(tmp_path, tmp_path, None)) == 3


@pytest.mark.slow
def test_the_commands_read_a_master_label_file_with_other_names(tmp_path, monkeypatch):
    pytest.importorskip("pyworld", reason="needs the speech extra")
    monkeypatch.chdir(tmp_path)
    corpus = voices.record(tmp_path / "corpus", 2)
    entries = [f'"*/{path.name}"\n{path.read_text()}.\n' for path in sorted(corpus.glob("*.lab"))]
    (tmp_path / "own.mlf").write_text("#!MLF!#\n" + "".join(entries))
    (tmp_path / "other.mlf").write_text("#!MLF!#\n" + "".join(entries).replace("pau", "sil").upper())
    assert run("train voice corpus own.mlf -o voice".split()) == 0
    assert run("synthesize other.mlf -m voice -o out".split()) == 0
    with wave.open("out/1.wav") as made, wave.open("corpus/1.wav") as recorded:
        assert made.getnframes() == recorded.getnframes()
    options = {"global_variance": True}
    expected = Voice.fit(corpus, corpus).evaluate(corpus, corpus, **options)
    assert load("voice").evaluate(corpus, "other.mlf", **options) == expected
