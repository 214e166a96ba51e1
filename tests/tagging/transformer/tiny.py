"""Tiny encoders with random weights, and their tokenizers."""

import string

import pytest
import torch

from tests.support import toy
from torchhmm import Tagger

POSITIONS = 24


def import_transformers():
    return pytest.importorskip("transformers", reason="needs the transformers extra")


def word_piece_tokenizer():
    """Uncased. It has the toy corpus's words whole, and spells out any other."""
    words = sorted({word.lower() for sentence in toy.SENTENCES for word, _ in sentence})
    characters = string.ascii_lowercase + string.digits + "[]"
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words, *characters, *(f"##{one}" for one in characters)]
    vocabulary = {piece: number for number, piece in enumerate(dict.fromkeys(pieces))}
    return import_transformers().BertTokenizer(vocab=vocabulary)


def byte_tokenizer():
    """As RoBERTa's, in which "Ġ" is a space."""
    pieces = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", "Ġ", "Ġa", *string.ascii_letters, *string.digits, ".", "!"]
    vocabulary = {piece: number for number, piece in enumerate(pieces)}
    return import_transformers().RobertaTokenizer(vocab=vocabulary, merges=[("Ġ", "a")])


def save_encoder(folder, model_type="bert", width=16, **changes):
    transformers = import_transformers()
    tokenizer = byte_tokenizer() if model_type == "roberta" else word_piece_tokenizer()
    settings = {
        "vocab_size": len(tokenizer),
        "pad_token_id": tokenizer.pad_token_id,
        "hidden_size": width,
        "intermediate_size": width,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "max_position_embeddings": POSITIONS,
    }
    config = transformers.AutoConfig.for_model(model_type, **settings | changes)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        transformers.AutoModel.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def fit(encoder, sentences=toy.SENTENCES, **changes):
    return Tagger.fit(sentences, kind="transformer", encoder=encoder, **{"epochs": 1, "learning_rate": 0.01} | changes)
