"""Weighs each word's spellings against each other, so that the usual reading wins over a rare one.

A dictionary lists rare readings as readily as common ones, and may leave out the reading that needs no mark. So each
kind of source has a vote for the spellings that agree with it, and running text adds what it knows of frequency.
"""

import numpy as np

from torchhmm.diacritics.letters.stacks import ANY, places_among
from torchhmm.diacritics.sources.lexicon import Lexicon, Listed
from torchhmm.diacritics.sources.needs import Needs
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.ranges import all_each, hash_each, mix, ranges, sum_each
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text

_JAZM = "\u0652"

# A pronouncing dictionary is short, and so keeps to the readings in use. A word that a dictionary lists with no
# mark may only have been overlooked.
_MARKED_VOTE = 1.0
_SPOKEN_VOTE = 1.35
_BARE_VOTE = 0.5
# Where a word can be said with no mark, bare is the safest spelling, since it stands for the other readings too.
_SAFETY_VOTE = 1.3
# The commonest words of a language are short, and most need no mark. This vote is for the bare spelling of a word that
# could do without, that sparsely marked text never marks, and that makes up this share of it. A rarer word gets less.
_COMMON_WORD_VOTE = 1.1
_COMMON_SHARE = 0.003
_LEAST_SHARE = 0.001
_LEAST_COUNT = 100
_SHARE_OF_SLIPS = 0.001
# A reading that writers flag with a mark, while they mostly leave the word bare, keeps this share of its votes.
_FLAGGED_SHARE = 0.5
# Shared among a word's spellings, by how many words with the same stem, and how common ones, are marked alike.
_RELATIVES_VOTE = 0.2
# Of spellings that agree, the fuller is taken.
_VOTE_PER_MARK = 0.02


def weighed_lexicon(script: Script, listed: Listed, sparse_words: Text) -> Lexicon:
    """`sparse_words` are the tokens of text that marks only what could be misread."""
    words = listed.words
    needs = Needs.of(script, words)
    is_bare = words.per_token(words.marks) == 0
    believed = (listed.is_spoken | ~is_bare | ~needs.any_in(words)).nonzero()[0]
    common_words = _common_bare_words(sparse_words, needs)
    voters = Text.join([words.take(believed), common_words])
    no_tags = np.zeros(len(common_words.lengths), np.uint8)
    lexicon, entries = Lexicon.of_words(voters, np.append(listed.tags[believed], no_tags))

    is_spoken = listed.is_spoken[believed]
    is_tagged = listed.tags[believed] != 0
    is_said_bare = is_bare[believed] & is_spoken
    is_bare = is_bare[believed] & ~is_spoken
    listed_entries = entries[: len(believed)]
    electorates = (
        (listed_entries[~is_spoken & ~is_bare & ~is_tagged], _MARKED_VOTE),
        (listed_entries[~is_spoken & is_tagged], _MARKED_VOTE),
        (listed_entries[is_spoken], _SPOKEN_VOTE),
        (listed_entries[is_said_bare], _SAFETY_VOTE),
        (listed_entries[is_bare & ~is_tagged], _BARE_VOTE),
    )
    spellings = lexicon.spellings
    pairs = _agreeing_pairs(script, spellings, needs)
    votes = np.zeros(len(spellings))
    for chosen, vote in electorates:
        votes[np.unique(pairs.owners[np.isin(pairs.entries, chosen)])] += vote
    uses = _uses_of(spellings, sparse_words)
    common_entries = entries[len(believed) :]
    shares = uses[common_entries] / len(sparse_words.lengths)
    votes[common_entries] += _COMMON_WORD_VOTE * np.minimum(shares / _COMMON_SHARE, 1)
    votes += _RELATIVES_VOTE * _support_of_relatives(script, spellings, uses)
    votes[_is_flagged(spellings, sparse_words)] *= _FLAGGED_SHARE
    has_needed_mark = (spellings.words.marks != 0) & needs.of_letters(spellings.words)
    votes += _VOTE_PER_MARK * spellings.words.per_token(has_needed_mark)
    return lexicon._replace(votes=votes.astype(np.float16), needs=needs)


def _common_bare_words(words: Text, needs: Needs) -> Text:
    _, firsts, inverse, counts = np.unique(words.keys, return_index=True, return_inverse=True, return_counts=True)
    marked_counts = np.bincount(inverse, words.per_token(words.marks) > 0, len(counts))
    is_common = counts >= max(_LEAST_SHARE * len(words.lengths), _LEAST_COUNT)
    common = words.take(firsts[is_common & (marked_counts <= _SHARE_OF_SLIPS * counts)]).bare()
    return common.take((~needs.any_in(common)).nonzero()[0])


def _uses_of(spellings: Spellings, words: Text) -> np.ndarray:
    """[entries]: how often each spelling's word is in the text."""
    keys, counts = np.unique(words.keys, return_counts=True)
    return np.append(0, counts)[places_among(keys, spellings.words.keys)]


def _significant_marks(script: Script) -> int:
    """All but jazm, which dictionaries write or omit at will."""
    return ~script.stack(_JAZM) if _JAZM in script.marks else ANY


def _support_of_relatives(script: Script, spellings: Spellings, uses: np.ndarray) -> np.ndarray:
    """[entries], adding up to at most 1 over a word's spellings.

    A word's stem is all but its last letter. Its relatives have that stem, and then only vowel letters.
    """
    words = spellings.words
    stem_sizes = np.maximum(words.lengths - 1, 2)
    weights = np.sqrt(1 + uses)
    places_from_one = np.arange(len(words.letters)) - words.per_letter(words.starts) + 1
    consonant_reach = np.zeros(len(spellings), np.int64)
    is_consonant = ~np.isin(words.letters, script.vowel_letters)
    np.maximum.at(consonant_reach, words.per_letter(np.arange(len(spellings))), places_from_one * is_consonant)
    support = np.zeros(len(spellings))
    for size in np.unique(stem_sizes):
        relatives = ((words.lengths >= size) & (consonant_reach <= size)).nonzero()[0]
        sizes = np.full(len(relatives), size)
        letters = hash_each(words.letters[ranges(words.starts[relatives], sizes)], sizes)
        # The mark on a stem's last letter changes with the ending.
        marks = words.marks[ranges(words.starts[relatives], sizes - 1)] & _significant_marks(script)
        _, families = np.unique(mix(letters, hash_each(marks, sizes - 1)), return_inverse=True)
        _, of_same_word = np.unique(mix(families, words.keys[relatives]), return_inverse=True)
        of_others = _group_totals(families, weights[relatives]) - _group_totals(of_same_word, weights[relatives])
        has_this_stem = stem_sizes[relatives] == size
        support[relatives[has_this_stem]] = of_others[has_this_stem]
    _, word_numbers = np.unique(words.keys, return_inverse=True)
    return support / (_group_totals(word_numbers, support) + 1)


def _group_totals(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(groups, weights)[groups]


def _agreeing_pairs(script: Script, spellings: Spellings, needs: Needs) -> Candidates:
    """The pairs of spellings that are one reading: they differ only in jazm, or where one omits a needed mark."""
    words = spellings.words
    pairs = spellings.find(words.keys, words.lengths)
    marks = spellings.marks(pairs.owners)
    other_marks = spellings.marks(pairs.entries)
    other_has_marks = words.per_letter(words.per_token(words.marks) > 0)[words.places(pairs.entries)]
    is_left_out = needs.of_letters(words)[words.places(pairs.owners)] & (other_marks == 0) & other_has_marks
    letters_agree = ((marks ^ other_marks) & _significant_marks(script) == 0) | is_left_out
    return pairs.take(all_each(letters_agree, words.lengths[pairs.owners]))


def _is_flagged(spellings: Spellings, sparse_words: Text) -> np.ndarray:
    """[entries] bool: whether the text writes marks that pick this spelling out, but more often writes none."""
    forms, _ = Spellings.of(sparse_words)
    words = spellings.words
    pairs = forms.find(words.keys, words.lengths)
    lengths = words.lengths[pairs.owners]
    # The mark on a last letter belongs to the phrase more than to the word.
    written = np.where(forms.words.is_last(), 0, forms.words.marks)[forms.words.places(pairs.entries)]
    is_bare = sum_each(written != 0, lengths) == 0
    fits = ~is_bare & all_each(written & ~spellings.marks(pairs.owners) == 0, lengths)
    flagged_uses = np.bincount(pairs.owners, forms.counts[pairs.entries] * fits, len(spellings))
    bare_uses = np.bincount(pairs.owners, forms.counts[pairs.entries] * is_bare, len(spellings))
    return (flagged_uses > 0) & (flagged_uses < bare_uses)
