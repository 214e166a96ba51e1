"""The readings of words that a sparsely marked text tells apart.

Such a text may leave a word bare to save trouble, or because bare is how one of its readings is written. The second
shows in that the words around foretell the marks. A form is a word as it is written, with whatever marks it has there.
A reading is a form that is not just another with some marks left out.
"""

from itertools import pairwise

import numpy as np

from torchhmm.diacritics.letters.stacks import places_among
from torchhmm.diacritics.sources.spellings import Spellings
from torchhmm.diacritics.writing.text import Text

MAX_READINGS = 8
"""Of one word."""
# Marks that are written more rarely than this are there to flag an unusual reading.
LEAST_SHARE_TO_TRUST = 0.04
# A neighbour foretells a word's marks if it makes them this much likelier, summed over the word's uses.
_LEAST_GAIN_IN_NATS = 2.0
# Beside any one neighbour, the word's overall share of marked uses weighs as much as this many uses.
_PRIOR_WEIGHT = 4.0


def find_readings(text: Text, tokens: np.ndarray) -> tuple[Spellings, np.ndarray]:
    """The readings of those words of `tokens` [n] that are ever marked, and [n] each token's reading or -1."""
    forms, token_forms = Spellings.of(text.take(tokens), MAX_READINGS)
    uses = _uses_of_forms(tokens, token_forms, len(forms))
    # A word's forms lie together.
    _, first_forms = np.unique(forms.words.keys, return_index=True)
    kept = []
    for first, stop in pairwise([*first_forms.tolist(), len(forms)]):
        marks = forms.marks(np.arange(first, stop)).reshape(stop - first, -1)
        readings = _distinct_readings(text, marks, uses[first:stop])
        if marks[readings].any():
            kept += [first + index for index in readings]
    kept_forms = np.array(kept, np.int64)
    return forms.take(kept_forms), places_among(kept_forms, token_forms) - 1


def _uses_of_forms(tokens: np.ndarray, token_forms: np.ndarray, form_count: int) -> list[np.ndarray]:
    """For each form, the tokens that are written so."""
    order = token_forms.argsort(kind="stable")
    starts = token_forms[order].searchsorted(np.arange(form_count))
    # The first piece holds the tokens of form -1, whose forms were too rare to keep.
    return np.split(tokens[order], starts)[1:]


def _distinct_readings(text: Text, marks: np.ndarray, uses: list[np.ndarray]) -> list[int]:
    """Which of one word's forms are readings. `marks` is [forms, letters], and `uses` has each form's tokens."""
    kept = set(range(len(marks)))
    barest_first = np.count_nonzero(marks, axis=1).argsort(kind="stable")
    for form in barest_first.tolist():
        # A richer form has all of this one's marks, and more.
        richer = [other for other in sorted(kept - {form}) if not (marks[form] & ~marks[other]).any()]
        if not richer:
            continue
        richer_uses = np.concatenate([uses[other] for other in richer])
        # The mark on a last letter belongs to the phrase more than to the word.
        richer_inside = [other for other in richer if (marks[other, :-1] != marks[form, :-1]).any()]
        count_inside = sum(len(uses[other]) for other in richer_inside)
        marks_are_usual = count_inside >= LEAST_SHARE_TO_TRUST * len(uses[form]) or len(richer_uses) > len(uses[form])
        if marks_are_usual and not _is_foretold(text, uses[form], richer_uses):
            kept.remove(form)
    return sorted(kept)


def _is_foretold(text: Text, bare: np.ndarray, marked: np.ndarray) -> bool:
    """Whether knowing the word before, or the word after, helps to tell a word's bare and marked tokens apart.

    Each token is predicted from all the others.
    """
    tokens = np.append(bare, marked)
    sides = np.repeat([0, 1], [len(bare), len(marked)])
    prior = (_group_sizes(sides) - 0.5) / len(tokens)
    for offset in (-1, 1):
        _, neighbours = np.unique(text.neighbours(text.keys, offset, tokens), return_inverse=True)
        others = _group_sizes(neighbours) - 1
        others_on_same_side = _group_sizes(2 * neighbours + sides) - 1
        gains = np.log((others_on_same_side / prior + _PRIOR_WEIGHT) / (others + _PRIOR_WEIGHT))
        if gains.sum() > _LEAST_GAIN_IN_NATS:
            return True
    return False


def _group_sizes(groups: np.ndarray) -> np.ndarray:
    """For each item, how many items are in its group."""
    return np.bincount(groups)[groups]


def rival_marks(readings: Spellings) -> np.ndarray:
    """For each letter of each reading, the marks which would make it a more fully marked reading of the word."""
    words = readings.words
    # Every reading is paired with each reading of the same word, and the pairs' letters are laid end to end.
    pairs = readings.find(words.keys, words.lengths)
    pair_count = len(pairs.owners)
    letter_pairs = np.arange(pair_count).repeat(words.lengths[pairs.owners])
    marks = readings.marks(pairs.owners)
    other_marks = readings.marks(pairs.entries)

    other_is_richer = np.bincount(letter_pairs, weights=marks & ~other_marks, minlength=pair_count) == 0
    added_marks = np.where(other_is_richer[letter_pairs], other_marks & ~marks, 0)
    rivals = np.zeros_like(words.marks)
    np.bitwise_or.at(rivals, words.places(pairs.owners), added_marks)
    return rivals
