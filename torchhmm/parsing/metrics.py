"""Labelled brackets, scored under the rules of EVALB's COLLINS.prm."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from torchhmm.learning.scores import Scores
from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import ROOT, is_tag
from torchhmm.storage.errors import InputError
from torchhmm.tagging.metrics import TagScore, score_counts

SHORT = 40
_PUNCTUATION = frozenset([",", ":", "``", "''", "."])
_ROOTS = frozenset([ROOT, "TOP", ""])
_SAME = {"PRT": "ADVP"}

Brackets = Counter[tuple[str, int, int]]


@dataclass(frozen=True, repr=False)
class ParseEvaluation(Scores):
    """All rates are in percent."""

    precision: float
    recall: float
    f1: float
    f1_up_to_40: float | None
    """Over the sentences of at most 40 words; None if there is none."""
    exact_match: float
    tag_accuracy: float | None
    """Over the words of the parsed sentences, less punctuation."""
    sentences: int
    failed: int
    """Sentences with no parse. All their brackets count against recall."""
    brackets: int
    predicted_brackets: int
    right_brackets: int
    per_label: dict[str, TagScore]
    """By falling support."""

    def __repr__(self) -> str:
        return f"<ParseEvaluation: F1 {self.f1:.2f}% on {self.sentences:,} sentences, {self.failed:,} failed>"


def compare(gold: Tree, predicted: Tree | None) -> tuple[Brackets, Brackets]:
    """Of cleaned trees over the same words. The gold tags decide which words are punctuation."""
    kept = [0, *accumulate(tag not in _PUNCTUATION for tag in _tags(gold))]

    def brackets(tree: Tree) -> Brackets:
        phrases = ((node, kept[start], kept[end]) for node, start, end in tree.spans() if not is_tag(node))
        return Counter(
            (_SAME.get(node.label, node.label), start, end)
            for node, start, end in phrases
            if start < end and not (node is tree and node.label in _ROOTS)
        )

    return brackets(gold), Counter() if predicted is None else brackets(predicted)


def score_trees(gold: Sequence[Tree], predicted: Sequence[Tree | None]) -> ParseEvaluation:
    if not gold:
        raise InputError("there are no trees to score")
    tallies = right, wanted, found = [Counter[str]() for _ in range(3)]
    short, tags, exact = [0, 0, 0], Counter[bool](), 0
    for tree, guess in zip(gold, predicted, strict=True):
        own, theirs = compare(tree, guess)
        exact += guess is not None and own == theirs
        gold_tags = _tags(tree)
        for index, brackets in enumerate((own & theirs, own, theirs)):
            tallies[index].update(label for label, _, _ in brackets.elements())
            short[index] += brackets.total() * (len(gold_tags) <= SHORT)
        if guess is not None:
            tags.update(
                tag == other for tag, other in zip(gold_tags, _tags(guess), strict=True) if tag not in _PUNCTUATION
            )
    whole = score_counts(right.total(), wanted.total(), found.total())
    labels = sorted(wanted | found, key=lambda label: (-wanted[label], label))
    return ParseEvaluation(
        precision=whole.precision,
        recall=whole.recall,
        f1=whole.f1,
        f1_up_to_40=score_counts(*short).f1 if any(short) else None,
        exact_match=100 * exact / len(gold),
        tag_accuracy=100 * tags[True] / tags.total() if tags else None,
        sentences=len(gold),
        failed=sum(guess is None for guess in predicted),
        brackets=wanted.total(),
        predicted_brackets=found.total(),
        right_brackets=right.total(),
        per_label={label: score_counts(right[label], wanted[label], found[label]) for label in labels},
    )


def _tags(tree: Tree) -> list[str]:
    """The label just above each word."""
    tags, opened = [], list[str]()
    for item in tree.walk():
        if item is None:
            opened.pop()
        elif isinstance(item, Tree):
            opened.append(item.label)
        else:
            tags.append(opened[-1])
    return tags
