"""All that the letter CRF sees of a letter, its word and the words around, as rows of its two tables."""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.hashed_features import HashedFeatures
from torchhmm.diacritics.letters.network_features import NetworkFeatures, Vocabulary
from torchhmm.diacritics.letters.windows import Letters
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text


class Rows(NamedTuple):
    """The int32 table rows of n words with M letters. Row 0 stands for no feature."""

    hashed: np.ndarray
    """[M, F], in the table of hashed features."""
    letters: np.ndarray
    """[M, F'], in the network's table of embeddings."""
    words: np.ndarray
    """[n, F''], in the network's table too."""


class Features:
    """Describes any words of one text."""

    def __init__(
        self, script: Script, vocabulary: Vocabulary, uses_context: bool, hashed_height: int, text: Text
    ) -> None:
        """`hashed_height` is the number of rows in the table of hashed features."""
        self._text = text
        self._hashed = HashedFeatures(script, uses_context, hashed_height, text)
        self._network = NetworkFeatures(vocabulary, uses_context, text)

    def __call__(self, tokens: np.ndarray, has_context: np.ndarray | None = None) -> Rows:
        """The rows of `tokens` [n]. Words without `has_context` [n], such as a lexicon's, see no neighbours."""
        letters = Letters(self._text, tokens)
        return Rows(
            hashed=self._hashed.rows(letters, has_context),
            letters=self._network.letter_rows(letters),
            words=self._network.word_rows(tokens, has_context),
        )
