"""Damaged files of every kind are read, or refused by name. `--hypothesis-profile thorough` searches further."""

import gzip
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhmm
from tests.support import marked
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.experiments.config import Config
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.recordings.questions import answer_questions, read_questions
from torchhmm.storage.toml_table import Table
from torchhmm.tagging.neural.vectors import read_vectors
from torchhmm.text.tag_maps import resolve_tag_map

ROOT = Path(__file__).parent.parent
NOISE = [*(bytes([byte]) for byte in b"\0\t\n\r ,;:\"'()[]{}|\\/#%=*-.019e\xff"), b"->", b"nan", b"1e999", b"9" * 5000]
NOISE += [character.encode() for character in "\ufeff\u2028\u00a0\u064e²٣"]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from([0, 1, 3, 20]), st.sampled_from([b"", *NOISE])), max_size=3
)


def parse_with(path):
    parser = torchhmm.Parser(torchhmm.Grammar.from_file(path, normalize=True))
    parser.parse([["a", "b"], []], backend="torch")


def learn_from_lexicon(path):
    torchhmm.Diacritizer.fit(lexicon=path, preset="paper").restore(["کتاب"], backend="torch")


READERS = {
    "grammar": ("%start S\nS -> A 'b' [0.5] | S S [0.25] \\\n | [0.25] # c\nA -> \"a\" [1e0] | S [1]\n", parse_with),
    "trees": (
        "( (S (NP-1 (-NONE- *) (N a))\n (V b)))\n# c\n(S (N -LRB-))",
        lambda path: torchhmm.read_trees(path, tagged=True),
    ),
    "columns": ("id\tword\ttag\n1\ta\tX\n2\tb\tY\n\n1\tc\tX\n", torchhmm.read_tagged),
    "json": ('{"tokens": ["a"], "tags": [1], "n": {"m": [1.5]}}\n' * 2, torchhmm.read_tagged),
    "gzip": (gzip.compress("a/X b/Y\n".encode("utf-16") * 3, mtime=0), torchhmm.read_tagged),
    "lexicon": ("\n".join(map("\t".join, marked.AMBIGUOUS + marked.LEXICON[:3])), learn_from_lexicon),
    "script": ((ROOT / "torchhmm/diacritics/writing/scripts/arabic.toml").read_bytes(), resolve_script),
    "labels": ("0 50000 pau\n50000 900000 x^pau-a+b=c@1_2\n900000 2000000 b\n", lambda path: read_labels(path, None)),
    "questions": (
        'QS "a" {*-a+*,?^b*}\nQS "b" {b}\n',
        lambda path: answer_questions(read_questions(path, None), ["x^b-a+c"]),
    ),
    "vectors": ("2 2\na 0.5 1\nb -1 2e0\n", lambda path: read_vectors(path, ["a"], None)),
    "tag map": ("NN\tNOUN\nVB\tVERB\n", resolve_tag_map),
    "config": ((ROOT / "configs/alpha-grid.toml").read_bytes(), lambda path: Config.of(Table.read(path, None, None))),
    "model": ((ROOT / "tests/fixtures/tagger-v1.safetensors").read_bytes(), torchhmm.load),
}


@pytest.mark.parametrize("kind", READERS)
@given(edits=EDITS)
@pytest.mark.filterwarnings("ignore:.*not UTF-8, so read as")
@pytest.mark.filterwarnings("ignore:.*give times in")
def test_damage_is_read_or_refused(tmp_path_factory, kind, edits):
    content, read = READERS[kind]
    path = tmp_path_factory.getbasetemp() / "damaged"
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for place, size, noise in edits:
        start = place % (len(data) + 1)
        # A model's header states its own length, so that has to stay.
        data[start : start + (len(noise) if kind == "model" else size)] = noise
    path.write_bytes(data)
    try:
        read(str(path))
    except torchhmm.InputError:
        if not edits:
            raise
