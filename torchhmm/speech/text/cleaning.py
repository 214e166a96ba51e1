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
        **dict.fromkeys("‐‑‒−", "-"),
        **dict.fromkeys("—―–", " -- "),
        **dict.fromkeys("¡¿•·◦▪™®†‡¶⁰¹⁴⁵⁶⁷⁸⁹\u200b", " "),
        **dict.fromkeys("\x0b\x0c\x85\u2028", "\n"),
        "\u2029": "\n\n",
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
_PRICE = re.compile(r"([£€¥₹]) ?(\d(?:[\d,.]*\d)?(?: (?:thousand|[mb]illion|trillion)\b)?)")
_TEMPERATURE = re.compile(r"° ?([CF])\b")
_SCALES = {"C": "Celsius", "F": "Fahrenheit"}
_RANGE = re.compile(r"(?<=\d)–(?=\d)")
# Accents, and what only joins or shapes its neighbours.
_SILENT_CATEGORIES = ("Mn", "Me", "Cf")
_UNUSUAL = re.compile(r"[^ -~\n\r]")

# Festival would name each of these marks, which are there for the eye.
_DECORATION = re.compile(r"[_|~^\\<>]+|\*\*+|\*(?=\S)|(?<=\S)\*|^ *(?:\*|#+|-) |[=#+]{3,}", re.MULTILINE)
_DASH = re.compile(r" ?--+ ?| - ")


class Speakable(NamedTuple):
    text: str
    """Printable ASCII and line ends."""
    left_out: str
    """The characters that have no English reading, such as emoji and other scripts."""


def speakable(text: str) -> Speakable:
    """Accents go, quotes become straight, and some signs become words."""
    text = _PRICE.sub(_price_in_words, text)
    text = _TEMPERATURE.sub(lambda match: f" degrees {_SCALES[match[1]]}", text)
    text = _RANGE.sub(" to ", text).translate(_REPLACEMENTS)
    left_out = []

    def in_ascii(match: re.Match[str]) -> str:
        reading = _reading_of(match[0])
        if reading is None:
            left_out.append(match[0])
        return " " if reading is None else reading

    text = _DECORATION.sub(" ", _UNUSUAL.sub(in_ascii, text))
    return Speakable(text=_DASH.sub(", ", text), left_out="".join(left_out))


def _price_in_words(match: re.Match[str]) -> str:
    sign, amount = match.groups()
    ending = "" if amount == "1" or sign == "¥" else "s"
    return f"{amount} {_CURRENCIES[sign]}{ending} "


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
