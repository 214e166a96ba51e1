"""Weighs each word's spellings against each other, so that the usual reading wins over a rare one.

A dictionary lists rare readings as readily as common ones, and may leave out the reading that needs no mark. So each
kind of source has a vote for the spellings that agree with it, and running text adds what it knows of frequency.
"""

import numpy as np

from torchhmm.diacritics.sources.lexicon import Lexicon, Listed
from torchhmm.diacritics.sources.needs import Needs
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.ranges import all_each, sum_each
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text

_JAZM = "\u0652"

# A pronouncing dictionary is short, and so keeps to the readings in use. A word that a dictionary lists with no
# mark may only have been overlooked.
_MARKED_VOTE = 1.0
_SPOKEN_VOTE = 1.25
_BARE_VOTE = 0.5
# The commonest words of a language are short, and most need no mark. This vote is for the bare spelling of a word that
# could do without, that sparsely marked text never marks, and that makes up this share of it, and this many tokens.
_COMMON_WORD_VOTE = 1.1
_COMMON_SHARE = 0.003
_COMMON_COUNT = 100
_SHARE_OF_SLIPS = 0.001
# A reading that writers flag with a mark, while they mostly leave the word bare, keeps this share of its votes.
_FLAGGED_SHARE = 0.5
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
    is_bare = is_bare[believed] & ~is_spoken
    listed_entries = entries[: len(believed)]
    electorates = (
        (listed_entries[~is_spoken & ~is_bare & ~is_tagged], _MARKED_VOTE),
        (listed_entries[~is_spoken & is_tagged], _MARKED_VOTE),
        (listed_entries[is_spoken], _SPOKEN_VOTE),
        (listed_entries[is_bare & ~is_tagged], _BARE_VOTE),
        (entries[len(believed) :], _COMMON_WORD_VOTE),
    )
    spellings = lexicon.spellings
    pairs = _agreeing_pairs(script, spellings, needs)
    votes = np.zeros(len(spellings))
    for chosen, vote in electorates:
        votes[np.unique(pairs.owners[np.isin(pairs.entries, chosen)])] += vote
    votes[_is_flagged(spellings, sparse_words)] *= _FLAGGED_SHARE
    votes += _VOTE_PER_MARK * spellings.words.per_token(spellings.words.marks != 0)
    return lexicon._replace(votes=votes.astype(np.float16), needs=needs)


def _common_bare_words(words: Text, needs: Needs) -> Text:
    _, firsts, inverse, counts = np.unique(words.keys, return_index=True, return_inverse=True, return_counts=True)
    marked_counts = np.bincount(inverse, words.per_token(words.marks) > 0, len(counts))
    is_common = counts >= max(_COMMON_SHARE * len(words.lengths), _COMMON_COUNT)
    common = words.take(firsts[is_common & (marked_counts <= _SHARE_OF_SLIPS * counts)]).bare()
    return common.take((~needs.any_in(common)).nonzero()[0])


def _agreeing_pairs(script: Script, spellings: Spellings, needs: Needs) -> Candidates:
    """The pairs of spellings that are one reading: they differ only in jazm, or where one omits a needed mark."""
    words = spellings.words
    pairs = spellings.find(words.keys, words.lengths)
    significant = ~script.stack(_JAZM) if _JAZM in script.marks else -1
    marks = spellings.marks(pairs.owners)
    other_marks = spellings.marks(pairs.entries)
    is_left_out = needs.of_letters(words)[words.places(pairs.owners)] & (other_marks == 0)
    letters_agree = ((marks ^ other_marks) & significant == 0) | is_left_out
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
