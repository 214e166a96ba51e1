"""Small marked texts, written for these tests."""

import functools
import random
import re

import torchhmm

ZABAR, ZER, PESH, JAZM, SHADDA = "\u064e\u0650\u064f\u0652\u0651"

ARABIC = [
    "كَتَبَ الْوَلَدُ الدَّرْسَ فِي الْبَيْتِ .",
    "قَرَأَ الْمُعَلِّمُ كُتُبَ الطِّفْلِ .",
    "ذَهَبَ الْوَلَدُ إِلَى الْبَيْتِ مُبَكِّرًا .",
    "رَأَى الْمُعَلِّمُ الْوَلَدَ فِي بَيْتٍ كَبِيرٍ .",
    "هَذَا ذَهَبٌ ، وَهَذِهِ فِضَّةٌ .",
    "آمَنَ الْمُعَلِّمُ بِمَسْؤُولِيَّةِ الْقَارِئِ .",
]
WORDS = "کِتاب کِتابیں قَلَم قَلَمیں مَکان مَکانوں دُکان دُکانوں لَڑْکا بَچَّہ سَبَق خَبَر باخَبَر اَدَب دَرَخْت گَھر مَحَبَّت فَوراً".split()
AMBIGUOUS = [
    ("بن", "بِن", "harf"),
    ("بن", "بَن", "verb"),
    ("بن", "بُن", "verb"),
    ("جھیلوں", "جِھیلوں", "noun"),
    ("جھیلوں", "جھیلُوں", "verb"),
]
TAGGED = [
    [tuple(item.split("/")) for item in line.split()]
    for line in (
        "محمد/PROPN بن/ADP قاسم/PROPN آیا/VERB ۔/PUNCT",
        "گھر/NOUN بن/VERB گیا/AUX ۔/PUNCT",
        "ان/DET جھیلوں/NOUN میں/ADP پانی/NOUN ہے/AUX ۔/PUNCT",
        "میں/PRON دکھ/NOUN جھیلوں/VERB گا/AUX ۔/PUNCT",
    )
] * 5


def strip(text):
    return re.sub("[\u064b-\u0652\u0670]", "", text)


LEXICON = [(strip(word), word) for word in WORDS]


def sparse_urdu(lines=120):
    """Marks only on homographs, of which one reading of میں is bare; and now and then on a word that needs none."""
    chance = random.Random(0)
    frames = ["اُس نے {} کو دیکھا", "اِس لئے {} موجود تھا", "مَیں نے {} کو دیکھا", "وہ {} میں موجود تھا"]
    nouns = ["مکتب", "درخت", "مسجد", "لشکر", "دفتر"]
    return [frames[index % 4].format("دَفْتَر" if index % 40 == 0 else chance.choice(nouns)) for index in range(lines)]


@functools.cache
def arabic_model(letter_model="crf"):
    preset = "default" if letter_model == "crf" else "paper"
    return torchhmm.Diacritizer.fit(ARABIC, preset=preset, letter_model=letter_model, hidden_size=16)


@functools.cache
def urdu_model(letter_model="crf"):
    """With every source."""
    return torchhmm.Diacritizer.fit(
        sparse_urdu(),
        lexicon=LEXICON + AMBIGUOUS,
        prefixes=["با"],
        suffixes=["وں", "یں"],
        tagger=torchhmm.Tagger.fit(TAGGED),
        preset="default" if letter_model == "crf" else "paper",
        letter_model=letter_model,
        hidden_size=4,
    )
