import pickle
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import marked
from tests.support.examples import examples
from tests.support.marked import JAZM, PESH, SHADDA, ZABAR, ZER, strip
from torchhmm import Diacritizer, InputError
from torchhmm.diacritics.writing.script import resolve_script

every_model = pytest.mark.parametrize("kind", ["crf", "trigram", "bigram"])
PIECES = [*"بنکكیيہهاوآأئۂ", *"\u0653\u0654\u0640\u200c\u200d\u200f\u0610", ZABAR, ZER, SHADDA, "کتاب", "جھیلوں", "اس"]
PIECES += [*" \t\n\r\u00a0\u2028\0.،۔1۲aé😀\ud800", "ﻻ", "ﷲ", "ﷺ", "ﺑ", "\ufe76", "كتب", "الولد"]
texts = st.lists(st.lists(st.sampled_from(PIECES), max_size=12).map("".join), max_size=4)


def nfc(lines):
    return [unicodedata.normalize("NFKC", line) for line in lines]


@pytest.mark.parametrize("model", [marked.arabic_model, marked.urdu_model])
@pytest.mark.parametrize("kind", ["crf", "trigram"])
@given(lines=texts)
def test_only_marks_are_added(model, kind, lines):
    restored = model(kind).restore(lines)
    assert list(map(strip, restored)) == list(map(strip, lines))
    for before, after in zip(lines, restored, strict=True):
        remaining = iter(after)
        assert all(character in remaining for character in before)
    for line, decisions in zip(restored, model(kind).explain(lines), strict=True):
        assert all(decision.word and line[decision.start : decision.end] == decision.word for decision in decisions)


@pytest.mark.slow
@every_model
@examples(15)
@given(lines=texts)
def test_neither_batch_nor_backend_matters(kind, lines):
    model = marked.urdu_model(kind)
    assert model.restore(lines) == [model.restore([line], backend="torch")[0] for line in lines]


@every_model
def test_training_text_comes_back_with_shadda_tanwin_and_hamza(kind):
    model = marked.arabic_model(kind)
    bare = model.strip(marked.ARABIC)
    assert bare == list(map(strip, marked.ARABIC))
    assert nfc(model.restore(bare)) == nfc(marked.ARABIC)
    assert model.restore(marked.ARABIC) == marked.ARABIC


def presentation_forms(text):
    forms = {unicodedata.normalize("NFKC", chr(code)): chr(code) for code in range(0xFE80, 0xFEF5)}
    return "".join(forms.get(character, character) for character in text)


@every_model
@pytest.mark.parametrize(
    "respell",
    [
        lambda text: unicodedata.normalize("NFD", text),
        lambda text: text.translate(str.maketrans("يكه", "یکہ")),
        presentation_forms,
        lambda text: text.replace("د", "ـد").replace("ع", "\u200cع"),
    ],
)
def test_equivalent_spellings_are_one_word(kind, respell):
    model = marked.arabic_model(kind)
    bare = model.strip(marked.ARABIC)
    assert nfc(model.restore(map(respell, bare))) == nfc(map(respell, marked.ARABIC))
    learnt = Diacritizer.fit(map(respell, marked.ARABIC), script="arabic", preset="paper")
    assert nfc(learnt.restore(bare)) == nfc(marked.ARABIC)


@pytest.mark.slow
def test_urdu_in_arabic_forms_is_looked_up_and_keeps_them():
    assert marked.urdu_model().restore(["كتابيں بچه"]) == [f"كِتابيں بَچ{SHADDA}{ZABAR}ه"]


def test_the_order_of_stacked_marks_is_no_error():
    swapped = [line.replace(SHADDA + ZABAR, ZABAR + SHADDA) for line in nfc(marked.ARABIC)]
    assert marked.arabic_model().evaluate(swapped).der == 0


@every_model
def test_typed_marks_choose_the_rest(kind):
    model = marked.arabic_model(kind)
    assert model.restore(["كتب الولد", "كُتب الولد"])[0].startswith("كَتَبَ")
    assert model.restore([f"ك{PESH}تب"])[0].startswith("كُتُب")
    assert f"ض{SHADDA}{ZABAR}" in model.restore([f"فض{SHADDA}ة"])[0]
    # No source has this stack, and it stays.
    assert model.restore([f"ك{JAZM}{ZER}تب"])[0].startswith(f"ك{JAZM}{ZER}ت")


def test_edges_of_the_input():
    model = marked.arabic_model()
    assert model.restore([]) == []
    assert model.restore(["", "abc 12", "ب" * 65]) == ["", "abc 12", "ب" * 65]
    assert [decision.source for decision in model.explain(["ب" * 65])[0]] == ["none"]
    with pytest.raises(TypeError, match="list of lines"):
        model.restore("كتب")
    with pytest.raises(TypeError, match="must be a string"):
        model.restore([["كتب"]])


@every_model
def test_a_model_pickles(kind):
    model = marked.urdu_model(kind)
    lines = ["اس نے درختوں کو دیکھا", "گھر بن گیا ۔"]
    assert pickle.loads(pickle.dumps(model)).explain(lines) == model.explain(lines)


HEBREW = {"name": "hebrew", "letters": "א-ת", "vowel_marks": "\u05b0\u05b4\u05b5\u05b6\u05b7\u05b8\u05b9"}
HEBREW |= {"consonant_marks": "\u05bc\u05c1", "vowel_letters": "אהוי"}


def test_another_script_is_a_table():
    words = ["שָׁלוֹם", "בַּיִת", "סֵפֶר"]
    model = Diacritizer.fit(
        lexicon=[(Diacritizer.fit(words, script=HEBREW, preset="paper").strip([w])[0], w) for w in words], script=HEBREW
    )
    assert nfc(model.restore(["שלום, בית ספר!"])) == nfc(["שָׁלוֹם, בַּיִת סֵפֶר!"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"leters": "a"}, "did you mean 'letters'"),
        ({"vowel_marks": ""}, "vowel_marks is missing"),
        ({"vowel_marks": "x"}, "U.0078 is listed twice, or is not a combining mark"),
        ({"vowel_letters": "x"}, "'x' is not one of the script's letters"),
        ({"same": {"a": 1}}, "must be a string"),
        ({"implied": [{"letter": "ל"}]}, "each entry of implied needs"),
        ({"fully_marked": 2}, "a share"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Diacritizer.fit(["סֵפֶר"], script=HEBREW | change)


def test_a_table_may_spell_its_letters_decomposed():
    urdu = resolve_script("urdu")
    decomposed = resolve_script(
        urdu.table | {"vowel_letters": unicodedata.normalize("NFD", urdu.table["vowel_letters"])}
    )
    assert decomposed.vowel_letters == urdu.vowel_letters
