"""The bundled taggers on text that is unlike a treebank's."""

import pytest

import torchhmm


@pytest.mark.parametrize("recase", [str, str.lower, str.upper, str.title])
def test_letter_case_does_not_change_penn_tags(recase):
    words = recase("They said that the old house was sold last year .").split()
    assert torchhmm.load("en-xpos").tag([words]) == ["PRP VBD IN DT JJ NN VBD VBN JJ NN .".split()]


@pytest.mark.parametrize(("model", "tag"), [("en-upos", "SYM"), ("en-xpos", "NFP")])
def test_emoji_are_symbols(model, tag):
    sentences = [["We", "won", "🎉"], ["🚀", "It", "flies"], ["I", "love", "it", "💜", "!"]]
    first, second, third = torchhmm.load(model).tag(sentences)
    assert [first[2], second[0], third[3]] == [tag] * 3


def test_underscores_around_italics_are_tokens():
    [tokens] = torchhmm.load("en-upos").tag_text("I _never_ said __don't__ use snake_case")
    assert [token.word for token in tokens] == "I _ never _ said __ do n't __ use snake_case".split()
