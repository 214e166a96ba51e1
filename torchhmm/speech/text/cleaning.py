"""Rewrites text in the plain ASCII that Festival's English rules know."""

import re
import unicodedata
from typing import NamedTuple

_LETTERS = dict(pair.split(":") for pair in "ß:ss æ:ae œ:oe ø:o đ:d ð:th þ:th ł:l ı:i ħ:h".split())
_REPLACEMENTS = str.maketrans(
    {
        **{letter.upper(): plain.title() for letter, plain in _LETTERS.items() if letter not in "ßı"},
        **_LETTERS,
        **dict.fromkeys("‘’‚‛′ʼ´`", "'"),
        **dict.fromkeys("“”„‟«»‹›″", '"'),
        **dict.fromkeys("[{", "("),
        **dict.fromkeys("]}", ")"),
        **dict.fromkeys("‐‑‒−", "-"),
        **dict.fromkeys("—―–", " -- "),
        **dict.fromkeys("¡¿·™®†‡¶⁰¹⁴⁵⁶⁷⁸⁹\u200b", " "),
        **dict.fromkeys("\x0b\x0c\x85\u2028", "\n"),
        "\u2029": "\n\n",
        **dict.fromkeys("•◦▪", "* "),
        "。": ". ",
        "…": "... ",
        "⁄": "/",
        "½": " 1/2",
        "¼": " 1/4",
        "¾": " 3/4",
        "²": " squared ",
        "³": " cubed ",
        "×": " times ",
        "÷": " divided by ",
        "±": " plus or minus ",
        "°": " degrees ",
        "§": " section ",
        "©": " copyright ",
        "¢": " cents ",
        "£": " pounds ",
        "€": " euros ",
        "¥": " yen ",
        "₹": " rupees ",
    }
)
_CURRENCIES = {"£": "pound", "€": "euro", "¥": "yen", "₹": "rupee"}
_HUNDREDTHS = {"£": "pence", "€": "cents", "¥": "sen", "₹": "paise"}
_PRICE = re.compile(r"([£€¥₹]) ?(\d(?:[\d,.]*\d)?(?: (?:thousand|[mb]illion|trillion)\b)?)")
# Signs whose reading depends on their neighbours.
_IN_CONTEXT = [
    (re.compile(pattern), words)
    for pattern, words in {
        r"\x1b\[[0-9;]*[A-Za-z]": "",  # a terminal's colour code
        r"° ?C\b": " degrees Celsius",
        r"° ?F\b": " degrees Fahrenheit",
        r"(?<=\d)–(?=\d)": " to ",
        r"(?<=\d) ?½": " and a half ",
        r"(?<=\d) ?¼": " and a quarter ",
        r"(?<=\d) ?¾": " and three quarters ",
    }.items()
]
# Accents, and what only joins or shapes its neighbours.
_SILENT_CATEGORIES = ("Mn", "Me", "Cf")
_UNUSUAL = re.compile(r"[^ -~\n\r]")
# Festival would name each mark that is there for the eye, and spell out any word that has one inside it.
_IN_ASCII = [
    (re.compile(pattern, re.MULTILINE), words)
    for pattern, words in {
        r"^ *[*-] |^ *#+ ": "\n",  # a list item or a heading
        r"(?<=\d) ?\* ?(?=\d)": " times ",
        r"(?<=\w) < (?=\w)": " less than ",
        r"(?<=\w) > (?=\w)": " greater than ",
        r"#(?=\d)": " number ",
        r"&": " and ",
        r"[_|~^\\<>*]+|[=#+]{3,}": " ",
        r" ?--+ ?| - ": ", ",
        r"(?<=[A-Za-z])([,;:!?)]+)(?=[A-Za-z])": r"\1 ",
        r"(?<=\w)\(": " (",
    }.items()
]


class Speakable(NamedTuple):
    text: str
    """Printable ASCII and line ends."""
    left_out: str
    """The characters that have no English reading, such as emoji and other scripts."""


def speakable(text: str) -> Speakable:
    """Accents go, quotes become straight, and some signs become words."""
    text = _PRICE.sub(_price_in_words, text)
    for pattern, words in _IN_CONTEXT:
        text = pattern.sub(words, text)
    left_out = []

    def in_ascii(match: re.Match[str]) -> str:
        reading = _reading_of(match[0])
        if reading is None:
            left_out.append(match[0])
        return " " if reading is None else reading

    text = _UNUSUAL.sub(in_ascii, text.translate(_REPLACEMENTS))
    for pattern, words in _IN_ASCII:
        text = pattern.sub(words, text)
    return Speakable(text=text, left_out="".join(left_out))


def _price_in_words(match: re.Match[str]) -> str:
    sign, amount = match.groups()
    with_cents = re.fullmatch(r"([\d,]+)\.(\d\d)", amount)
    whole, cents = with_cents.groups() if with_cents else (amount, "")
    ending = "" if whole == "1" or sign == "¥" else "s"
    words = f" {whole} {_CURRENCIES[sign]}{ending}"
    if not cents.strip("0"):
        return words
    return f"{words} and {int(cents)} {_HUNDREDTHS[sign]}"


def _reading_of(character: str) -> str | None:
    category = unicodedata.category(character)
    if character.isspace() or category == "Cc":
        return " "
    if category == "Nd":
        return str(unicodedata.digit(character))
    parts = unicodedata.normalize("NFKD", character).translate(_REPLACEMENTS)
    plain = "".join(part for part in parts if unicodedata.category(part) not in _SILENT_CATEGORIES)
    if not plain.isascii():
        return None
    # A fraction must not run into the number before it.
    return f" {plain}" if category == "No" else plain
