"""The error for anything a user can put right."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """A file, model or option is wrong. The message gives the place, the cause and the remedy."""


class LineError(InputError):
    """One record is wrong, and the rest of its file may be sound."""


def error_at(source: str, line: int, message: str) -> InputError:
    return LineError(f"{source}:{line}: {message}")


def excerpt(text: str, limit: int = 40) -> str:
    """Quote a piece of the user's text so that it fits a one-line message."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def visible(text: str) -> str:
    """Control characters would steer a terminal, and XML cannot hold them."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value), list(choices), n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    raise InputError(f"unknown {what} {value!r}{guess}; choose from {', '.join(choices)}")
