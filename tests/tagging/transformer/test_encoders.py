"""Loading an encoder, splitting words into its pieces, and running it over them."""

import json
import shutil

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

from tests.tagging.transformer.tiny import POSITIONS, fit, import_transformers, save_encoder
from torchhmm import InputError
from torchhmm.tagging.transformer.encoders import load_pretrained
from torchhmm.tagging.transformer.network import Network
from torchhmm.tagging.transformer.pieces import NO_PIECE, letter_case

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(encoder, tmp_path):
    return shutil.copytree(encoder, tmp_path / "encoder")


def change_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def pieces_of(encoder, word):
    (row,) = load_pretrained(str(encoder)).splitter.split([word]).pieces
    tokenizer = import_transformers().AutoTokenizer.from_pretrained(encoder)
    return tokenizer.convert_ids_to_tokens(row[row != NO_PIECE].tolist())


def scores_of(network, splitter, sentences):
    words = splitter.split([word for sentence in sentences for word in sentence])
    return network(words, [], torch.tensor(list(map(len, sentences))))


def test_letter_cases_are_told_apart():
    groups = [["12", "中", ""], ["dog", "x2"], ["Dog", "'Élan"], ["I", "A."], ["USA", "U.S."], ["iPod", "McCoy"]]
    cases = [set(map(letter_case, group)) for group in groups]
    assert list(map(len, cases)) == [1] * 6
    assert len(set.union(*cases)) == 6


def test_odd_words_have_pieces(encoder):
    assert pieces_of(encoder, "\u200b") == pieces_of(encoder, "") == pieces_of(encoder, "\ud800") == ["[UNK]"]
    assert pieces_of(encoder, "[SEP]") == ["[", "s", "##e", "##p", "]"]
    assert "".join(pieces_of(encoder, "zbcdefgh" + "x" * 30 + "12345678")).replace("#", "") == "zbcdefgh12345678"


@pytest.mark.parametrize("model_type", ["bert", "roberta"])
def test_scores_are_those_of_the_encoder_as_transformers_runs_it(tmp_path, model_type):
    save_encoder(tmp_path, model_type)
    encoder, _, splitter = load_pretrained(str(tmp_path))
    network = Network(encoder, splitter, [], 3, 0.1).eval()
    tokenizer = import_transformers().AutoTokenizer.from_pretrained(tmp_path, add_prefix_space=True)
    # There are enough for several groups of windows.
    sentences = [["a", "wolf"], ["The", "dog", "ate", "it"], ["Stop"]] * 30

    expected = []
    for words in sentences[:3]:
        encoding = tokenizer(words, is_split_into_words=True, return_tensors="pt")
        (states,) = encoder(**encoding).last_hidden_state
        expected += [states[slice(*encoding.word_to_tokens(index))].mean(0) for index in range(len(words))]
    assert_close(scores_of(network, splitter, sentences), network.output(torch.stack(expected)).repeat(30, 1))


def test_a_long_sentence_is_read_in_windows_that_overlap(encoder):
    bert, _, splitter = load_pretrained(str(encoder))
    network = Network(bert, splitter, [], 3, 0.1).eval()
    words = list("abcdefghijklmnopqrstuvwxyz0123456")
    first, second, third = scores_of(network, splitter, [words[:20], words[10:30], words[20:]]).split([20, 20, 13])
    assert_close(scores_of(network, splitter, [words]), torch.cat([first[:15], second[5:15], third[5:]]))


@pytest.mark.parametrize(
    ("model_type", "changes"),
    [("roberta", {}), ("distilbert", {"hidden_dim": 8}), ("electra", {"embedding_size": 8}), ("modernbert", {})],
)
def test_other_architectures_train_and_fill_their_windows(tmp_path, model_type, changes):
    tagger = fit(save_encoder(tmp_path, model_type, **changes))
    assert len(tagger.tag([["a"] * 3 * POSITIONS])[0]) == 3 * POSITIONS


def test_a_models_own_code_is_not_run(folder, tmp_path):
    marker = tmp_path / "imported"
    (folder / "custom.py").write_text(f"open({str(marker)!r}, 'w').close()\n")
    classes = {"AutoConfig": "custom.Config", "AutoModel": "custom.Model"}
    change_json(folder / "config.json", auto_map=classes)
    change_json(folder / "tokenizer_config.json", auto_map={"AutoTokenizer": ["custom.Tokenizer", None]})
    assert type(load_pretrained(str(folder)).encoder).__name__ == "BertModel"
    change_json(folder / "config.json", model_type="custom")
    with pytest.raises(InputError, match="own code is never run"):
        load_pretrained(str(folder))
    assert not marker.exists()


@pytest.mark.parametrize("name", ["attn_implementation", "_attn_implementation", "_attn_implementation_internal"])
def test_a_config_cannot_choose_a_kernel(folder, name):
    change_json(folder / "config.json", **{name: "no such kernel"})
    assert load_pretrained(str(folder)).encoder.config._attn_implementation == "sdpa"


def test_weights_may_come_in_shards(folder):
    whole = load_pretrained(str(folder))
    (folder / "model.safetensors").unlink()
    whole.encoder.save_pretrained(folder, max_shard_size="5KB")
    assert len(list(folder.glob("*.safetensors"))) > 1
    assert_close(load_pretrained(str(folder)).encoder.state_dict(), whole.encoder.state_dict())


@pytest.mark.parametrize("has_index", [False, True])
def test_pickled_weights_are_refused(folder, has_index):
    weights = safetensors.torch.load_file(folder / "model.safetensors")
    torch.save(weights, folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    if has_index:
        index = {"metadata": {}, "weight_map": dict.fromkeys(weights, "pytorch_model.bin")}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index))
    with pytest.raises(InputError, match="safetensors"):
        load_pretrained(str(folder))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "config.json").unlink(), "no config.json"),
        (lambda folder: (folder / "config.json").write_text("{"), "not a valid JSON"),
        (lambda folder: (folder / "tokenizer.json").unlink(), "no tokenizer"),
        (lambda folder: change_json(folder / "config.json", num_hidden_layers=2), "weights lack encoder.layer.1"),
        (lambda folder: change_json(folder / "config.json", is_encoder_decoder=True), "has a decoder"),
        (lambda folder: (folder / "adapter_config.json").write_text("{}"), "has an adapter"),
        (lambda folder: change_json(folder / "config.json", quantization_config={}), "quantized"),
        (lambda folder: save_encoder(folder, vocab_size=9), "pieces that its encoder lacks"),
        (lambda folder: save_encoder(folder, max_position_embeddings=4), "too few positions"),
    ],
)
def test_an_encoder_that_cannot_be_used_gets_one_line(folder, spoil, message):
    spoil(folder)
    with pytest.raises(InputError, match=f"encoder: .*{message}") as caught:
        fit(folder)
    assert "\n" not in str(caught.value)
