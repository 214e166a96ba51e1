"""The kernels that read and write bytes, against the readers of records."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import toy
from tests.support.examples import examples
from tests.support.texts import PROSE, ROWS, answer_of
from torchhmm import Tagger, load

pytest.importorskip("numba")


@pytest.fixture(scope="module")
def answers():
    small = Tagger.fit([[(word, tag.replace("OU", "ö ")) for word, tag in pairs] for pairs in toy.SENTENCES])

    def both(format, data, tagger=small):
        return (answer_of(tagger, backend, format, data) for backend in ("fused", "torch"))

    return both


@pytest.mark.parametrize("format", ["text", "pretokenized"])
@examples(300)
@given(pieces=PROSE)
def test_plain_text(answers, format, pieces):
    fused, plain = answers(format, "".join(pieces).encode())
    assert fused == plain


@examples(300)
@given(rows=st.lists(ROWS, min_size=1, max_size=3), cut=st.booleans())
def test_conllu(answers, rows, cut):
    fused, plain = answers("conllu", "".join(rows)[: -cut or None].encode())
    assert fused == plain


def test_web_text(answers, data):
    treebank = (data / "ewt" / "en_ewt-ud-dev.conllu").read_bytes()
    text = b" ".join(line[9:] for line in treebank.splitlines(keepends=True) if line.startswith(b"# text = "))
    for format, content in [("conllu", treebank), ("text", text), ("text", text.replace(b"\n", b""))]:
        fused, plain = answers(format, content, load("en-upos"))
        assert fused == plain
        assert fused.tally.counts["words"] > 20_000
