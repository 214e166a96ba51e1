import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm.speech.text import sentences
from torchhmm.speech.text.cleaning import speakable
from torchhmm.speech.text.sentences import CLAUSE_PAUSE, MAX_CHARACTERS, PARAGRAPH_PAUSE, SENTENCE_PAUSE, sentences_of
from torchhmm.storage.text import split_lines


def cut(text):
    return list(sentences_of(split_lines(text), "text"))


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("“Don’t,” she said—twice…", '"Don\'t," she said, twice...'),
        ("naïve cafe\u0301 Straße Øre ﬁne ｗｉｄｅ", "naive cafe Strasse Ore fine wide"),
        ("£3.50, €1, £2.00 or ¥5 million", "3 pounds and 50 pence, 1 euro, 2 pounds or 5 million yen"),
        ("3½ cups, 2⅓ and 10²", "3 and a half cups, 2 1/3 and 10 squared"),
        ("−3°C in 1990–1995, room ٤٢", "-3 degrees Celsius in 1990 to 1995, room 42"),
        ("## **Salt** & _pepper_ [new], #1", "Salt and pepper (new), number 1"),
        ("\x1b[1;31mred\x1b[0m", "red"),
        ("2*3 < 7", "2 times 3 less than 7"),
        ("yes,no\0may\u00adbe", "yes, no maybe"),
    ],
)
def test_text_is_made_plain(text, plain):
    cleaned = speakable(text)
    assert (" ".join(cleaned.text.split()), cleaned.left_out) == (plain, "")


@given(st.text(st.characters(exclude_categories=())))
def test_any_text_becomes_short_printable_sentences(text):
    with warnings.catch_warnings(action="ignore"):
        for sentence in cut(text):
            assert 0 < len(sentence.text) <= MAX_CHARACTERS
            assert sentence.text.isascii()
            assert sentence.text.isprintable()


def test_one_warning_names_what_cannot_be_said():
    with pytest.warns(UserWarning, match="text: left out .*: 😀 好$") as caught:
        assert [sentence.text for sentence in cut("Good 😀.\n\nSo 好 good 😀")] == ["Good .", "So good"]
    assert len(caught) == 1


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_sentences_and_paragraphs_get_their_pauses(line_end):
    assert cut("Dr. Lee came. He\nsat.\n \nWhy?".replace("\n", line_end))[1:] == [
        ("He sat.", SENTENCE_PAUSE),
        ("Why?", PARAGRAPH_PAUSE),
    ]


def test_a_long_sentence_is_cut_at_punctuation():
    first, second = cut("we go on " * 20 + "here, " + "we go on " * 20)
    assert first.text.endswith("here,")
    assert second.pause == CLAUSE_PAUSE


@given(st.lists(st.sampled_from(["cat ", "Dog ", "end. ", "so, ", "\n", "\n\n", "on and " * 20, "z" * 300 + " "])))
def test_no_letter_is_lost_or_repeated_between_chunks(pieces):
    text = "".join(pieces)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sentences, "_CHUNK_CHARACTERS", 50)
        said = "".join(sentence.text for sentence in cut(text))
    assert "".join(said.split()) == "".join(text.split())


@pytest.mark.parametrize("line", ["One more sentence.\n", "no end in sight\n"])
def test_the_first_sentence_comes_before_the_text_is_all_read(line):
    lines = iter([line] * 5000)
    next(sentences_of(lines, "text"))
    assert len(list(lines)) > 3000
