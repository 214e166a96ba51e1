"""Pins every public name, argument and flag. `surface.txt` may gain lines and arguments, and must lose none."""

import inspect
import re
from pathlib import Path

import torch
import typer

import torchhmm
from torchhmm.cli import app
from torchhmm.nn.emissions import Emissions

BASES = (tuple, torch.nn.Module, Emissions, torchhmm.semirings.Semiring)
HERE = Path(__file__).parent
REFERENCE = (HERE.parent / "docs" / "reference.md").read_text("utf-8")


def arguments(function):
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def names(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from names(value, f"{name}.")
            continue
        is_made_by_users = re.search(rf"[`.]{name}\(", REFERENCE)
        yield prefix + name + (arguments(value) if is_made_by_users else "")
        for member in dir(value) if inspect.isclass(value) else ():
            # The reference has names such as `count` and `sample`, which these bases happen to have too.
            is_incidental = any(
                issubclass(value, base) and hasattr(base, member) for base in BASES if base is not value
            )
            if member == "forward" or (re.search(rf"[`.]{member}[`(]", REFERENCE) and not is_incidental):
                attribute = getattr(value, member)
                yield f"{prefix}{name}.{member}" + (arguments(attribute) if callable(attribute) else "")


def flags(command, name):
    yield " ".join([name, *sorted(flag for option in command.params for flag in option.opts + option.secondary_opts)])
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{name} {word}")


def surface():
    return [*names(torchhmm), *flags(typer.main.get_command(app), "torchhmm")]


def test_the_public_surface_is_as_pinned():
    assert surface() == (HERE / "surface.txt").read_text("utf-8").splitlines()


def test_the_reference_lists_every_public_name():
    listed = [name for module in (torchhmm, torchhmm.nn, torchhmm.semirings) for name in module.__all__]
    assert [name for name in listed if not re.search(rf"[`.]{name}\b", REFERENCE)] == []
