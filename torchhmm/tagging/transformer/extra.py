"""Checks for the `transformers` extra, without importing it."""

from importlib.util import find_spec

from torchhmm.storage.errors import InputError


def has_transformers() -> bool:
    return find_spec("transformers") is not None


def check_transformers() -> None:
    if not has_transformers():
        raise InputError("kind transformer needs the `transformers` extra; run `pip install 'transformers>=5'`")
