"""Checks the options that users give to any kind of model. A model's options are a frozen dataclass."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, TypeVar

from torchhmm.storage.errors import InputError, check_choice

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Options = TypeVar("Options", bound="DataclassInstance")

MAX_LAYER_SIZE = 4096
"""The most units that a layer of any network may have."""


def check_whole(name: str, value: object, least: int, most: int) -> None:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, got {value!r}")


def check_seed(seed: object) -> None:
    check_whole("seed", seed, 0, 2**63 - 1)


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, got {value!r}")


def check_flags(options: object, *names: str) -> None:
    """Checks that each of the named attributes is a bool."""
    for name in names:
        flag = getattr(options, name)
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False, got {flag!r}")


def names_of(options: "DataclassInstance | type[DataclassInstance]") -> list[str]:
    return [field.name for field in fields(options)]


def changed(options: Options, changes: Mapping[str, object]) -> Options:
    """A copy of the options with some fields changed. This checks the names, and the dataclass checks the values."""
    for name in changes:
        check_choice("option", name, names_of(options))
    return replace(options, **changes)


def from_preset(presets: Mapping[str, Options], preset: str, changes: Mapping[str, object]) -> Options:
    """The options of the named preset, with some fields changed."""
    check_choice("preset", preset, presets)
    return changed(presets[preset], changes)
