"""Pins every public name, argument and flag. `surface.txt` may gain lines and arguments, and must lose none."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import typer

import torchhmm
from torchhmm.cli import app

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
REFERENCE = "\n".join(page.read_text("utf-8") for page in sorted((DOCS / "reference").glob("*.md")))
# The site's generator is given a path, and then indented options. This maps the one to the other.
ENTRIES = dict(re.findall(r"^::: (\S+)\n((?: .*\n)*)", REFERENCE, re.MULTILINE))


def listed_members(path):
    listed = re.search(r"members: \[(.*)\]", ENTRIES[path])
    return listed[1].split(", ") if listed else []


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
        path = f"torchhmm.{prefix}{name}"
        is_made_by_users = "merge_init_into_class: false" not in ENTRIES[path]
        yield prefix + name + (arguments(value) if is_made_by_users else "")
        for member in sorted(listed_members(path)):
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


@pytest.mark.parametrize("module", [torchhmm, torchhmm.nn, torchhmm.semirings], ids=lambda module: module.__name__)
def test_the_reference_lists_every_public_name(module):
    overview = (DOCS / "reference.md").read_text("utf-8")
    public = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    assert [name for name in public if f"{module.__name__}.{name}" not in ENTRIES] == []
    assert [name for name in public if f"`{name}`" not in overview] == []


def test_the_reference_lists_only_members_that_exist():
    """The site's generator would pass over a misspelt one in silence."""
    for path in ENTRIES:
        value = pkgutil.resolve_name(path)
        members = {*dir(value), *getattr(value, "__annotations__", ())}
        assert set(listed_members(path)) <= members, path
