"""Finding, numbering and writing words with torch operators, against Python and the readers of records."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import toy
from tests.support.examples import examples
from tests.support.texts import PROSE, ROWS, answer_of
from torchhmm import Tagger
from torchhmm.ops.transfer import send_bytes
from torchhmm.tagging.files import job as file_tagging
from torchhmm.text.gpu import conllu, pretokenized, word_table
from torchhmm.text.gpu.text import Spans, is_plain_utf8, lines_of
from torchhmm.text.numbering import WordNumbers

CPU = torch.device("cpu")
EDGE_BYTES = b"\0a\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc1\xc2\xdf\xe0\xe1\xed\xef\xf0\xf1\xf4\xf5\xff"
WORDS = st.tuples(st.sampled_from(["", "1234567", "12345678", "123456781234567"]), st.text("aé", max_size=2)).map(
    "".join
)


def contents(spans):
    return [bytes(spans.data[start:end].tolist()) for start, end in zip(spans.starts, spans.ends, strict=True)]


@examples(500)
@given(st.lists(st.sampled_from(EDGE_BYTES), max_size=4).map(bytes), st.text(max_size=2))
def test_utf8_is_checked_as_python_checks_it(stray, text):
    data = text.encode() + stray
    is_valid = data.decode("utf-8", "ignore").encode() == data and 0 not in data
    assert bool(is_plain_utf8(send_bytes(data, CPU))) == is_valid


@given(st.text("a\r\n", min_size=1, max_size=8))
def test_lines_end_as_pythons_do(text):
    assert contents(lines_of(send_bytes(text.encode(), CPU))) == text.encode().splitlines()


@pytest.mark.parametrize("hash_bits", [0, 1, 64])
@given(batches=st.lists(st.lists(WORDS, min_size=1, max_size=12), max_size=4))
def test_words_get_one_number_each_even_when_their_hashes_collide(hash_bits, batches):
    hashes = word_table._Pieces.hashes
    with pytest.MonkeyPatch.context() as patch:
        if hash_bits < 64:
            patch.setattr(word_table._Pieces, "hashes", lambda *given: hashes(*given) % (1 << hash_bits))
        number = word_table.DeviceWordNumbers(CPU)
        vocabulary = []
        for index, words in enumerate(batches):
            # By turns as bytes, and as a few strings that the host numbers alone.
            numbers, new = number([words] if index % 3 == 1 else Spans.of(words, CPU), np.array([len(words)]))
            vocabulary += new
            assert [vocabulary[place] for place in numbers] == words
    assert len(vocabulary) == len({word for words in batches for word in words})


@pytest.mark.parametrize("odd_word", ["plain", "", "a\0b", "\udc80"])
def test_lists_of_any_strings_are_numbered(monkeypatch, odd_word):
    monkeypatch.setattr(word_table, "_MIN_WORDS", 1)
    sentences = [["a", odd_word], [], [odd_word, "é", "a"]]
    numbers, new = word_table.DeviceWordNumbers(CPU)(sentences, np.array([2, 0, 3]))
    assert [new[place] for place in numbers] == ["a", odd_word, odd_word, "é", "a"]


def test_the_host_sees_only_words_that_it_has_not_met(monkeypatch):
    seen = []
    number_on_host = WordNumbers.__call__
    monkeypatch.setattr(WordNumbers, "__call__", lambda *given: seen.append(given[1][0]) or number_on_host(*given))
    number = word_table.DeviceWordNumbers(CPU)
    for text in (b"a b a b", b"b a", b"a c c"):
        words, lengths = pretokenized.read(send_bytes(text, CPU))
        number(words, lengths.numpy())
    assert list(map(sorted, seen)) == [["a", "b"], ["c"]]


def test_lines_are_written_with_their_empty_ones():
    words, lengths = pretokenized.read(send_bytes("\n a\té \r\n\rb".encode(), CPU))
    written = pretokenized.write(words, lengths, ["X", "Y Z"], torch.tensor([0, 1, 0]))
    assert bytes(written.tolist()).decode() == "\na/X é/Y\u00a0Z\n\nb/X\n"


def test_conllu_keeps_every_other_byte():
    def treebank(first, second):
        rows = ["1-2\tab\t_\t_", f"1\ta\t_\t{first}", "1.1\tx\t_\t_", f"2\tb\t_\t{second}"]
        return ("# a\tb\r\n" + "".join(row + "\t_" * 6 + "\r\n" for row in rows)).encode()

    words, lengths, cells = conllu.read(send_bytes(treebank("_", "OLD"), CPU), 3)
    assert (contents(words), lengths.tolist()) == ([b"a", b"b"], [2])
    assert bytes(conllu.rewrite(cells, ["X", "LONG"], torch.tensor([1, 0])).tolist()) == treebank("LONG", "X")


@pytest.fixture(scope="module")
def answers(gpu):
    sentences = [[(word, tag.replace("OU", "ö ")) for word, tag in pairs] for pairs in toy.SENTENCES]
    taggers = [Tagger.fit(sentences).to(gpu), Tagger.fit(sentences)]

    def both(format, data):
        return (answer_of(tagger, "torch", format, data) for tagger in taggers)

    return both


@pytest.mark.parametrize("format", ["text", "pretokenized"])
@given(pieces=PROSE, stray=st.sampled_from([b""] * 8 + [b"\0", b"\xff"]))
def test_plain_text_comes_out_as_from_records(answers, format, pieces, stray):
    on_device, from_records = answers(format, "".join(pieces).encode() + stray)
    assert on_device == from_records


@examples(300)
@given(rows=st.lists(ROWS, min_size=1, max_size=3), cut=st.booleans())
def test_conllu_comes_out_as_from_records(answers, rows, cut):
    on_device, from_records = answers("conllu", "".join(rows)[: -cut or None].encode())
    assert on_device == from_records


def test_one_loose_sentence_leaves_the_rest_of_a_block_on_the_device(answers, monkeypatch):
    monkeypatch.setattr(file_tagging, "_MAX_RECORDS_BYTES", 100)
    sizes = []
    from_records = file_tagging.TaggingJob._answer_records
    monkeypatch.setattr(
        file_tagging.TaggingJob,
        "_answer_records",
        lambda *given: sizes.append(len(given[2].data)) or from_records(*given),
    )
    strict = b"1\tdog" + b"\t_" * 8 + b"\n\n"
    both = answers("conllu", strict * 40 + strict.replace(b"dog", b" dog") + strict * 9)
    on_device = next(both)
    assert 0 < sum(sizes) <= 100
    assert on_device == next(both)
