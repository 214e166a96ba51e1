"""Checking the options that users give to any kind of model."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from torchhmm.storage.errors import InputError, check_choice

Options = TypeVar("Options")


def check_whole(name: str, value: Any, least: int, most: int) -> None:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, got {value!r}")


def check_seed(seed: Any) -> None:
    check_whole("seed", seed, 0, 2**63 - 1)


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, got {value!r}")


def check_flags(options: object, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(options, name), bool):
            raise InputError(f"{name} must be True or False, got {value!r}")


def names_of(options: Any) -> list[str]:
    return [field.name for field in fields(options)]


def changed(options: Options, changes: Mapping[str, Any]) -> Options:
    """A copy of a dataclass, which checks its own values."""
    for name in changes:
        check_choice("option", name, names_of(options))
    return replace(options, **changes)  # type: ignore[type-var]


def from_preset(presets: Mapping[str, Options], preset: str, changes: Mapping[str, Any]) -> Options:
    check_choice("preset", preset, presets)
    return changed(presets[preset], changes)
