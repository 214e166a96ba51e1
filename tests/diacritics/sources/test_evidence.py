"""The usual reading of a common word wins, whatever a lexicon happens to list."""

import csv
import random
import unicodedata

import pytest

import torchhmm
from tests.support import marked
from tests.support.marked import JAZM, strip
from torchhmm import Diacritizer, InputError
from torchhmm.diacritics.files import read_marked

NOUNS = ["مکتب", "درخت", "مسجد", "لشکر", "دفتر"]


def fit(lines=(), entries=(), **options):
    lexicon = marked.LEXICON + [(strip(word), word) for word in entries]
    return Diacritizer.fit(lines, lexicon=lexicon, letter_model="trigram", script="urdu", **options)


def sparse_text(*frames):
    chance = random.Random(0)
    return marked.sparse_urdu() + [frame.format(chance.choice(NOUNS)) for frame in frames]


def test_a_word_that_is_always_bare_does_not_get_a_rare_reading():
    lines = sparse_text(*["{} کے ساتھ"] * 150)
    assert fit(lines, ["کَے"]).restore(["کے"]) == ["کے"]
    assert fit(lines, ["کَے"], weighing=False).restore(["کے"]) == ["کَے"]
    assert fit([], ["کَے"]).restore(["کے"]) == ["کَے"]


def test_a_flag_for_a_rare_meaning_does_not_rule_out_the_usual_marks():
    lines = sparse_text(*["{} پر"] * 150, "چڑیا کے پَر", "چڑیا کے پَر")
    assert fit(lines, ["پُر", "پَر"], pronunciations={"پر": "pəɾ"}).restore(["مسجد پر"])[0].endswith("پَر")


def test_a_flagged_reading_is_not_the_usual_one():
    lines = sparse_text(*["{} میں رہا"] * 150, *["قیدی رِہا ہو"] * 3)
    assert fit(lines, ["رِہا", "رَہا"], marking="sparse").restore(["مسجد میں رہا"])[0].endswith("رَہا")


def test_a_reading_that_is_always_marked_stays_apart_from_the_bare_one():
    model = fit(sparse_text(), ["مَیں"], pronunciations=[("میں", "mɛ̃ː")])
    pronoun, postposition = model.restore(["میں نے مسجد کو دیکھا", "وہ مسجد میں موجود تھا"])
    assert (pronoun.split()[0], postposition.split()[2]) == ("مَیں", "میں")


def test_a_pronunciation_outvotes_one_dictionary_but_not_two():
    assert fit([], ["وَہ"], pronunciations={"وہ": "ʋoː"}).restore(["وہ"]) == ["وُہ"]
    lexicon = [("مرد", "مَرد"), ("مرد", "مَرْد", "noun")]
    model = Diacritizer.fit(lexicon=lexicon, pronunciations={"مرد": "mɪɾd̪"}, letter_model="bigram", script="urdu")
    assert model.restore(["مرد"])[0].replace(JAZM, "") == "مَرد"


@pytest.mark.parametrize(
    ("pronunciation", "word"),
    [
        ("k ɪ t̪ ɑː b", "کِتاب"),
        ("/d̪ə.ˈɾəxt̪/", "دَرَخْت"),
        ("bət͡ʃːɑː", "بَچَّہ"),
        ("m ʊ ɦ ə b b ə t̪", "مُحَبَّت"),
        ("ɡʱ ə ɾ", "گَھر"),
        ("ɔː ɾ ə t̪", "عَورَت"),
        ("ɛːsɑː", "اَیسا"),
        ("eːk", "ایک"),
        ("ɑːd̪miː", "آدْمی"),
        ("xɑːb", "خواب"),
        ("d̪ uː ɾ", "دُور"),
        ("ɡəiː", "گَئی"),
        ("bɑːd̪", "بَعد"),
        ("nəɦĩː", "نَہِیں"),
    ],
)
def test_a_pronunciation_gives_the_marks(pronunciation, word):
    (restored,) = fit(pronunciations={strip(word): pronunciation}).restore([strip(word)])
    assert unicodedata.normalize("NFC", restored) == unicodedata.normalize("NFC", word)


def test_pronunciations_that_do_not_fit():
    with pytest.warns(UserWarning, match=r"pronunciations\[0\]: 1 of 1 pronunciations do not fit"):
        fit(pronunciations={"سڑک": "K IH T AA B"})
    with pytest.raises(InputError, match="only for urdu"):
        Diacritizer.fit(marked.ARABIC, pronunciations={"كتب": "kataba"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("separator", ["\t", ",", ";", " "])
def test_a_file_of_pronunciations_is_recognised(tmp_path, encoding, separator):
    rows = [("word", "ipa"), ("کتاب", "k ɪ t̪ ɑː b"), ("سڑک", "səɽək")]
    with open(tmp_path / "words.txt", "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    assert [(entry.plain, entry.pronunciation.strip('"')) for entry in read_marked(tmp_path / "words.txt")] == rows[1:]


def test_overrides_come_first_and_are_saved(tmp_path):
    model = fit(sparse_text())
    (tmp_path / "mine.txt").write_text("# my spellings\nقَلْم\nکتاب\nقُلْم\nاِس\n", "utf-8")
    model.with_overrides(tmp_path / "mine.txt").save(tmp_path / "model")
    changed = torchhmm.load(tmp_path / "model")
    assert changed.restore(["قلم کتاب قَلم", "اس نے"])[0] == "قُلْم کتاب قَلْم"
    assert changed.explain(["اس نے"])[0][0][:2] == ("اِس", "overrides")
    assert changed.with_overrides({"قلم": "قِلْم"}).restore(["قلم کتاب"]) == ["قِلْم کتاب"]
    assert model.restore(["قلم کتاب"]) == ["قَلَم کِتاب"]
    with pytest.raises(InputError, match="expected one urdu word"):
        model.with_overrides({"دو لفظ": "دو لَفظ"})


def test_the_bundled_model():
    model = torchhmm.load("ur")
    assert model.restore(["وہ گھر سے گیا", "اےک دن مےں"]) == ["وُہ گَھر سے گَیا", "اےک دِن مےں"]


@pytest.mark.slow
def test_the_manuals_recipe_on_the_commonest_words(data):
    folder = data / "urdu"
    lines = list(read_marked(folder / "running-text.txt.gz"))[:2000]
    names = ("lexicon-train.tsv", "lexicon-bare.txt", "wiktionary-pos.tsv", "wikipron.tsv")
    model = Diacritizer.fit(lines, lexicon=[folder / name for name in names], epochs=1, hidden_size=16)
    restored = model.restore(["وہ علی کے گھر سے گیا اور اس نے میز پر ماں کو قلم دیا"])[0].split()
    assert [restored[place] for place in (0, 2, 4, 5, 8, 10, 12, 14)] == "وُہ کے سے گَیا نے پَر کو دِیا".split()
