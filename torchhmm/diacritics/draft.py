"""A text whose marks are being chosen, and the sources that choose them.

A text has N letters in W tokens. Each letter has bounds: the marks that it must have, and those that it may have. They
start from the marks that were typed, and the corpus may narrow them. Every later source keeps within them.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchhmm.diacritics.letters.stacks import ANY, Bounds, LetterModel
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.corpus import Corpus
from torchhmm.diacritics.sources.lexicon import Lexicon
from torchhmm.diacritics.sources.spellings import Spellings
from torchhmm.diacritics.sources.stemmer import Stemmer
from torchhmm.diacritics.writing.ranges import hash_each, mix, ranges, starts_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.batching import group_by_length
from torchhmm.ops.backend import Backend
from torchhmm.tagging.tagger import Tagger

SOURCES = ("none", "corpus", "lexicon", "pos", "stemmer", "letters", "overrides")
NO_SOURCE = SOURCES.index("none")
_WORDS_AT_ONCE = 2000


class Sources(NamedTuple):
    """All that a diacritizer consults."""

    script: Script
    letters: LetterModel
    corpus: Corpus | None
    lexicon: Lexicon
    looks_up_lexicon: bool
    """If not, the lexicon is there for the stemmer."""
    stemmer: Stemmer | None
    tagger: Tagger | None
    tag_classes: dict[str, str]
    """For each of the tagger's tags, one of the six parts of speech."""
    overrides: Spellings | None = None

    def names(self) -> list[str]:
        """Those of `SOURCES` that are in use."""
        is_used = {
            "overrides": self.overrides is not None,
            "corpus": self.corpus is not None,
            "lexicon": self.looks_up_lexicon and len(self.lexicon.spellings) > 0,
            "pos": self.tagger is not None,
            "stemmer": self.stemmer is not None,
            "letters": True,
        }
        return [name for name in is_used if is_used[name]]


class Draft:
    """What has been decided about a text so far. Each source in turn adds to it."""

    def __init__(self, sources: Sources, text: Text, backend: Backend) -> None:
        self.sources = sources
        self.text = text
        self.backend = backend
        self.bounds = Bounds(least=text.marks.copy(), most=np.full_like(text.marks, ANY))
        self.marks = text.marks.copy()
        self.has_typed_marks = text.per_token(text.marks) > 0
        self.is_open = text.is_word & (text.lengths <= MAX_WORD_LETTERS)
        """[W]: the words that have not been given their marks yet."""
        self.decided_by = np.full(len(text.lengths), NO_SOURCE, np.int8)
        self._speller = sources.letters.speller(text, backend)

    def open_tokens(self) -> np.ndarray:
        return self.is_open.nonzero()[0]

    def bounds_of(self, tokens: np.ndarray) -> Bounds:
        return self.bounds.take(self.text.places(tokens))

    def credit(self, tokens: np.ndarray, source: str) -> None:
        """The first source to speak of a word is the one that decided it."""
        uncredited = tokens[self.decided_by[tokens] == NO_SOURCE]
        self.decided_by[uncredited] = SOURCES.index(source)

    def settle(self, tokens: np.ndarray, marks: np.ndarray, source: str) -> None:
        """Gives the tokens their marks for good."""
        places = self.text.places(tokens)
        self.marks[places] = kept_within(self.bounds.take(places), marks)
        self.is_open[tokens] = False
        self.credit(tokens, source)

    def spell(self, tokens: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """The letter model's best [M] marks for n tokens, which may repeat, within `bounds`; and their [n] scores."""
        lengths = self.text.lengths[tokens]
        starts = starts_of(lengths)
        if self.sources.letters.uses_context:
            asked = np.arange(len(tokens))
            answered_by = asked
        else:
            # The same word within the same bounds has the same answer, so only one of them is asked about.
            keys = mix(self.text.keys[tokens], hash_each(bounds.least, lengths), hash_each(bounds.most, lengths))
            _, asked, inverse = np.unique(keys, return_index=True, return_inverse=True)
            answered_by = asked[inverse]

        marks = np.zeros_like(bounds.least)
        scores = np.zeros(len(tokens), np.float32)
        # In the order of the text, a token's repeats share a batch, in which the letter model scores it once.
        asked = asked[tokens[asked].argsort(kind="stable")]
        for group in group_by_length(torch.from_numpy(lengths[asked]), _WORDS_AT_ONCE, row_cost=lambda _: 1):
            batch = asked[group.numpy()]
            places = ranges(starts[batch], lengths[batch])
            marks[places], scores[batch] = self._speller(tokens[batch], bounds.take(places))
        return marks[ranges(starts[answered_by], lengths)], scores[answered_by]


def kept_within(bounds: Bounds, marks: np.ndarray) -> np.ndarray:
    """Where no stack that the letter model knows keeps to the bounds, the bounds prevail."""
    return np.where(bounds.admit(marks), marks, bounds.least)
