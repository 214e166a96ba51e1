"""Scores any system's tags or trees against gold ones, with no model at hand."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchhmm.parsing.metrics import ParseEvaluation, score_trees, tags_of
from torchhmm.parsing.output import FLAGS
from torchhmm.parsing.parser import NO_PARSE
from torchhmm.parsing.scoring import Entry, GivenTree, holds_trees, is_tree, listed_entries, paired_trees, read_entries
from torchhmm.storage.errors import InputError
from torchhmm.tagging import scoring as tag_scoring
from torchhmm.tagging.metrics import Evaluation
from torchhmm.tagging.scoring import Files, Tagged


@dataclass(frozen=True, repr=False)
class TreeEvaluation(ParseEvaluation, Evaluation):
    """The figures for the brackets, and also those for the tags of all the words."""

    @property
    def headline(self) -> float:
        return self.f1


def score(
    gold: Tagged | Iterable[GivenTree],
    predicted: Tagged | Iterable[GivenTree],
    *,
    strict: bool = False,
    column: str | int | None = None,
    predicted_column: str | int | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """Score any system's tags or trees.

    If the gold tags spell chunks, those are scored too, as conlleval does. If both sides are trees, their labelled
    brackets are, as EVALB does with COLLINS.prm.

    Args:
        gold: a file or a folder in any tagged format; or sentences, each a list of tags or of (word, tag), or a tree.
        predicted: likewise, for the same words, in any chunk scheme. A file of tags may break its sentences elsewhere.
            Trees may be what `torchhmm parse` writes or `Parser.parse` gives, and None is a sentence with no parse.
        strict: count a chunk only if it is well formed in its side's scheme. Its words otherwise count as outside.
        column: where a gold file's tags are, as for `read_tagged`.
        predicted_column: where a predicted file's are. By default the last of CoNLL columns, and otherwise `column`.
            With either column named, only tags are scored.
        encoding: that of the files, if it is not UTF-8.

    Returns:
        What `Tagger.evaluate` does, with None for the figures about known and unknown words. For trees, it also has
        all that `Parser.evaluate` gives.

    Raises:
        InputError: if the two sides have different words, or different numbers of them.

    Example:
        >>> import torchhmm
        >>> gold, predicted = [["B-LOC", "I-LOC", "O"]], [["I-LOC", "I-LOC", "O"]]
        >>> torchhmm.score(gold, predicted).f1, torchhmm.score(gold, predicted, strict=True).f1
        (100.0, 0.0)
        >>> torchhmm.score(["(S (NP (N dogs)) (V bark))"], ["(S (N dogs) (V bark))"]).recall
        50.0
    """
    gold_side = _opened(gold, encoding)
    predicted_side = _opened(predicted, encoding)
    asks_for_tags = strict or column is not None or predicted_column is not None
    if not asks_for_tags and _has_trees(gold_side) and _has_trees(predicted_side):
        return _score_entries(_entries(gold_side, "gold"), _entries(predicted_side, "predicted"))
    return tag_scoring.score(gold_side, predicted_side, strict=strict, column=column, predicted_column=predicted_column)


def _opened(side: Tagged | Iterable[GivenTree], encoding: str | None) -> Files | list[Any]:
    return Files(side, encoding) if isinstance(side, str | os.PathLike) else list(side)


def _has_trees(side: Files | list[Any]) -> bool:
    if isinstance(side, Files):
        return side.first is not None and holds_trees(side.first)
    return bool(side) and (side[0] is None or is_tree(side[0]))


def _entries(side: Files | list[Any], name: str) -> list[Entry]:
    return list(read_entries(side) if isinstance(side, Files) else listed_entries(side, name))


def _score_entries(gold: list[Entry], predicted: list[Entry]) -> Evaluation:
    try:
        gold_trees, predicted_trees = paired_trees(gold, predicted)
    except InputError:
        if any(entry.tree is None for entry in gold + predicted) or _all_words(gold) != _all_words(predicted):
            raise
        warnings.warn("the two sides break their sentences differently, so only the tags are scored", stacklevel=3)
        return tag_scoring.score([_all_tags(gold)], [_all_tags(predicted)])
    brackets = score_trees(gold_trees, predicted_trees)
    gold_tags = list(map(tags_of, gold_trees))
    predicted_tags = [
        [FLAGS[NO_PARSE]] * len(tags) if tree is None else tags_of(tree)
        for tags, tree in zip(gold_tags, predicted_trees, strict=True)
    ]
    tags = tag_scoring.score_without_model(gold_tags, predicted_tags, scheme=None)
    return TreeEvaluation(**vars(brackets), **vars(tags))


def _all_words(entries: list[Entry]) -> list[str]:
    return [word for entry in entries for word in entry.words]


def _all_tags(entries: list[Entry]) -> list[str]:
    return [tag for entry in entries if entry.tree is not None for tag in tags_of(entry.tree)]
