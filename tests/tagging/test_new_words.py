"""The kernels that score new words give what the plain code gives."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhmm
from tests.support import toy
from torchhmm import Tagger
from torchhmm.tagging.crf.features import RowFinder
from torchhmm.tagging.hmm import lexicon
from torchhmm.text import spelling, words

pytest.importorskip("numba")
pytestmark = pytest.mark.slow

PARTS = [
    "",
    "walk",
    "The",
    "ed",
    "S",
    "ing",
    "-",
    "'",
    "’",
    ".",
    "3",
    "İ",
    "ß",
    "ǅ",
    "Σ",
    "é",
    "e\u0301",
    "😀",
    "\0",
    "\ud800",
]
word_lists = st.lists(st.lists(st.sampled_from(PARTS), max_size=14).map("".join) | st.text(max_size=5), min_size=1)
quick = settings(max_examples=40, deadline=None, derandomize=True)
bundled = cache(torchhmm.load)


@pytest.fixture(autouse=True, scope="module")
def _fuse_any_number():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spelling, "MIN_WORDS_TO_FUSE", 0)
        patch.setattr(lexicon, "MIN_WORDS_TO_FUSE", 0)
        patch.setattr(RowFinder, "_MIN_KEYS_TO_FUSE", 0)
        yield


@quick
@given(word_lists)
def test_every_clue_has_the_same_value(strings):
    speller = bundled("en-upos")._model.guesser._spelling
    for (name, plain), (fused_name, fused) in zip(speller(strings), speller.to_look_up(strings, True), strict=True):
        values = list(plain)
        numbers = {value: number for number, value in enumerate(sorted(set(values))[::2])}
        assert (fused_name, fused.look_up(numbers, -7).tolist()) == (name, [numbers.get(each, -7) for each in values])
    assert words.normal_forms(strings) == list(map(words.normal_form, strings))
    assert spelling.are_spelt_out(strings).tolist() == list(map(spelling.is_spelt_out, strings))


@quick
@given(word_lists, st.sampled_from(["en-upos", "en-xpos"]))
def test_a_word_gets_the_same_candidates(strings, name):
    model = bundled(name)._model
    strings = [*strings, *model.counts.words[::400]]
    assert_close(
        model.lexicon.candidates(strings, True, True), model.lexicon.candidates(strings, True), atol=1e-6, rtol=0
    )


def test_a_crf_gives_the_same_confidences():
    tagger = Tagger.fit(toy.shuffled(80), kind="crf", epochs=2)
    text = [*toy.words_of(toy.shuffled(30, seed=1)), PARTS]
    fused, plain = (tagger.tag_with_confidence(text, backend=backend) for backend in ("fused", "torch"))
    assert toy.tags_of(fused) == [pytest.approx(row, abs=1e-5) for row in toy.tags_of(plain)]


@quick
@given(st.sets(st.integers(0, 2**40), max_size=50), st.lists(st.integers(0, 2**40), max_size=9))
def test_a_feature_has_the_same_row(keys, others):
    finder = RowFinder(torch.tensor(sorted(keys), dtype=torch.int64), 2**41, 5, torch.device("cpu"))
    wanted = torch.from_numpy(np.array([[*keys, *others, 0]], np.int64))
    assert torch.equal(finder(wanted, fused=True), finder(wanted))


@quick
@given(word_lists, st.sampled_from([str.lower, str.upper, str.capitalize]))
def test_words_are_recased_as_python_does_it(strings, recase):
    from torchhmm.text.cpu.affixes import Letters

    assert Letters(strings).recased(recase).strings() == list(map(recase, strings))


@pytest.mark.parametrize("recase", [str.lower, str.upper, str.capitalize])
def test_every_cased_letter_is_recased_as_python_does_it(recase):
    from torchhmm.text.cpu.affixes import Letters

    letters = [letter for letter in map(chr, range(0x20000)) if letter.lower() != letter.upper()]
    strings = [form for letter in letters for form in (letter, f"A{letter}", f"{letter}B", f"A{letter}B")]
    assert Letters(strings).recased(recase).strings() == list(map(recase, strings))


def test_threads_share_many_new_words():
    model = bundled("en-xpos")._model
    strings = [word + "ish" for word in model.counts.words[:4000]]
    assert_close(
        model.lexicon.candidates(strings, True, True), model.lexicon.candidates(strings, True), atol=1e-6, rtol=0
    )
