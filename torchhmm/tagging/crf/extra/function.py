"""Calls a user's feature function, and reads what it returns as python-crfsuite would."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from torchhmm.storage.errors import InputError, excerpt

MAX_VALUE = 1e6

# These are tested for every feature of every word, so they are built once, with the abstract classes last.
_STRINGS = (str, bytes)
_NUMBERS = (int, float, np.bool_, Real)
_NESTED = (list, tuple, set, frozenset, Mapping)

FeatureFunction: TypeAlias = Callable[[list[Any]], Iterable[Iterable[str] | Mapping[str, Any]]]
"""From a sentence of words, or of (word, inputs...), to each word's features."""
WordFeatures = list[tuple[str, float]]
"""Names with their values. A name that comes twice counts twice."""


def check_function(function: object) -> None:
    if not callable(function):
        raise InputError(f"features must be a function from a sentence to its words' features, got {function!r:.60}")


def name_of(function: FeatureFunction) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def call(function: FeatureFunction, columns: Sequence[Sequence[str]]) -> list[WordFeatures]:
    """Each word's features. `columns` has one sentence's words, and then each input."""
    words = columns[0]
    returned = function(list(words) if len(columns) == 1 else list(zip(*columns, strict=True)))
    try:
        if not isinstance(returned, Iterable) or isinstance(returned, str | Mapping):
            raise InputError(f"it must return a list with an item for each word, not {returned!r:.60}")
        items = list(returned)
        if len(items) != len(words):
            raise InputError(f"it must return an item for each of the {len(words)} words, not {len(items)}")
        return list(map(flatten, items))
    except InputError as error:
        raise InputError(f"the feature function failed on {excerpt(' '.join(words))}: {error}") from None


def flatten(item: object, prefix: str = "") -> WordFeatures:
    """One word's features, from a list of names or from a dictionary."""
    if isinstance(item, _STRINGS) or not isinstance(item, Iterable):
        raise InputError(f"a word's features must be a list of strings or a dict, not {item!r:.60}")
    if not isinstance(item, Mapping):
        names = [prefix + _text(name) for name in item]
        # A set's order differs from one process to the next, and with it the features that dropout would hide.
        if isinstance(item, set | frozenset):
            names.sort()
        return [(name, 1.0) for name in names]
    features = []
    for key, value in item.items():
        name = prefix + _text(key)
        if isinstance(value, _STRINGS):
            features.append((f"{name}:{_text(value)}", 1.0))
        elif isinstance(value, _NUMBERS):
            number = float(value)
            if not abs(number) <= MAX_VALUE:
                raise InputError(f"{excerpt(name)} is {value}; scale it to lie within ±{MAX_VALUE:,.0f}")
            if number:
                features.append((name, number))
        elif isinstance(value, _NESTED):
            features += flatten(value, f"{name}:")
        else:
            raise InputError(f"{excerpt(name)} must be a string, number, bool, list or dict, not {value!r:.60}")
    return features


def _text(name: object) -> str:
    if isinstance(name, str):
        return name
    if isinstance(name, bytes):
        return name.decode("utf-8", "backslashreplace")
    raise InputError(f"a feature's name must be a string, not {name!r:.60}")
