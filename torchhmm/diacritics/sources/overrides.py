"""Spellings that a user has laid down, which come before every other source."""

from collections.abc import Sequence

import numpy as np

from torchhmm.diacritics.files import Entry
from torchhmm.diacritics.sounds.entries import with_marks_from_sounds
from torchhmm.diacritics.sources.lexicon import Listed
from torchhmm.diacritics.sources.spellings import Spellings
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.errors import InputError, excerpt


def overrides_of(script: Script, entries: Sequence[Entry], earlier: Spellings | None) -> Spellings:
    """Each word's latest spelling comes first."""
    entries = [entry._replace(tags="") for entry in with_marks_from_sounds(script, entries)]
    lines = Text.of(script, [entry.marked for entry in entries])
    word_counts = np.bincount(lines.lines, lines.is_word, len(entries))
    for entry, word_count in zip(entries, word_counts, strict=True):
        if word_count != 1:
            raise InputError(f"{entry.place}: expected one {script.name} word, found {excerpt(entry.marked)}")
    words = Listed.of(script, entries[::-1], tag_map={}).words
    if earlier is not None:
        words = Text.join([words, earlier.words])
    _, entry_of_word = Spellings.of(words)
    _, firsts = np.unique(entry_of_word, return_index=True)
    # With every count at 1, the spellings of a word keep their order.
    spellings, _ = Spellings.of(words.take(np.sort(firsts)))
    return spellings
