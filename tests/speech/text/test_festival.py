import re
import shutil
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm import InputError
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.text import festival
from torchhmm.speech.text.festival import Festival, festival_labels, scheme_string

needs_festival = pytest.mark.skipif(not shutil.which("festival"), reason="needs Festival")

STAND_IN = """#!{python}
import sys, time
for line in sys.stdin:
    if "Utterance Text" in line:
        if "{trigger}" in line:
            {fault}
        else:
            print("0 0 x^x-pau+x=x@x_x/J:1+1-1", "torchhmm done", sep="\\n")
    if "torchhmm end" in line:
        print("torchhmm end", flush=True)
"""


@pytest.fixture
def faulty_festival(tmp_path, monkeypatch):
    def install(trigger, fault):
        program = tmp_path / "festival"
        program.write_text(STAND_IN.format(python=sys.executable, trigger=trigger, fault=fault))
        program.chmod(0o755)

    if sys.platform == "win32":
        pytest.skip("needs scripts that run as programs")
    monkeypatch.setenv("PATH", str(tmp_path))
    return install


@pytest.fixture(scope="module")
def running():
    with Festival() as process:
        yield process


def test_a_missing_festival_gets_the_install_command(faulty_festival):
    with pytest.raises(InputError, match=r"needs the Festival program.*apt-get install festival festvox-us-slt-hts"):
        festival_labels(["Hello."])


@pytest.mark.parametrize(
    ("trigger", "fault", "message"),
    [
        ("Ready", "print('SIOD ERROR: unbound variable')", r"cannot load its slt voice.*unbound variable.*apt-get"),
        ("Ready", "sys.exit(1)", "stopped while starting"),
        ("Two", "sys.exit('out of storage')", r"stopped while reading 'Two.' \(out of storage\)"),
    ],
)
def test_a_failing_festival_is_explained(faulty_festival, trigger, fault, message):
    faulty_festival(trigger, fault)
    with pytest.raises(InputError, match=message):
        festival_labels(["One.", "Two."])


def test_a_hanging_festival_is_ended(faulty_festival, monkeypatch):
    faulty_festival("Two", "time.sleep(600)")
    with Festival() as process:
        monkeypatch.setattr(festival, "PATIENCE_SECONDS", 0.05)
        with pytest.raises(InputError, match=r"no answer in 0.05 seconds while reading 'Two.'"):
            list(process.utterances("Two."))
    assert process._process.returncode is not None


def test_a_word_that_festival_cannot_read_costs_only_itself(faulty_festival):
    faulty_festival("odd", "print('SIOD ERROR')")
    with pytest.warns(UserWarning, match="left out 'odd'"):
        assert len(festival_labels(["one odd word"])[0]) == 2


@needs_festival
@given(st.text(st.sampled_from("\"\\()';`,# a\0\n\r\x7fé")))
def test_festival_reads_any_text_as_one_string(running, text):
    reply = running._ask(f'(format t "<%s>\\n" {scheme_string(text)})\n', doing="a test")
    assert reply == ["<" + re.sub("[\0\n\r\x7fé]", " ", text) + ">"]


@needs_festival
def test_text_that_looks_like_code_is_said(running):
    (contexts,) = running.utterances('go")) (quit) (list (list "\\')
    assert "k w ih t" in " ".join(read_labels(contexts).phones)


@needs_festival
def test_too_many_phones_are_said_in_parts(running):
    parts = [read_labels(contexts).phones for contexts in running.utterances("seven " * 81)]
    assert [part.count("v") for part in parts] == [40, 41]


@needs_festival
def test_the_labels_are_those_of_the_corpus(data):
    """Leaves out the neighbouring phones, since the corpus has pauses only where the speaker made them."""
    prompts = [line.split("\t") for line in (data / "arctic-slt/prompts.txt").read_text().splitlines()[:30]]

    def spoken(contexts):
        return [context.partition("@")[2] for context in contexts if "-pau+" not in context]

    agreeing = 0
    for (name, _), contexts in zip(prompts, festival_labels(text for _, text in prompts), strict=True):
        agreeing += spoken(contexts) == spoken(read_labels(data / f"arctic-slt/lab/{name}.lab").contexts)
    assert agreeing >= 26
