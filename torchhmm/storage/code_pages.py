"""Recognises Western text in Windows-1252 and Arabic-script text in Windows-1256.

Any bytes decode in almost any code page, so a guess rests on the text that comes out: its letters must be those of
one language. Czech, Turkish or Russian, read in the wrong page, fail that test.
"""

import re
from collections import Counter

# Accented Latin letters, curly quotes and dashes, or a run of Arabic letters, as UTF-8 spells them.
UTF8_TEXT = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]|(?:[\xd8-\xdb][\x80-\xbf]){3}")

_ASCII_BYTES = bytes(range(0x80))
_SIGNS = "‘’‚“”„«»‹›–—…•·°§€£©®™±×½¼\u00a0\u00ad\u200c\u200d\u200e\u200f"
_WESTERN_ALPHABETS = {
    "Catalan": "àçéèíïóòúü",
    "Dutch": "áéèëíïóöúü",
    "French": "àâçéèêëîïôœùûü",
    "German": "äöüßé",
    "Italian": "àéèìóòù",
    "Nordic": "åäæéöøü",
    "Portuguese": "áàâãçéêíóôõúüºª",
    "Spanish": "áéíñóúü¿¡ºª",
}
# Names and loanwords from other languages make up the rest.
_LEAST_FITTING_SHARE = 0.97
# In English, accents are this rare, and come from any language.
_LOANWORD_SHARE = 0.005
# Western words have few accents in a row. In other scripts, every letter is beyond ASCII.
_LONG_RUN = re.compile(rb"[\xc0-\xff]{4}")
_ALEF = "\u0627"
# Alef is 12 to 15% of the letters of Arabic, Persian and Urdu, and half of that in text with vowel marks.
_LEAST_ALEF_SHARE = 0.05
_FEWEST_ARABIC_LETTERS = 12


def guess_code_page(sample: bytes) -> str | None:
    """The encoding of bytes that are not UTF-8: "windows-1252", "windows-1256", or None if that is in doubt."""
    if UTF8_TEXT.search(sample) or 0 in sample:
        return None
    beyond_ascii = sample.translate(None, _ASCII_BYTES)
    if _LONG_RUN.search(sample):
        return "windows-1256" if _is_arabic(beyond_ascii.decode("cp1256")) else None
    return "windows-1252" if _is_western(beyond_ascii.decode("cp1252", "replace"), len(sample)) else None


def _is_western(characters: str, text_length: int) -> bool:
    letters = Counter(character for character in characters.lower() if character not in _SIGNS)
    alphabets = list(_WESTERN_ALPHABETS.values())
    if letters.total() < _LOANWORD_SHARE * text_length:
        alphabets.append("".join(alphabets))
    fitting = max(sum(letters[letter] for letter in set(alphabet)) for alphabet in alphabets)
    return fitting >= _LEAST_FITTING_SHARE * letters.total()


def _is_arabic(characters: str) -> bool:
    letters = [character for character in characters if character not in _SIGNS]
    arabic_count = sum("\u0600" <= letter <= "\u06ff" for letter in letters)
    if arabic_count < max(_FEWEST_ARABIC_LETTERS, _LEAST_FITTING_SHARE * len(letters)):
        return False
    return letters.count(_ALEF) >= _LEAST_ALEF_SHARE * arabic_count
