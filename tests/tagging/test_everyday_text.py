"""The bundled taggers on text that is unlike a treebank's."""

from pathlib import Path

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


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(("text", "is_warned"), [("他们在北京工作。\n", True), ("Beijing (北京) is big.\n", False)])
def test_text_without_spaces_gets_a_warning(shell, text, is_warned):
    Path("in.txt").write_text(text, "utf-8")
    status, _, message = shell("tag in.txt")
    assert (status, "torchhmm: warning: in.txt: raw text is split as English is" in message) == (0, is_warned)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_conllu_from_raw_text_has_composed_letters(shell, backend):
    Path("in.txt").write_text("The cafe\u0301 closed.\n", "utf-8")
    _, written, _ = shell(f"tag in.txt --output-format conllu --backend {backend}")
    assert "# text = The caf\xe9 closed.\n" in written
    assert "2\tcaf\xe9\t_\tNOUN\t_\t_\t_\t_\t_\tTokenRange=4:9\n" in written
