"""Writes any label or word so that it can stand between brackets, and reads it back."""

import re

_BRACKETS = {"(": "-LRB-", ")": "-RRB-"}
_EMPTY_TEXT = "-U-"
_NAMED_ESCAPES = {"-LRB-": "(", "-RRB-": ")", _EMPTY_TEXT: ""}
_ESCAPE = re.compile(r"-(?:LRB|RRB|U(?P<code>[0-9A-F]{4})?)-")
# A hyphen is escaped too where it would otherwise open an escape.
_UNSAFE = re.compile(r"[()\s\ufeff\0]|-(?=(LRB|RRB|U([0-9A-F]{4})?)[-()\s\ufeff\0])")


def escape(text: str) -> str:
    """Brackets become -LRB- and -RRB-, and spaces -U0020-. A whole -LRB- or -RRB- is taken to be escaped already."""
    if text.isalnum() or text in _BRACKETS.values():
        return text
    return _UNSAFE.sub(_escape_character, text) or _EMPTY_TEXT


def unescape(text: str) -> str:
    return _ESCAPE.sub(_unescape_character, text)


def unescape_label(label: str) -> str:
    """-LRB- and -RRB- stay as they are, because they are the treebank's tags for brackets."""
    return label if label in _BRACKETS.values() else unescape(label)


def _escape_character(match: re.Match[str]) -> str:
    character = match[0]
    return _BRACKETS.get(character) or f"-U{ord(character):04X}-"


def _unescape_character(match: re.Match[str]) -> str:
    code = match["code"]
    return _NAMED_ESCAPES[match[0]] if code is None else chr(int(code, 16))
