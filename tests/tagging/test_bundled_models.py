import re

import pytest

import torchhmm
from torchhmm.storage.model_file import locate


@pytest.mark.parametrize(
    ("name", "tags"), [("en-upos", "PRON AUX PART VERB DET NOUN PUNCT"), ("en-xpos", "PRP MD RB VB DT NN .")]
)
def test_they_tag_real_text(name, tags):
    text = "They can't book that flight."
    (tokens,) = torchhmm.load(name).tag_text(text)
    assert [token.tag for token in tokens] == tags.split()
    assert all(text[token.start : token.end] == token.word and 0.5 < token.confidence <= 1 for token in tokens)


@pytest.mark.parametrize("name", ["en-upos", "en-xpos"])
def test_they_are_small_credited_and_free_of_contact_details(name):
    tagger = torchhmm.load(name)
    assert locate(name).stat().st_size < 5_000_000
    assert "CC BY-SA 4.0" in tagger.info()["training"]["credit"]
    contact = re.compile(r"\w@\w|@\w+\.\w|https?:/|www\.\w|\w\.(com|org|net)\b|\d{3}[-.]\d{4}|\d{7}", re.IGNORECASE)
    assert list(filter(contact.search, tagger._model.counts.words)) == []
