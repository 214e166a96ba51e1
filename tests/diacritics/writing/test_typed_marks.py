import re
import unicodedata

import pytest

from tests.support import marked
from tests.support.marked import JAZM, SHADDA, ZABAR, ZER
from torchhmm import Diacritizer, InputError
from torchhmm.diacritics.writing.script import Script, resolve_script
from torchhmm.diacritics.writing.text import Page

TANWIN = "\u064b"
DAGGER_ALEF = "\u0670"
BEFORE = ["قَرَأْتُ كِتَابًا", "عَرَبِيًّا", "هُدًى", "مَثَلًا"]
every_script = pytest.mark.parametrize("script", ["arabic", "urdu"])
every_preset = pytest.mark.parametrize("preset", ["default", "paper"])


def nfc(lines):
    return [unicodedata.normalize("NFC", line) for line in lines]


def on_alef(lines):
    return [re.sub(f"{TANWIN}({SHADDA}?[اى])", rf"\1{TANWIN}", line) for line in nfc(lines)]


def named(pattern):
    """The characters whose Unicode names match."""
    characters = map(chr, range(0x10000))
    return [character for character in characters if re.search(pattern, unicodedata.name(character, ""))]


def combining(pattern):
    return [character for character in named(pattern) if unicodedata.category(character) == "Mn"]


@every_preset
@pytest.mark.parametrize("training", [BEFORE, on_alef(BEFORE)], ids=["before", "on"])
def test_both_placements_of_tanwin_are_one_spelling(preset, training):
    model = Diacritizer.fit(training * 3, script="arabic", preset=preset, hidden_size=8)
    assert nfc(model.restore(model.strip(BEFORE))) == nfc(BEFORE)
    for lines in (BEFORE, on_alef(BEFORE)):
        assert model.evaluate(lines).der == 0
        only_tanwin = [re.sub("[\u064c-\u0652]", "", line) for line in lines]
        assert [line.count(TANWIN) for line in model.restore(only_tanwin)] == [1] * len(lines)
        assert model.restore(lines) == lines
    typed = ["قرأت كتاباً", "عربياً", "هدىً", "مثلاً"]
    assert nfc(model.restore(typed)) == on_alef(BEFORE)


def test_urdu_writes_tanwin_on_the_alef_unless_it_is_typed_before():
    model = Diacritizer.fit(lexicon={"فورا": "فَورًا"}, script="urdu", preset="paper")
    assert model.restore(["فورا", "فوراً", "فورًا"]) == ["فَوراً", "فَوراً", "فَورًا"]


def test_a_fatha_before_tanwin_on_the_alef_is_the_same_spelling():
    model = Diacritizer.fit(BEFORE, script="arabic", preset="paper")
    assert model.evaluate(["كِتَابَاً"]).der == 0
    assert model.evaluate(["كِتَابَا"]).der > 0
    assert model.restore(["كتابَاً"]) == ["كِتَابَاً"]


def test_tanwin_does_not_float_between_words():
    text = Page(resolve_script("urdu"), ["ماءً اب"]).text
    assert text.marks.nonzero()[0].tolist() == [2]


def test_a_ligature_takes_tanwin_on_its_alef():
    model = Diacritizer.fit(BEFORE, script="arabic", preset="paper")
    assert model.restore(["مثﻻ", "مثﻻً"]) == ["مَثَﻻً"] * 2


@every_script
def test_every_quranic_sign_is_stripped_and_splits_no_word(script):
    table = resolve_script(script)
    signs = [chr(code) for code in [*range(0x615, 0x61B), *range(0x6D6, 0x6EE), *range(0x898, 0x900)]]
    signs = [sign for sign in signs if unicodedata.category(sign) in ("Mn", "Lm")]
    signs = [sign for sign in signs if "TONE" not in unicodedata.name(sign)]
    assert {"\u06e1", "\u06e5", "\u08f1"} < set(signs)
    for sign in signs:
        assert table.strip(f"قل{sign}م") == "قلم", ascii(sign)
        assert Page(table, [f"قل{sign}م"]).text.lengths.tolist() == [3], ascii(sign)
    # Honorifics and the signs that number and divide verses are part of the text.
    line = "محمد\u0610 \u06dd١ \u06de آ"
    assert table.strip(line) == line


@every_script
def test_no_vowel_in_unicode_gets_a_second(script):
    model = Diacritizer.fit(lexicon={"قلم": "قَلَمٌ"}, script=script, preset="paper")
    vowels = combining("^ARABIC.*(FATHA|DAMMA|KASRA|SUKUN|VOWEL|ZWARAKAY|ZERO|HEAD OF KHAH|SCRIPT ALEF$)")
    vowels = [vowel for vowel in vowels if "NOON WITH" not in unicodedata.name(vowel)]
    assert len(vowels) > 30
    for vowel in vowels:
        [restored] = model.restore([f"قل{vowel}م"])
        assert f"ل{vowel}م" in restored, ascii(vowel)
        assert model.strip([restored]) == ["قلم"]


def test_quranic_marks_are_looked_up_and_scored_as_the_usual_ones():
    model = marked.arabic_model()
    quranic = [line.translate({0x652: 0x6E1, 0x64B: 0x8F0, 0x64C: 0x8F1, 0x64D: 0x8F2}) for line in marked.ARABIC]
    assert model.restore(quranic) == quranic
    assert model.evaluate(quranic).der == 0
    assert model.restore(["ال\u06e1بيت\u06d6"]) == [f"ال\u06e1بَي{JAZM}ت{ZER}\u06d6"]


def test_two_vowels_in_the_data_are_written_as_one():
    lexicon = {"قلم": f"ق{ZABAR}{ZER}لَم", "هذا": f"ه{ZABAR}{DAGGER_ALEF}ذَا"}
    model = Diacritizer.fit(lexicon=lexicon, script="arabic", preset="paper")
    assert model.restore(["قلم هذا"]) == [f"ق{ZER}لَم {lexicon['هذا']}"]


def test_a_table_from_an_old_file_writes_what_it_learnt():
    old_keys = ("name", "letters", "vowel_marks", "consonant_marks")
    script = Script({key: resolve_script("arabic").table[key] for key in old_keys})
    lines = [f"ق{ZABAR}{ZER}لماً"]
    assert Page(script, ["قلما"]).write(Page(script, lines).text.marks) == lines


@pytest.mark.parametrize(("training", "gold"), [("إلَى", "إِلَى"), ("إِلَى", "إلَى")])
def test_the_kasra_of_a_hamza_below_is_scored_unless_it_is_to_be_ignored(training, gold):
    model = Diacritizer.fit([training], script="arabic", preset="paper")
    assert model.evaluate([gold]).wer == 100
    assert model.evaluate([gold], ignore_redundant=True).wer == 0
    assert model.evaluate(["إِلِى"], ignore_redundant=True).wer == 100


HEBREW = {
    "name": "hebrew",
    "letters": "א-ת",
    "vowel_marks": "".join(map(chr, range(0x5B0, 0x5BC))) + "\u05c7",
    "consonant_marks": "\u05bc\u05bf\u05c1\u05c2",
    "annotations": "\u0591-\u05af\u05bd\u05c4\u05c5",
    "same_marks": {"\ufb1e": "\u05bf"},
    "vowel_letters": "אהוי",
}


def test_a_hebrew_table_covers_every_point_and_accent():
    words = ["מִצְוֺת", "כׇּל", "בָּרָ֣א"]
    model = Diacritizer.fit([" ".join(words)], script=HEBREW, preset="paper")
    assert set(model.strip([f"ב{sign}" for sign in combining("^HEBREW")])) == {"ב"}
    assert nfc(model.restore(["מצות כל־ברא", "בר\u05a3א"])) == nfc(["מִצְוֺת כׇּל־בָּרָא", "בָּרָ֣א"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"same_marks": {"x": "\u05b0"}}, "same_marks must map"),
        ({"same_marks": {"\u05ba": ZABAR}}, "same_marks must map"),
        ({"floating": {"mark": "\u05b0"}}, "floating needs"),
        ({"floating": {"mark": "\u05b0", "letters": "א", "usually": "under"}}, "under"),
        ({"stacking_vowels": ZABAR}, "not among the script's marks"),
        ({"redundant": {"x": "\u05b0"}}, "not one of the script's letters"),
        ({"annotations": 3}, "must be a string"),
    ],
)
def test_a_bad_key_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        resolve_script(HEBREW | change)
