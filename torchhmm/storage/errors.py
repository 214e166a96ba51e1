"""The error for anything a user can put right, and helpers that word its messages."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """The `ValueError` raised when a file, a model or an option is wrong.

    Its message is one line that can be shown to a user as it is. It gives the cause and the remedy, after the file's
    name and the line's number where there are any.

    Example:
        >>> import torchhmm
        >>> try:
        ...     torchhmm.read_tagged("absent.conllu")
        ... except torchhmm.InputError as error:
        ...     print(error)
        absent.conllu: no such file or folder; check the path
    """


class LineError(InputError):
    """One record is wrong, and the rest of its file may be sound."""


def error_at(source: str, line: int, message: str) -> InputError:
    """The error for one line of the file that is named `source`."""
    return LineError(f"{source}:{line}: {message}")


def excerpt(text: str, limit: int = 40) -> str:
    """Quote a piece of the user's text so that it fits a one-line message."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def visible(text: str) -> str:
    """Write control characters as escapes, since they would steer a terminal, and XML cannot hold them."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is none of the choices, and suggest the closest. `what` is a noun, such as "format"."""
    if isinstance(value, str) and value in choices:
        return
    closest = difflib.get_close_matches(str(value), list(choices), n=1)
    guess = f" (did you mean {closest[0]!r}?)" if closest else ""
    raise InputError(f"unknown {what} {value!r}{guess}; choose from {', '.join(choices)}")
