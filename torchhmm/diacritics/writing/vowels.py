"""One vowel is one mark: a mark that may be typed on either of two letters, and letters with too many vowels."""

import numpy as np

from torchhmm.diacritics.writing.script import Script


def floating_places(script: Script, letters: np.ndarray, marks: np.ndarray, is_last: np.ndarray) -> np.ndarray:
    """The first of each two letters that share the script's floating mark, such as tanwin. The arrays are [N]."""
    rule = script.floating
    if rule is None:
        return np.zeros(0, np.int64)
    has_mark = ((marks[:-1] | marks[1:]) & rule.mark) != 0
    places = np.flatnonzero(has_mark & ~is_last[:-1])
    is_pair = np.isin(letters[places + 1], rule.letters) & ~np.isin(letters[places], rule.letters)
    return places[is_pair]


def with_usual_placement(script: Script, marks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`marks` [N], with the floating mark at each of `floating_places` on its usual letter, as the pair's one vowel."""
    rule = script.floating
    if rule is None:
        return marks
    placed = marks.copy()
    placed[places] &= script.consonant_bits
    placed[places + 1] &= script.consonant_bits
    placed[places if rule.is_usually_before else places + 1] |= rule.mark
    return placed


def with_single_vowels(script: Script, marks: np.ndarray) -> np.ndarray:
    """Of a letter's rival vowels, which a slip in the data may give it, only the last in the script's table stays."""
    single = marks.copy()
    while True:
        rivals = single & script.rival_vowel_bits
        first_rival = rivals & -rivals
        has_several = rivals != first_rival
        if not has_several.any():
            return single
        single[has_several] ^= first_rival[has_several]
