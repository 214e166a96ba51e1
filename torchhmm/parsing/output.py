"""Writes each sentence's parses in one of the output formats. A sentence with no tree keeps its place."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torchhmm.parsing.parser import NO_PARSE, TOO_LONG, Parse
from torchhmm.parsing.trees.drawing import as_svg
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.json_lines import JsonLine

FLAGS = {NO_PARSE: "NOPARSE", TOO_LONG: "TOOLONG"}


class Parsed(NamedTuple):
    words: list[str]
    parses: list[Parse]
    """At least one, which may have a problem in place of a tree."""
    original: JsonLine
    """What the input held, if it was JSON Lines."""
    count_field: dict[str, Any]
    """The field for its number of parses, if that was asked for."""

    def trees(self) -> list[Tree]:
        return [own.tree or Tree(FLAGS[str(own.problem)], self.words) for own in self.parses]


def render(answers: Iterable[Parsed], format: str, several: bool) -> Iterator[str]:
    """With `several`, a sentence may have more than one parse."""
    if format == "svg":
        yield as_svg(tree for answer in answers if answer.words for tree in answer.trees()) + "\n"
        return
    for answer in answers:
        if format == "jsonl":
            yield _json_line(answer, several)
        elif format == "count":
            yield f"{TOO_LONG if answer.count_field['count'] is None else answer.count_field['count']}\n"
        elif not answer.words and answer.parses[0].tree is None:
            yield "\n"
        elif format == "tree":
            yield "".join(tree.draw() + "\n\n" for tree in answer.trees())
        else:
            yield "".join(f"{tree}\n" for tree in answer.trees()) + "\n" * several


def _json_line(answer: Parsed, several: bool) -> str:
    def described(parse: Parse) -> dict[str, Any]:
        return {
            "tree": parse.tree and str(parse.tree),
            "log_prob": parse.log_prob if math.isfinite(parse.log_prob) else None,
        }

    best = answer.parses[0]
    fields = answer.count_field | {"tokens": answer.words} | described(best) | {"problem": best.problem}
    if several:
        fields["parses"] = [described(parse) for parse in answer.parses if parse.tree]
    return answer.original.changed(fields, dropped=("parses", "count"))
