"""Writes each sentence's parses in one of the output formats. A sentence with no tree keeps its place."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torchhmm.parsing.drawing import as_svg
from torchhmm.parsing.parser import NO_PARSE, TOO_LONG, Parse
from torchhmm.parsing.trees import Tree

FLAGS = {NO_PARSE: "NOPARSE", TOO_LONG: "TOOLONG"}


class Answer(NamedTuple):
    words: list[str]
    parses: list[Parse]
    """At least one, which may have a problem in place of a tree."""
    fields: dict[str, Any]
    """Whatever else its JSON object holds."""

    def trees(self) -> list[Tree]:
        return [own.tree or Tree(FLAGS[str(own.problem)], self.words) for own in self.parses]


def render(answers: Iterable[Answer], format: str, several: bool) -> Iterator[str]:
    """With `several`, a sentence may have more than one parse."""
    if format == "svg":
        yield as_svg(tree for answer in answers if answer.words for tree in answer.trees()) + "\n"
        return
    for answer in answers:
        if format == "jsonl":
            yield _json_line(answer, several)
        elif not answer.words and answer.parses[0].tree is None:
            yield "\n"
        elif format == "tree":
            yield "".join(tree.draw() + "\n\n" for tree in answer.trees())
        else:
            yield "".join(f"{tree}\n" for tree in answer.trees()) + "\n" * several


def _json_line(answer: Answer, several: bool) -> str:
    def described(parse: Parse) -> dict[str, Any]:
        return {
            "tree": parse.tree and str(parse.tree),
            "log_prob": parse.log_prob if math.isfinite(parse.log_prob) else None,
        }

    best = answer.parses[0]
    fields = answer.fields | {"tokens": answer.words} | described(best) | {"problem": best.problem}
    if several:
        fields["parses"] = [described(parse) for parse in answer.parses if parse.tree]
    return json.dumps(fields, ensure_ascii=False) + "\n"
