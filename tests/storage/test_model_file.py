import copy
import json
import pickle
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from tests.support.examples import examples
from torchhmm import InputError
from torchhmm.storage.model_file import read_model, write_model
from torchhmm.tagging.options import PRESETS

FIXTURES = Path(__file__).parent.parent / "fixtures"
SAVED = FIXTURES / "tagger-v1.safetensors"
every_fixture = pytest.mark.parametrize(
    "saved", sorted(FIXTURES.glob("tagger-*.safetensors")), ids=lambda path: path.stem
)
TEXT = toy.words_of(toy.shuffled(30, seed=1))


def skip_unless_it_can_tag(saved):
    if "transformer" in saved.name:
        pytest.importorskip("transformers", reason="needs the transformers extra")


@every_fixture
def test_every_format_version_opens_and_answers_as_when_it_was_saved(saved):
    expected = json.loads(saved.with_suffix(".json").read_text(encoding="utf-8"))
    tagger = torchhmm.load(saved)
    assert tagger.info() == expected["info"]
    skip_unless_it_can_tag(saved)
    (tagged,) = tagger.tag_with_confidence([expected["words"]])
    assert [tag for tag, _ in tagged] == expected["tags"]
    assert [confidence for _, confidence in tagged] == pytest.approx(expected["confidences"], abs=1e-4)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_saved_tagger_is_the_same_tagger(tmp_path, preset):
    tagger = torchhmm.Tagger.fit([*toy.shuffled(100), [("a\nb\0\ud800", "é\n")]], preset=preset, credit="Ünknown")
    tagger.save(tmp_path / "model")
    loaded = torchhmm.load(tmp_path / "model")
    assert loaded.info() == tagger.info()
    assert loaded.tag_with_confidence(TEXT) == tagger.tag_with_confidence(TEXT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a torchhmm model, or a truncated one"),
        (SAVED.read_bytes()[:100], "truncated"),
        (SAVED.read_bytes()[:-1], "truncated"),
        (pickle.dumps({"weights": [1]}), "not a torchhmm model"),
        (safetensors.numpy.save({"weight": np.zeros(2)}), "a safetensors file, but not a torchhmm model"),
        (safetensors.numpy.save({"weight": np.zeros(2)}, {"torchhmm": "[]"}), "damaged"),
        (SAVED.read_bytes()[:-3] + b"\1\2\3", "checksum"),
    ],
    ids=["empty", "cut header", "cut data", "pickle", "foreign", "bad header", "flipped"],
)
def test_a_file_that_is_no_whole_model_is_refused(tmp_path, content, message):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(InputError, match=f"model: .*{message}"):
        torchhmm.load(tmp_path / "model")


@pytest.mark.parametrize("change", [{"format_version": 99}, {"kind": "oracle"}])
def test_a_later_releases_file_asks_for_an_upgrade(tmp_path, change):
    write_model(tmp_path / "model", replace(read_model(SAVED), **change))
    with pytest.raises(InputError, match="upgrade"):
        torchhmm.load(tmp_path / "model")


def test_a_missing_model_lists_the_bundled_ones():
    with pytest.raises(InputError, match="en-upos, en-xpos"):
        torchhmm.load("en_upos")


def spoilt(saved, data):
    file = copy.deepcopy(read_model(saved))
    inner_tables = [value for value in file.metadata.values() if value and isinstance(value, dict)]
    holder = data.draw(st.sampled_from([file.arrays, file.arrays, file.metadata, *inner_tables]))
    key = data.draw(st.sampled_from(sorted(holder)))
    old = holder.pop(key)
    if holder is file.arrays:
        poked = old.copy() if old.size else np.zeros(1, old.dtype)
        poked.flat[data.draw(st.sampled_from([0, 7, -1])) % poked.size] = np.array(
            data.draw(st.sampled_from([-1, 0, 3, 10**4]))
        ).astype(old.dtype)
        values = [old[:0], old[1:], old[:-1], old[::-1], old[None], old.astype(np.float32), old * 2, poked]
    else:
        values = [None, -1, 0, 1, 10**9, "x", [], ["x"], {}, {"x": 1}, False]
    if (choice := data.draw(st.integers(0, len(values)))) < len(values):
        holder[key] = values[choice]
    return file


@every_fixture
@examples(150)
@given(data=st.data())
def test_an_inconsistent_file_is_refused_or_harmless(tmp_path_factory, saved, data):
    skip_unless_it_can_tag(saved)
    file = spoilt(saved, data)
    path = tmp_path_factory.getbasetemp() / "inconsistent"
    write_model(path, file)
    try:
        tagger = torchhmm.load(path)
    except InputError:
        return
    text = [[(word, *["NOUN"] * tagger.inputs) if tagger.inputs else word for word in words] for words in TEXT[:4]]
    assert tagger.tag(text) == tagger.tag(text, backend="torch")


every_parser = pytest.mark.parametrize(
    "saved", sorted(FIXTURES.glob("parser-*.safetensors")), ids=lambda path: path.stem
)


@every_parser
def test_every_saved_parser_opens_and_answers_as_when_it_was_saved(saved):
    expected = json.loads(saved.with_suffix(".json").read_text(encoding="utf-8"))
    parser = torchhmm.load(saved)
    (parse,) = parser.parse([expected["words"]])
    assert (parser.info(), str(parse.tree)) == (expected["info"], expected["tree"])
    assert parse.log_prob == pytest.approx(expected["log_prob"], abs=1e-3)


@every_parser
@examples(100)
@given(data=st.data())
def test_an_inconsistent_parser_is_refused_or_harmless(tmp_path_factory, saved, data):
    path = tmp_path_factory.getbasetemp() / "inconsistent"
    write_model(path, spoilt(saved, data))
    try:
        parser = torchhmm.load(path)
    except InputError:
        return
    words = ["people", "fish", "tanks"]
    (parse,) = parser.parse([words])
    assert parse.tree is None or parse.tree.words() == words


every_voice = pytest.mark.parametrize("saved", sorted(FIXTURES.glob("voice-*.safetensors")), ids=lambda path: path.stem)


@every_voice
def test_the_saved_voice_opens_and_speaks_as_when_it_was_saved(saved):
    expected = json.loads(saved.with_suffix(".json").read_text(encoding="utf-8"))
    voice = torchhmm.load(saved)
    speech = voice.generate(expected["phones"])
    assert (voice.info(), speech.durations.tolist()) == (expected["info"], expected["durations"])
    assert [*speech.mel_cepstra[30].tolist(), speech.f0[30]] == pytest.approx(expected["frame"], abs=1e-3)


@every_voice
@examples(100)
@given(data=st.data())
def test_an_inconsistent_voice_is_refused_or_harmless(tmp_path_factory, saved, data):
    path = tmp_path_factory.getbasetemp() / "inconsistent"
    write_model(path, spoilt(saved, data))
    with suppress(InputError):
        assert torchhmm.load(path).generate(["a"], seconds=0.05).mel_cepstra.shape == (10, 25)


every_diacritizer = pytest.mark.parametrize(
    "saved", sorted(FIXTURES.glob("diacritizer-*.safetensors")), ids=lambda path: path.stem
)


@every_diacritizer
def test_every_saved_diacritizer_opens_and_answers_as_when_it_was_saved(saved):
    expected = json.loads(saved.with_suffix(".json").read_text(encoding="utf-8"))
    model = torchhmm.load(saved)
    assert model.info() == expected["info"]
    assert [list(decision[:2]) for decision in model.explain([expected["line"]])[0]] == expected["decisions"]


@every_diacritizer
@examples(100)
@given(data=st.data())
def test_an_inconsistent_diacritizer_is_refused_or_harmless(tmp_path_factory, saved, data):
    path = tmp_path_factory.getbasetemp() / "inconsistent"
    write_model(path, spoilt(saved, data))
    line = json.loads(saved.with_suffix(".json").read_text(encoding="utf-8"))["line"]
    with suppress(InputError):
        model = torchhmm.load(path)
        assert model.strip(model.restore([line])) == model.strip([line])
