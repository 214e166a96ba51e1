"""What the line reader sees of a word: the word itself, its possible stems, its two ends and its pattern.

Saved models hold weights by these pieces' keys, so each must keep its meaning.
"""

import numpy as np

from torchhmm.diacritics.letters.stacks import places_among
from torchhmm.diacritics.writing.ranges import hash_each, mix, ranges
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text

# Letters off the front and the back of a word. What is left may be a stem, whose weights all its forms share.
_CUTS = [(1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (1, 1), (1, 2)]
_LEAST_STEM_LETTERS = 2
_END_SIZES = (1, 2, 3)
_MAX_PIECES = 30_000
_LEAST_COUNT = 8
# Row 0 stands for no piece. The next two say that a token is the first of its line, and the last.
_FIRST_IN_LINE = 1
_LAST_IN_LINE = 2
_NO_PIECE = 0


def common_pieces(script: Script, text: Text) -> np.ndarray:
    """The rising int64 keys of the pieces that a model of this text gets."""
    _, firsts, word_counts = np.unique(text.keys, return_index=True, return_counts=True)
    keys = _piece_keys(script, text.take(firsts))
    pieces, inverse = np.unique(keys.ravel(), return_inverse=True)
    counts = np.bincount(inverse, word_counts.repeat(keys.shape[1]))
    counts[pieces == _NO_PIECE] = 0
    top = (-counts).argsort(kind="stable")[:_MAX_PIECES]
    return np.sort(pieces[top][counts[top] >= _LEAST_COUNT])


def piece_table_height(pieces: np.ndarray) -> int:
    return _LAST_IN_LINE + len(pieces) + 1


def piece_rows(script: Script, pieces: np.ndarray, text: Text) -> np.ndarray:
    """[W, F] int32: each token's rows in the table of pieces."""
    _, firsts, inverse = np.unique(text.keys, return_index=True, return_inverse=True)
    places = places_among(pieces, _piece_keys(script, text.take(firsts)))
    word_rows = np.where(places > 0, places + _LAST_IN_LINE, 0).astype(np.int32)
    is_first = np.diff(text.lines, prepend=-1) != 0
    is_last = np.roll(is_first, -1)
    edge_rows = np.stack([is_first * _FIRST_IN_LINE, is_last * _LAST_IN_LINE], 1).astype(np.int32)
    return np.hstack([word_rows[inverse], edge_rows])


def _piece_keys(script: Script, words: Text) -> np.ndarray:
    """[W, F] int64."""
    lengths = words.lengths
    pattern_letters = np.where(np.isin(words.letters, script.pattern_letters), words.letters, 0)

    def span(letters: np.ndarray, skipped: np.ndarray | int, sizes: np.ndarray) -> np.ndarray:
        return hash_each(letters[ranges(words.starts + skipped, sizes)], sizes)

    kinds = [words.keys, lengths, hash_each(pattern_letters, lengths)]
    for size in _END_SIZES:
        sizes = lengths.clip(max=size)
        kinds += [span(words.letters, 0, sizes), span(words.letters, lengths - sizes, sizes)]
    keys = [mix(number, values) for number, values in enumerate(kinds)]

    for front, back in [(0, 0), *_CUTS]:
        sizes = (lengths - front - back).clip(min=0)
        keys.append(np.where(sizes >= _LEAST_STEM_LETTERS, span(words.letters, front, sizes), _NO_PIECE))
    return np.stack(keys, 1)
