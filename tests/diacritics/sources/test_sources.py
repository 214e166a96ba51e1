import gzip
import itertools
import math
import random
import re
import unicodedata
from collections import Counter

import pytest
import torch

from tests.support import marked
from tests.support.marked import JAZM, PESH, ZABAR, ZER, strip
from torchhmm import Diacritizer, InputError, Tagger
from torchhmm.diacritics.files import marked_text, read_marked

both_systems = pytest.mark.parametrize("kind", ["crf", "trigram"])


def decided(model, line, index):
    return model.explain([line])[0][index][:2]


@pytest.mark.slow
@both_systems
def test_the_papers_ambiguous_words_go_by_their_tags(kind):
    model = marked.urdu_model(kind)
    assert decided(model, "محمد بن قاسم آیا۔", 1) == ("بِن", "pos")
    assert decided(model, "گھر بن گیا۔", 1) in [("بَن", "pos"), ("بُن", "pos")]
    assert decided(model, "ان جھیلوں میں پانی ہے۔", 1) == ("جِھیلوں", "pos")
    assert decided(model, "میں دکھ جھیلوں گا۔", 2) == ("جھیلُوں", "pos")
    assert decided(model, f"محمد ب{PESH}ن قاسم", 1) == ("بُن", "lexicon")


def test_any_tag_set_can_be_mapped():
    tagger = Tagger.fit([[(word, f"T{len(tag)}{tag[0]}") for word, tag in sentence] for sentence in marked.TAGGED])
    with pytest.raises(InputError, match="the tagger has tags such as 'T3A'; give a tag map"):
        Diacritizer.fit(lexicon=marked.AMBIGUOUS, tagger=tagger, preset="paper")
    tag_map = dict.fromkeys(tagger.tags, "harf") | {"T4N": "noun", "T4V": "verb"}
    model = Diacritizer.fit(lexicon=marked.AMBIGUOUS, tagger=tagger, tag_map=tag_map, preset="paper")
    assert decided(model, "میں دکھ جھیلوں گا۔", 2) == ("جھیلُوں", "pos")


def test_affixes_take_their_marks_from_the_lexicon():
    words = ["خَبَر", "بَدْخَبَر", "شَکْل", "عَقْل", "عَقْلَمَنْد", "ہُنَر"]
    affixes = {"prefixes": ["بد", "غَیر", "نا"], "suffixes": ["مند"]}
    model = Diacritizer.fit(lexicon=[(strip(word), word) for word in words], preset="paper", **affixes)
    expected = ["بَدْشَکْل", "ہُنَرَمَنْد", "غَیرہُنَرَمَنْد"]
    assert [decision[:2] for decision in model.explain([strip(" ".join(expected))])[0]] == [
        (w, "stemmer") for w in expected
    ]
    assert decided(model, "ناشکل", 0)[1] == "letters"
    assert decided(model, f"بدش{ZER}کل", 0)[1] == "letters"


def test_the_word_before_chooses_in_the_papers_lookup():
    model = marked.arabic_model("trigram")
    assert decided(model, "هذا ذهب", 1) == ("ذَهَبٌ", "corpus")
    assert decided(model, "ذهب", 0) == ("ذَهَبَ", "corpus")
    assert decided(model, "كبير الولد", 1) == ("الْوَلَدُ", "corpus")


@pytest.mark.parametrize(("corpus", "lexicon", "stemming"), list(itertools.product([True, False], repeat=3)))
def test_each_source_can_be_switched_off(corpus, lexicon, stemming):
    options = {"corpus_lookup": "bigram" if corpus else "none", "lexicon_lookup": lexicon, "stemming": stemming}
    model = Diacritizer.fit(marked.sparse_urdu(), lexicon=marked.LEXICON, suffixes=["وں"], preset="paper", **options)
    wanted = {"corpus": corpus, "lexicon": lexicon, "stemmer": stemming}
    deciders = [decision.source for decision in model.explain(["اس سبق درختوں"])[0]]
    assert deciders == [name if is_on else "letters" for name, is_on in wanted.items()]


def letters_of(word):
    return re.findall(f"(.)([{ZABAR}{ZER}{PESH}{JAZM}]?)", word)


def witten_bell(counts, history, outcome, lower):
    seen = {key[-1]: count for key, count in counts.items() if key[:-1] == history}
    kinds = max(len(seen), 1)
    return (seen.get(outcome, 0) + kinds * lower) / (sum(seen.values()) + kinds)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["bigram", "trigram"])
def test_the_letter_hmm_is_the_papers_equation_by_enumeration(order, backend):
    chance = random.Random(1)
    states = ["", ZABAR, ZER, PESH, JAZM]
    words = ["".join(chance.choice("بتکاوی") + chance.choice(states) for _ in range(4)) for _ in range(60)]
    counts = Counter()
    emitted = Counter()
    for word in set(words):
        run = ["#", "#", *(mark for _, mark in letters_of(word)), "#"]
        counts.update(tuple(run[stop - size : stop]) for stop in range(3, len(run) + 1) for size in (1, 2, 3))
        emitted.update(key for letter, mark in letters_of(word) for key in ((mark, letter), (letter,)))
    allowed = {"ا": [""], "و": ["", ZABAR, PESH], "ی": ["", ZABAR, ZER]}

    def score(plain, marks):
        for index in range(1, len(plain)):
            is_long_vowel = plain[index] in allowed and not marks[index] and plain[index + 1 : index + 2] not in allowed
            if is_long_vowel and marks[index - 1] not in allowed[plain[index]]:
                return -math.inf
        run = ["#", "#", *marks, "#"]
        total = 0.0
        for earlier, previous, mark in zip(run, run[1:], run[2:], strict=False):
            chance = witten_bell(counts, (previous,), mark, witten_bell(counts, (), mark, 1 / 6))
            total += math.log(witten_bell(counts, (earlier, previous), mark, chance) if order == "trigram" else chance)
        pairs = zip(plain, marks, strict=True)
        return total + sum(
            math.log(witten_bell(emitted, (m,), c, witten_bell(emitted, (), c, 1 / 7))) for c, m in pairs
        )

    model = Diacritizer.fit(
        lexicon=[(strip(w), w) for w in words], script="urdu", letter_model=order, lexicon_lookup=False
    )
    for plain in ["ب", "با", "تبو", "کیب", "بیا", "ژاب", "اوت"]:
        (restored,) = model.restore([plain], backend=backend)
        best = max(score(plain, marks) for marks in itertools.product(states, repeat=len(plain)))
        assert score(plain, [mark for _, mark in letters_of(restored)]) == pytest.approx(best, abs=1e-4)


@both_systems
def test_sparse_text_teaches_homographs_and_not_bareness(kind):
    model = marked.urdu_model(kind)
    first, second, third, fourth = model.explain(["اس نے درخت کو", "اس لئے دفتر", "میں نے", "وہ مکتب میں موجود"])
    if kind == "crf":  # the paper's lookup does not see the next word
        assert (first[0].word[:2], second[0].word[:2]) == ("اُ", "اِ")
    assert (third[0].word[:2], fourth[2].word[:2]) == ("مَ", "می")
    # The text has the one always bare, and the other mostly so.
    assert (first[2].word, second[2].word[:6]) == ("دَرَخْت", "دَفْتَ")


@pytest.mark.slow
def test_randomly_thinned_marks_still_teach_whole_words():
    chance = random.Random(0)
    thinned = [
        re.sub("[\u064b-\u0652]+", lambda marks: marks[0] if chance.random() < 0.4 else "", line)
        for line in marked.ARABIC * 40
    ]
    model = Diacritizer.fit(thinned, hidden_size=16)
    assert model.info()["training"]["fully_marked_words"] < 50
    assert model.evaluate(marked.ARABIC).der < 8


def test_bare_lines_among_marked_ones_teach_nothing():
    mixed = [*marked.ARABIC, *map(strip, marked.ARABIC * 30)]
    assert Diacritizer.fit(mixed, preset="paper").evaluate(marked.ARABIC).der == 0


def test_the_articles_sukun_is_implied_only_if_some_text_writes_it():
    without = [line.replace(f"ال{JAZM}", "ال") for line in marked.ARABIC]
    assert (
        Diacritizer.fit(without * 5 + marked.ARABIC[:1], preset="paper").restore(["المعلم"])[0].startswith(f"ال{JAZM}")
    )
    assert Diacritizer.fit(without, preset="paper").restore(["المعلم"])[0].startswith("الم")


def test_scores_are_those_counted_by_hand():
    model = Diacritizer.fit(lexicon={"كتب": "كَتَبَ", "قلم": "قَلَمٌ", "في": "فِي"}, preset="paper")
    scores = model.evaluate(["كُتُبٌ 12 ، قَلَمٍ", "فِي قَلَمٌ"])
    assert (scores.letters, scores.words) == (11, 4)
    assert (scores.der, scores.wer, scores.letter_accuracy) == pytest.approx((400 / 11, 50, 700 / 11))
    assert (scores.der_without_endings, scores.wer_without_endings, scores.marked_accuracy) == pytest.approx(
        (200 / 7, 25, 60)
    )
    assert scores.to_dict()["by_source"] == {"lexicon": {"words": 4, "der": scores.der, "wer": 50}}


@pytest.mark.slow
def test_training_is_seeded_and_leaves_the_callers_generator_alone():
    state = torch.get_rng_state()
    with torch.inference_mode():
        again = Diacritizer.fit(marked.ARABIC, hidden_size=16)
    assert torch.equal(state, torch.get_rng_state())
    lines = ["مدرسة جديدة والقلم", "يكتبون دروسهم"]
    assert again.restore(lines) == marked.arabic_model().restore(lines)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no .* marks to learn from"),
        ({"lines": ["کتاب"]}, "no urdu marks"),
        ({"lexicon": [("کتاب", "قَلَم")]}, r"lexicon\[0\]: 'قَلَم' is not 'کتاب' with marks"),
        ({"lexicon": [("کتاب",)]}, r"lexicon\[0\]: expected"),
        ({"lexicon": [("قلم", "قَلَم", "17")]}, "the lexicon has tags such as '17'"),
        ({"lines": marked.ARABIC, "suffixes": ["ون"]}, "affixes are for looking up stems"),
        ({"lexicon": marked.LEXICON, "tagger": Tagger.fit(marked.TAGGED)}, "needs a lexicon with parts of speech"),
        ({"lines": marked.ARABIC, "script": "farsi"}, "no such script"),
        ({"lines": marked.ARABIC, "stemmer": True}, "did you mean 'stemming'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Diacritizer.fit(**arguments)


ROWS = [("قلم", "قَلَم", "noun,verb"), ("سبق", "سَبَق", "noun"), ("آخر", "آخِر", "adj")]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")),
        lambda text: ("plain\tmarked\tpos\r\r# a comment\r" + text.replace("\n", "\r \r")).encode(),
        lambda text: text.replace("noun,verb", '"noun,verb"').replace("\t", ",").encode(),
        lambda text: text.replace("\t", "  ").encode(),
        lambda text: re.sub(r"(?m)^(\S+)\t(\S+)", r"\2\t\1", text).encode(),
    ],
)
def test_a_lexicon_as_people_save_it(tmp_path, saved):
    (path := tmp_path / "words.txt").write_bytes(saved("\n".join(map("\t".join, ROWS))))
    assert [entry[:3] for entry in read_marked(path)] == ROWS


def test_a_bad_row_is_named_by_its_line(tmp_path):
    (path := tmp_path / "words.tsv").write_text(unicodedata.normalize("NFD", "آخر\tآخِر\n\nسبق\n"), "utf-8")
    with pytest.raises(InputError, match=r"words.tsv:3: expected a plain word and a marked one"):
        Diacritizer.fit(lexicon=path)


def test_real_arabic_gives_the_manuals_figure(data):
    train, dev = (list(map(marked_text, read_marked(data / f"arabic/fadel-{part}.txt"))) for part in ("train", "dev"))
    assert Diacritizer.fit(train).evaluate(dev).der < 6.4


@pytest.mark.slow
def test_a_mark_that_flags_a_rare_reading_does_not_spread():
    lines = [*marked.sparse_urdu(), *["اس کا دل خوش تھا"] * 50, "ایک دَل نکلا"]
    model = Diacritizer.fit(lines, lexicon={"دل": "دَل", "خوش": "خُوش"}, hidden_size=4)
    assert model.restore(["کا دل خوش"])[0].split()[1:] == ["دل", "خُوش"]
