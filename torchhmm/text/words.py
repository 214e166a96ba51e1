"""What can be told from a word's spelling alone."""

import re
import unicodedata
from operator import itemgetter

import numpy as np

from torchhmm.text.numbering import numbers_of

_PENN_BRACKETS = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}

# Corpora disagree on these. The first spelling that a model knows stands in for one that it does not.
_STAND_INS = {
    "“": ("``", '"'),
    "”": ("''", '"'),
    "‘": ("`", "'"),
    "``": ("“", '"'),
    "''": ("”", '"'),
    "…": ("...",),
    "—": ("--", "-"),
    "–": ("--", "-"),
}

_CONTACT = re.compile(
    r"""
      \w@ | @\w                                                 # e-mail addresses, their pieces, handles
    | :// | \bwww\. | ^mailto:                                  # URLs
    | \w\.(?:com|org|net|edu|gov|mil|info|biz|io|html?|php|aspx?)\b
    | \w\w\.[a-z]{2,4}/ | \w\.(?:co|ac)\.[a-z]{2}\b
    | \d(?:[-./() +]{0,2}\d){6}                                 # phone numbers: seven digits or more
    | ^(?:x|ext\.?)[-\d]{4,}$ | ^\d{1,2}-\d{4}$ | ^\d{3}-\d{3}$  # extensions, and pieces of numbers
    """,
    re.VERBOSE | re.IGNORECASE,
)

_SUFFIX_CLASSES = {
    "noun": tuple("tion sion ment ness ity ship hood dom ism ist ance ence age er or".split()),
    "verb": tuple("ate ify ise ize ing ed".split()),
    "adjective": tuple("able ible al ful ic ish ive less ous ian ese".split()),
    "adverb": tuple("ly ward wards wise".split()),
}
UNKNOWN_CLASSES = ("digit", "punctuation", "capital", *_SUFFIX_CLASSES, "other")


def normal_form(word: str) -> str:
    """The spelling under which a word is counted and looked up: NFC, plain apostrophes, no Penn escapes."""
    if not word.isascii():
        word = unicodedata.normalize("NFC", word).replace("’", "'")
    if "\\" in word:
        word = word.replace("\\/", "/").replace("\\*", "*")
    return _PENN_BRACKETS.get(word, word)


def normal_forms(words: list[str]) -> list[str]:
    """`normal_form` of each. Only those that are not plain letters and digits of ASCII cost a call in Python."""
    return [word if word.isalnum() and word.isascii() else normal_form(word) for word in words]


def number_words(words: list[str]) -> dict[str, int]:
    """Each word's index. A quote or dash that is not among the words gets the index of its stand-in."""
    numbers = numbers_of(words)
    for word, stand_ins in _STAND_INS.items():
        known_stand_ins = [stand_in for stand_in in stand_ins if stand_in in numbers]
        if known_stand_ins:
            numbers.setdefault(word, numbers[known_stand_ins[0]])
    return numbers


def are_capitalised(words: list[str]) -> np.ndarray:
    """[n] bool: whether each word begins with a capital."""
    return np.fromiter(map(str.isupper, map(itemgetter(slice(1)), words)), bool, len(words))


def is_contact(word: str) -> bool:
    """Whether a word looks like an e-mail address, a URL or a phone number."""
    return not word.isalpha() and _CONTACT.search(word) is not None


def unknown_class(word: str) -> str:
    """The first of `UNKNOWN_CLASSES` that fits the word."""
    if any(character.isdigit() for character in word):
        return "digit"
    if any(unicodedata.category(character)[0] in "PS" for character in word):  # punctuation or symbol
        return "punctuation"
    if any(character.isupper() for character in word):
        return "capital"
    for name, suffixes in _SUFFIX_CLASSES.items():
        if word.endswith(suffixes):
            return name
    return "other"
