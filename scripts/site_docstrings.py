"""A Griffe extension that `mkdocs.yml` names: turns docstrings written for `help()` into what mkdocstrings renders."""

import re
from typing import Any

import griffe

EXAMPLE = re.compile(r"^Example:$", re.MULTILINE)
ARGUMENTS = re.compile(r"^Args:\n(?:    .*\n?)+", re.MULTILINE)
# Several arguments that share a description, as in "lines, backend: as for `restore`."
SHARED = re.compile(r"^    (\w+(?:, \w+)+):(.*(?:\n        .*)*)", re.MULTILINE)
# A keyword that is described under `**options`.
NESTED = re.compile(r"^        (\w+): ", re.MULTILINE)
# Keywords that are described under a sentence which ends in a colon.
LISTED = re.compile(r"(?<=[a-z`]:\n)(?<!Args:\n)(?<!Raises:\n)(?<!Attributes:\n)(?:    \w+: .*\n)+")


def describe_each(shared: re.Match[str]) -> str:
    names, description = shared.groups()
    return "\n".join(f"    {name}:{description}" for name in names.split(", "))


def rewrite_arguments(section: re.Match[str]) -> str:
    text = SHARED.sub(describe_each, section[0])
    if "    **options:\n" in text:
        arguments, heading, options = text.partition("    **options:\n")
        return arguments + heading + NESTED.sub(r"        - `\1`: ", options)
    return text


def as_list(keywords: re.Match[str]) -> str:
    return "\n" + re.sub(r"^    (\w+):", r"- `\1`:", keywords[0], flags=re.MULTILINE)


class SiteDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        # Griffe highlights a session only under "Examples:".
        text = EXAMPLE.sub("Examples:", obj.docstring.value)
        text = ARGUMENTS.sub(rewrite_arguments, text)
        obj.docstring.value = LISTED.sub(as_list, text)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Gives a named tuple the constructor that Python makes for it, so that its signature is shown."""
        if "NamedTuple" not in map(str, cls.bases):
            return
        fields = [
            griffe.Parameter(
                name, annotation=field.annotation, default=field.value, kind=griffe.ParameterKind.positional_or_keyword
            )
            for name, field in cls.members.items()
            if isinstance(field, griffe.Attribute) and "property" not in field.labels
        ]
        parameters = griffe.Parameters(griffe.Parameter("self"), *fields)
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
