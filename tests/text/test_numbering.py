import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm.text.numbering import Numbering, WordNumbers, join_words, look_up, numbers_of

WORDS = st.lists(st.text("ab", max_size=2), max_size=12)


def lengths_of(sentences):
    return np.array(list(map(len, sentences)), np.int64)


@given(known=WORDS, words=WORDS)
def test_values_are_numbered_as_they_are_met_after_the_known_ones(known, words):
    distinct = list(dict.fromkeys(known + words))
    numbering = Numbering(known)
    numbers = numbering.number_all(iter(words))
    assert numbers.dtype == np.int64
    assert numbers.tolist() == [distinct.index(word) for word in words]
    assert len(numbering) == len(distinct)
    for first in range(len(distinct) + 1):
        assert numbering.values(first) == distinct[first:]


def test_single_values_of_any_kind_share_the_numbers_of_arrays():
    numbering = Numbering()
    assert numbering.number(("dog", "NOUN")) == 0
    numbers = numbering.number_all([None, ("dog", "NOUN")], np.int32, size=2)
    assert (numbers.dtype, numbers.tolist()) == (np.int32, [1, 0])
    assert numbering.number(None) == 1


def test_looking_up_adds_nothing():
    numbers = numbers_of(["a", "b"], first=1)
    assert look_up(numbers, iter(["b", "c", "a"]), missing=0).tolist() == [2, 0, 1]
    assert look_up(numbers, [], missing=0).dtype == np.int64
    assert numbers == {"a": 1, "b": 2}


def test_each_batch_reports_only_its_new_words():
    number = WordNumbers()
    for sentences, expected_numbers, expected_words in [
        ([["a", "b"], [], ["a"]], [0, 1, 0], ["a", "b"]),
        ([["c", "b"]], [2, 1], ["c"]),
        ([["a"]], [0], []),
    ]:
        numbers, new_words = number(sentences, lengths_of(sentences))
        assert (numbers.dtype, numbers.tolist(), new_words) == (np.int32, expected_numbers, expected_words)


def test_a_word_that_is_no_string_is_refused():
    with pytest.raises(TypeError):
        WordNumbers()([["a", 1]], np.array([2]))


@given(st.lists(st.lists(st.text("aé😀", max_size=2), max_size=3), max_size=3))
def test_every_joined_word_ends_in_a_nul(sentences):
    expected = b"".join(word.encode() + b"\0" for words in sentences for word in words)
    assert join_words(sentences, lengths_of(sentences), b"tail") == expected + b"tail"


def test_a_lone_surrogate_cannot_be_joined():
    assert join_words([["\ud800"]], np.array([1])) is None
