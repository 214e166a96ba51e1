"""However a file is stored and cut, the answer is that of the whole clean file."""

import bz2
import gzip
import itertools
import json
import lzma
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import toy
from torchhmm.storage.json_lines import read_json_lines
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.text import corpus, word_cache

SENTENCES = [pairs for pairs in toy.shuffled(40) if pairs]
WORDS = toy.words_of(SENTENCES)
PROSE = 'Mr. Smith said "Stop!" to the dog, which barked at Anna and\n'
PROSE += "then at Boris. It slept.\nA Title\n\n\nÉté ends\nhere.\n"


def conllu(pairs):
    return "# a\n" + "".join(f"{n}\t{word}\t_\t_\t_\t_\t_\t_\t_\t_\n" for n, (word, _) in enumerate(pairs, 1)) + "\n"


FILES = {
    "text": PROSE * 5,
    "pretokenized": "".join(" ".join(words) + "\n" for words in WORDS),
    "conllu": "".join(map(conllu, SENTENCES)),
    "conll": "word,pos\n" + toy.as_columns(SENTENCES).replace(" ", ",").replace("\n\n", "\n,\n"),
    "jsonl": "".join(json.dumps({"tokens": words}) + "\n" for words in WORDS),
    "penn": "# :)\n"
    + "".join("(S\n" + "".join(f"({tag} {word})\n" for word, tag in pairs) + ")\n" for pairs in SENTENCES),
}


@pytest.mark.slow
@pytest.mark.parametrize("format", FILES)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_the_size_of_blocks_changes_nothing(shell, block_bytes, format, ending):
    Path("in").write_bytes(FILES[format].replace("\n", ending).encode())
    for flags in ("", "--output-format conllu --confidence"):
        command = f"tag -m model in in --format {format} --backend fused {flags}"
        block_bytes(1 << 20)
        whole = shell(command)
        assert (whole[0], "VERB" in whole[1]) == (0, True)
        for size in (1, 150):
            block_bytes(size)
            assert shell(command) == whole


def test_sentences_are_numbered_across_blocks_and_files(shell, block_bytes):
    block_bytes(1)
    output = shell("tag -m model train.txt train.txt --output-format conllu")[1]
    assert [line for line in output.splitlines() if "sent_id" in line] == [f"# sent_id = {n}" for n in range(1, 21)]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files_are_read_and_cut_ones_refused(shell, module):
    packed = module.compress(FILES["conllu"].encode("utf-16"))
    Path("in.z").write_bytes(packed)
    assert shell("tag -m model in.z") == shell("tag -m model", FILES["conllu"])
    Path("in.z").write_bytes(packed[:-12])
    status, _, message = shell("tag -m model in.z -o out")
    assert (status, "cut short" in message, Path("out").exists()) == (1, True, False)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), [(gzip, "out.gz"), (bz2, "out.bz2"), (lzma, "out.xz")])
@pytest.mark.parametrize("text", ["", FILES["conllu"]], ids=["empty", "many blocks"])
def test_output_is_compressed_as_its_name_says(shell, block_bytes, module, name, text):
    block_bytes(500)
    assert shell(f"tag -m model -o {name}", text)[0] == 0
    assert Path(name).stat().st_size > 0
    assert module.decompress(Path(name).read_bytes()).decode() == shell("tag -m model", text)[1]
    assert shell(f"tag -m model {name}") == shell("tag -m model", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "bad", "line"),
    [
        ("pretokenized", b"caf\xff noir\n", 0),
        ("text", b"Caf\xff noir.\n", 0),
        ("conllu", b"# b\n1\tbroken\n\n", 1),
        ("jsonl", b'{"tokens": [\n', 0),
        ("penn", b"(S (NOUN open)\n", 0),
    ],
)
def test_a_bad_record_stops_the_run_or_is_passed_through(shell, format, bad, line):
    good = b"(S (NOUN dog))\n" * 9 if format == "penn" else FILES[format].encode()
    Path("good").write_bytes(good)
    Path("in").write_bytes(good + bad + good)
    command = f"tag -m model --format {format} --backend fused"
    place = f"in:{len(good.splitlines()) + 1 + line}: "
    status, _, message = shell(f"{command} in -o out")
    assert (status, place in message, Path("out").exists()) == (1, True, False)
    status, _, message = shell(f"{command} in -o out --keep-going")
    tagged = shell(f"{command} good")[1].encode()
    assert (status, Path("out").read_bytes()) == (0, tagged + bad + tagged)
    assert f"passed 1 bad record through; the first is at {place}" in message


def test_parsing_and_diacritizing_pass_bad_records_too(shell, block_bytes):
    Path("fish.cfg").write_text("S -> 'fish' | S S")
    Path("in.jsonl").write_text('{"text": "fish", "n": 1.0}\n[\n{"text": "ship"}\n')
    block_bytes(1)
    _, output, messages = shell("parse --grammar fish.cfg in.jsonl --keep-going --output-format jsonl")
    first, second, third = output.splitlines()
    assert (first[:25], json.loads(first)["tree"], second) == ('{"text": "fish", "n": 1.0', "(S fish)", "[")
    assert json.loads(third)["problem"] == "no parse"
    assert all(part in messages for part in ("1 bad record", "no parse: 1 sentence; the grammar lacks the word 'ship'"))
    assert shell("diacritize --strip in.jsonl --keep-going")[1] == Path("in.jsonl").read_text()


def test_a_passed_record_leaves_json_lines_valid(shell):
    output = shell("tag -m model --format slash --output-format jsonl --keep-going", "a/X\nb c\nd/X\n")[1]
    assert [json.loads(line).get("record") for line in output.splitlines()] == [None, "b c\n", None]


def test_a_sentence_past_the_limit_is_refused(shell, monkeypatch):
    monkeypatch.setattr(corpus, "MAX_SENTENCE_WORDS", 3)
    for flags in ("", "--pretokenized"):
        assert "<stdin>:3: the sentence" in shell(f"tag -m model {flags}", "Go.\n\nThe old dog barks\n")[2]


@pytest.fixture
def small_device(monkeypatch):
    """Holds 20 words."""
    decode = Hmm.decode

    def cramped(model, batches, decoding):
        if sum(batch.lengths.sum() for batch in batches) > 20:
            raise torch.OutOfMemoryError
        return decode(model, batches, decoding)

    return lambda: monkeypatch.setattr(Hmm, "decode", cramped)


def test_a_batch_that_the_device_cannot_hold_is_halved(shell, small_device):
    command = "tag -m model --pretokenized"
    tagger = torchhmm.load("model")
    printed = shell(command, FILES["pretokenized"])
    tags = tagger.tag(WORDS)
    small_device()
    assert shell(command, FILES["pretokenized"]) == printed
    assert list(tagger.stream(WORDS)) == tags
    assert "<stdin>:2: out of memory" in shell(command, "a\n" + "a " * 21)[2]


def test_long_words_do_not_pile_up_in_the_cache(monkeypatch):
    monkeypatch.setattr(word_cache, "MAX_CHARACTERS", 100)
    cache = word_cache.WordCache([], lambda words, tables: [], 10, fused=False)
    for letter in "abcde":
        cache([[letter * 60]], np.array([1]))
        assert cache.words <= 2


def test_streams_are_lazy_and_agree_with_lists():
    fixtures = Path(__file__).parents[1] / "fixtures"
    tagger, parser, diacritizer = (
        torchhmm.load(fixtures / f"{name}.safetensors")
        for name in ("tagger-v1", "parser-v1-grammar", "diacritizer-v1-paper")
    )
    cases = [
        (tagger.stream, tagger.tag, WORDS),
        (parser.stream, parser.parse, [["people", "fish", "tanks"], ["fish"], []]),
        (diacritizer.stream, diacritizer.restore, ["کتاب", "", "قلم 1"]),
    ]
    for stream, at_once, items in cases:
        assert list(itertools.islice(stream(itertools.cycle(items)), 2 * len(items))) == at_once(items * 2)


def test_json_fields_come_back_as_they_were_written(shell):
    others = '"id":1.10,"big":1e999, "n":' + "9" * 5000 + ',"s":"\\u00e9}"'
    assert (
        shell("tag -m model", f'{{{others},"tokens":["dog"]}}')[1]
        == f'{{{others},"tokens":["dog"], "tags": ["NOUN"]}}\n'
    )
    line = '{"title": "قَلَم", "n": 1.0e1, "body": "\\u0642\\u064eلَم\\nx"}'
    assert shell("diacritize --strip --field body", line)[1] == '{"title": "قَلَم", "n": 1.0e1, "body": "قلم\\nx"}\n'


_KEYS = st.text('ab"},: ', max_size=2)
_VALUES = st.recursive(st.none() | _KEYS, lambda inner: st.lists(inner) | st.dictionaries(_KEYS, inner), max_leaves=4)


@given(st.dictionaries(_KEYS, _VALUES), st.dictionaries(_KEYS, _VALUES), st.sets(_KEYS), st.sampled_from([None, 0]))
def test_splicing_json_is_updating_a_dictionary(fields, changes, dropped, indent):
    ((_, line),) = read_json_lines([json.dumps(fields, indent=indent).replace("\n", " \t")], "file")
    kept = {key: value for key, value in fields.items() if key not in dropped}
    assert json.loads(line.changed(changes, dropped)) == kept | changes
