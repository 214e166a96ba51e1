"""Makes entries of marked words from entries of pronunciations."""

import unicodedata
import warnings
from collections.abc import Sequence

from torchhmm.diacritics.files import Entry
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sounds.alignment import Sounds, phones_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text

# A few pronunciations in any real lexicon are of abbreviations or of the names of letters.
_USUAL_SHARE_OF_MISFITS = 0.2


def with_marks_from_sounds(script: Script, entries: Sequence[Entry]) -> list[Entry]:
    """The entries, in which each pronunciation has become a marked word. One that its word cannot say is left out."""
    spoken = [entry for entry in entries if entry.pronunciation]
    if not spoken:
        return list(entries)
    sounds = Sounds(script.name)
    words = Text.of(script, [entry.plain for entry in spoken]).plain_sentences(script)
    fitted = []
    misfits = []
    for entry, pieces in zip(spoken, words, strict=True):
        letters = unicodedata.normalize("NFC", "".join(pieces))
        marked = sounds.marked(letters, phones_of(entry.pronunciation)) if len(letters) <= MAX_WORD_LETTERS else None
        if marked is None or len(pieces) != 1:
            misfits.append(entry)
        else:
            fitted.append(entry._replace(plain=letters, marked=marked))
    if len(misfits) > _USUAL_SHARE_OF_MISFITS * len(spoken):
        message = (
            f"{misfits[0].place}: {len(misfits)} of {len(spoken)} pronunciations do not fit their words, and are left "
            "out; they must be in the IPA"
        )
        warnings.warn(message, stacklevel=3)
    return [entry for entry in entries if not entry.pronunciation] + fitted
