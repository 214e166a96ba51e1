"""Labelled brackets, scored under the rules of EVALB's COLLINS.prm."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from torchhmm.learning.f_scores import TagScore, score_counts
from torchhmm.learning.scores import Scores
from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import ROOT, is_tag
from torchhmm.storage.errors import InputError

_SHORT_SENTENCE = 40
_PUNCTUATION = frozenset([",", ":", "``", "''", "."])
_ROOTS = frozenset([ROOT, "TOP", ""])
_EQUIVALENT_LABELS = {"PRT": "ADVP"}

Brackets = Counter[tuple[str, int, int]]
"""How many brackets a tree has with each (label, start, end)."""


@dataclass(frozen=True, repr=False)
class ParseEvaluation(Scores):
    """How well a parser's labelled brackets match the gold ones. All rates are in percent."""

    precision: float
    recall: float
    f1: float
    f1_up_to_40: float | None
    """Over the sentences of at most 40 words; None if there is none."""
    exact_match: float
    """The share of the sentences whose brackets are all right."""
    tag_accuracy: float | None
    """Over the words of the parsed sentences, less punctuation."""
    sentences: int
    failed: int
    """Sentences with no parse. All their brackets count against recall."""
    brackets: int
    """In the gold trees."""
    predicted_brackets: int
    right_brackets: int
    per_label: dict[str, TagScore]
    """By falling support."""

    def __repr__(self) -> str:
        return f"<ParseEvaluation: F1 {self.f1:.2f}% on {self.sentences:,} sentences, {self.failed:,} failed>"


@dataclass
class _LabelCounts:
    """How many brackets of each label are right, gold and predicted."""

    right: Counter[str] = field(default_factory=Counter)
    gold: Counter[str] = field(default_factory=Counter)
    predicted: Counter[str] = field(default_factory=Counter)

    def add(self, gold: Brackets, predicted: Brackets) -> None:
        self.right.update(_labels(gold & predicted))
        self.gold.update(_labels(gold))
        self.predicted.update(_labels(predicted))

    def overall(self) -> TagScore:
        return score_counts(self.right.total(), self.gold.total(), self.predicted.total())

    def per_label(self) -> dict[str, TagScore]:
        labels = sorted(self.gold | self.predicted, key=lambda label: (-self.gold[label], label))
        return {label: score_counts(self.right[label], self.gold[label], self.predicted[label]) for label in labels}


def compare(gold: Tree, predicted: Tree | None) -> tuple[Brackets, Brackets]:
    """The brackets of two cleaned trees over the same words. The gold tags decide which words are punctuation."""
    words_before = list(accumulate((0 if tag in _PUNCTUATION else 1 for tag in tags_of(gold)), initial=0))
    predicted_brackets = Brackets() if predicted is None else _brackets(predicted, words_before)
    return _brackets(gold, words_before), predicted_brackets


def score_trees(gold: Sequence[Tree], predicted: Sequence[Tree | None]) -> ParseEvaluation:
    """The trees must be cleaned. None stands for a sentence with no parse."""
    if not gold:
        raise InputError("there are no trees to score")
    of_all = _LabelCounts()
    of_short = _LabelCounts()
    exact_matches = 0
    tag_matches: list[bool] = []
    for gold_tree, predicted_tree in zip(gold, predicted, strict=True):
        gold_brackets, predicted_brackets = compare(gold_tree, predicted_tree)
        gold_tags = tags_of(gold_tree)
        of_all.add(gold_brackets, predicted_brackets)
        if len(gold_tags) <= _SHORT_SENTENCE:
            of_short.add(gold_brackets, predicted_brackets)
        if predicted_tree is not None:
            if gold_brackets == predicted_brackets:
                exact_matches += 1
            tag_pairs = zip(gold_tags, tags_of(predicted_tree), strict=True)
            tag_matches += (gold_tag == tag for gold_tag, tag in tag_pairs if gold_tag not in _PUNCTUATION)

    overall = of_all.overall()
    return ParseEvaluation(
        precision=overall.precision,
        recall=overall.recall,
        f1=overall.f1,
        f1_up_to_40=of_short.overall().f1 if of_short.gold or of_short.predicted else None,
        exact_match=100 * exact_matches / len(gold),
        tag_accuracy=100 * tag_matches.count(True) / len(tag_matches) if tag_matches else None,
        sentences=len(gold),
        failed=list(predicted).count(None),
        brackets=of_all.gold.total(),
        predicted_brackets=of_all.predicted.total(),
        right_brackets=of_all.right.total(),
        per_label=of_all.per_label(),
    )


def _brackets(tree: Tree, words_before: list[int]) -> Brackets:
    """Without tags and the root. `words_before` turns a position into one that does not count punctuation."""
    brackets = Brackets()
    for node, start, end in tree.spans():
        is_root = node is tree and node.label in _ROOTS
        if words_before[start] < words_before[end] and not is_root and not is_tag(node):
            label = _EQUIVALENT_LABELS.get(node.label, node.label)
            brackets[label, words_before[start], words_before[end]] += 1
    return brackets


def _labels(brackets: Brackets) -> list[str]:
    return [label for label, _, _ in brackets.elements()]


def tags_of(tree: Tree) -> list[str]:
    """The label just above each word."""
    tags = []
    open_labels: list[str] = []
    for item in tree.walk():
        if item is None:
            open_labels.pop()
        elif isinstance(item, Tree):
            open_labels.append(item.label)
        else:
            tags.append(open_labels[-1])
    return tags
