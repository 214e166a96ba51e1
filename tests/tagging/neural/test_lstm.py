"""The network against torch's own modules, and the reader of pretrained vectors."""

import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import torchhmm
from tests.support import toy
from torchhmm import InputError, Tagger
from torchhmm.tagging.neural import vectors as vectors_module
from torchhmm.tagging.neural.alphabet import PADDING, Alphabet
from torchhmm.tagging.neural.network import Network
from torchhmm.tagging.neural.vectors import read_vectors
from torchhmm.tagging.options import LstmOptions

ALPHABET = Alphabet(["the", "dog"], list("thedog"), [], [])


@pytest.fixture
def network():
    torch.manual_seed(0)
    return Network(LstmOptions(word_size=3, character_size=4, hidden_size=5, layers=2), ALPHABET, 6, 0).eval()


def test_the_lstms_are_a_packed_bidirectional_one(network):
    peer = torch.nn.LSTM(7, 5, 2, batch_first=True, bidirectional=True)
    peer.load_state_dict(
        {
            f"{name[:-1]}{layer}{suffix}": tensor
            for layers, suffix in ((network.rightward, ""), (network.leftward, "_reverse"))
            for layer, lstm in enumerate(layers)
            for name, tensor in lstm.state_dict().items()
        }
    )
    embedded = torch.randn(4, 6, 7)
    lengths = torch.tensor([3, 6, 1, 5])
    packed = pack_padded_sequence(embedded, lengths, batch_first=True, enforce_sorted=False)
    expected = network.output(pad_packed_sequence(peer(packed)[0], batch_first=True)[0])
    live = torch.arange(6) < lengths[:, None]
    torch.testing.assert_close(network(embedded, lengths)[live], expected[live])


def test_the_character_filters_are_a_convolution_with_max_pooling(network):
    spelt = ALPHABET.spell(["dog", "", "the-hedgehog", "t" * 10 + "x" * 50 + "g" * 10])
    filters = network.convolution.weight.unflatten(1, (5, -1)).transpose(1, 2)
    for characters, spelling in zip(spelt.characters, network.spelling(spelt), strict=True):
        padded = torch.tensor([PADDING] * 2 + characters[characters != PADDING].tolist() + [PADDING] * 2)
        responses = torch.conv1d(network.character_embeddings(padded).T, filters, network.convolution.bias)
        torch.testing.assert_close(spelling, responses.amax(1).tanh())
    assert torch.equal(spelt.characters[3], ALPHABET.spell(["t" * 10 + "g" * 10]).characters[0])


GLOVE = "the 1 -1\n. . . 1.0 1e0\n2 -1 -1\ncafé -1 1\nthe 9 9\n"


@pytest.mark.parametrize(
    "content",
    [
        GLOVE.encode(),
        ("5 2\n" + GLOVE.replace("\n", " \n")).encode(),
        ("\n" + GLOVE.replace("\n", "\r\n\r\n")).encode("utf-16"),
        GLOVE.replace(" ", "\t").replace("é", "e\u0301").rstrip().encode("utf-8-sig"),
    ],
    ids=["glove", "word2vec", "utf-16 and crlf", "tabs and nfd"],
)
def test_vectors_as_they_are_saved(tmp_path, content):
    (tmp_path / "vectors").write_bytes(content)
    words, table = read_vectors(tmp_path / "vectors", [])
    assert words == ["the", ". . .", "2", "café"]
    assert (2 * table).tolist() == [[1, -1], [1, 1], [-1, -1], [-1, 1]]


def test_late_words_are_kept_only_if_training_has_them(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors_module, "FIRST_WORDS_KEPT", 1)
    (tmp_path / "vectors").write_text(GLOVE, "utf-8")
    assert read_vectors(tmp_path / "vectors", ["Café"]).words == ["the", "café"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no vectors"),
        ("a\nb\n", ":1: expected a word and 1 to"),
        ("a 1 2\nb 1\n", ":2: expected a word and 2 numbers, found 1"),
        ("a 1 2\nb 0.1 2 3\n", ":2: expected a word and 2 numbers, found 3"),
        ("a 1 2\n\nb 1 nan\n", ":3: the vector of 'b'"),
        ("a 1,5 2\n", ":1: the vector of 'a'"),
        ("3 2\na 1 2\nb 1 2\n", ":1: the header promises 3 words, but 2 follow"),
    ],
)
def test_bad_vectors_are_refused_with_their_line(tmp_path, content, message):
    (tmp_path / "vectors").write_text(content)
    with pytest.raises(InputError, match=message):
        read_vectors(tmp_path / "vectors", [])


@pytest.mark.slow
def test_vectors_tag_words_that_training_never_saw(tmp_path):
    # Nothing in the spelling of these words tells their tags apart.
    tags = {f"w{number}": "AB"[number.bit_count() % 2] for number in range(260)}
    (tmp_path / "vectors").write_text(
        "".join(f"{word} {int(tag == 'A')} {int(tag == 'B')}\n" for word, tag in tags.items())
    )
    corpus = [[pair] for pair in tags.items()]
    options = toy.KINDS["bilstm"] | {"kind": "bilstm", "dropout": 0.1}
    Tagger.fit(corpus[:200], vectors=tmp_path / "vectors", **options).save(tmp_path / "model")
    (tmp_path / "vectors").unlink()
    upper = [[(word.upper(), tag)] for ((word, tag),) in corpus[200:]]
    assert torchhmm.load(tmp_path / "model").evaluate(corpus[200:] + upper).accuracy == 100
    assert Tagger.fit(corpus[:200], **options).evaluate(corpus[200:]).accuracy < 80
