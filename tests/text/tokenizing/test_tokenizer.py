import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm import tokenize


def spaced(text):
    return " | ".join(" ".join(token.word for token in sentence) for sentence in tokenize(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("They can't book that flight.", "They ca n't book that flight ."),
        ("I cannot; you shouldn’t’ve. Gonna go?", "I can not ; you should n’t ’ve . | Gon na go ?"),
        ("The dogs' owner's well-known e-mail", "The dogs ' owner 's well - known e-mail"),
        ("It costs $1,200.50 (5%) at 10:30pm on 9/11.", "It costs $ 1,200.50 ( 5 % ) at 10:30 pm on 9/11 ."),
        ("See http://example.org/a?b=1, or ann@example.org.", "See http://example.org/a?b=1 , or ann@example.org ."),
        ("Dr. J. Lee left the U.S. on Jan. 5. He's back.", "Dr. J. Lee left the U.S. on Jan. 5 . | He 's back ."),
        ("She lives in the U.S. The rest do not.", "She lives in the U.S . | The rest do not ."),
        ('"Stop!" she said. "Why?" Nobody knew...', '" Stop ! " she said . | " Why ? " | Nobody knew ...'),
        ("Great!!! :) Loved it 👍🏽👨‍👩‍👧", "Great !!! :) | Loved it 👍🏽 👨‍👩‍👧"),
        ("cafe\u0301 हिन्दी", "cafe\u0301 हिन्दी"),
        ("A heading\nBody text\n\nnext part", "A heading | Body text | next part"),
        (
            "This line is long enough to have been wrapped before\nAnna came.",
            "This line is long enough to have been wrapped before Anna came .",
        ),
        ("We met the\r\nQueen.", "We met the Queen ."),
    ],
)
def test_conventions(text, expected):
    assert spaced(text) == expected


@given(st.text() | st.text("an'’t.s-1,@/:) \n\r\"U"))
def test_offsets_are_exact_and_only_spacing_is_dropped(text):
    tokens = [token for sentence in tokenize(text) for token in sentence]
    assert all(word and text[start:end] == word for word, start, end in tokens)
    visible = "".join(text.split()).replace("\u200b", "").replace("\ufeff", "")
    assert "".join(token.word for token in tokens).replace("\u200b", "").replace("\ufeff", "") == visible


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["a", "a.", "1", "1,", "a'", "a's", "a@", "-", ".", "a-", "www.", '"', ":)", "_"])
def test_a_huge_run_without_spaces_is_kept_whole(unit):
    assert spaced(unit * 20_000).replace(" | ", "").replace(" ", "") == unit * 20_000
