"""Writes each sentence's parses in one of the output formats. A sentence with no tree keeps its place."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchhmm.parsing.parser import NO_PARSE, TOO_LONG, Parse
from torchhmm.parsing.trees.drawing import as_svg
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.json_lines import JsonLine

FLAGS = {NO_PARSE: "NOPARSE", TOO_LONG: "TOOLONG"}
"""For each problem, the label of the flat tree that is written in place of a parse."""

CountField = dict[str, int | float | str | None]


class Parsed(NamedTuple):
    """A sentence, with all that is to be written about it."""

    words: list[str]
    parses: list[Parse]
    """At least one, which may have a problem in place of a tree; but none if only counts are written."""
    original: JsonLine
    """What the input held, if it was JSON Lines."""
    count_field: CountField
    """The field for its number of parses, if that was asked for. The number is None if the sentence is too long."""

    def trees(self) -> list[Tree]:
        return [parse.tree or Tree(FLAGS[str(parse.problem)], self.words) for parse in self.parses]


def render(sentences: Iterable[Parsed], format: str, several: bool) -> Iterator[str]:
    """The output, in pieces.

    Args:
        format: "brackets", "jsonl", "tree", "svg" or "count".
        several: whether a sentence may have more than one parse.
    """
    if format == "svg":
        yield as_svg(tree for sentence in sentences if sentence.words for tree in sentence.trees()) + "\n"
    else:
        for sentence in sentences:
            yield _render_sentence(sentence, format, several)


def _render_sentence(sentence: Parsed, format: str, several: bool) -> str:
    if format == "jsonl":
        return _json_line(sentence, several)
    if format == "count":
        count = sentence.count_field["count"]
        return f"{TOO_LONG if count is None else count}\n"
    if not sentence.words and sentence.parses[0].tree is None:
        return "\n"
    if format == "tree":
        return "".join(f"{tree.draw()}\n\n" for tree in sentence.trees())
    lines = "".join(f"{tree}\n" for tree in sentence.trees())
    return f"{lines}\n" if several else lines


def _json_line(sentence: Parsed, several: bool) -> str:
    best = sentence.parses[0]
    fields = {**sentence.count_field, "tokens": sentence.words, **_json_fields(best), "problem": best.problem}
    if several:
        fields["parses"] = [_json_fields(parse) for parse in sentence.parses if parse.tree is not None]
    return sentence.original.changed(fields, dropped=("parses", "count"))


def _json_fields(parse: Parse) -> dict[str, object]:
    return {
        "tree": None if parse.tree is None else str(parse.tree),
        "log_prob": parse.log_prob if math.isfinite(parse.log_prob) else None,
    }
