"""Reads any parser's trees, and lines them up with gold ones."""

import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

from torchhmm.parsing.output import FLAGS
from torchhmm.parsing.parser import Parse
from torchhmm.parsing.trees.tree import Tree, TreeLike, as_tree, read_brackets
from torchhmm.parsing.trees.treebank import cleaned
from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.json_lines import read_json_lines
from torchhmm.storage.text import TextFile
from torchhmm.text.formats.detect import detect_format
from torchhmm.text.formats.leaves import PENN, Conventions
from torchhmm.text.words import normal_form

GivenTree = TreeLike | Parse | None
"""None stands for a sentence with no parse."""

# Trees without tags, such as those of a grammar and of a failed parse, do not pass for a tagged corpus.
_TREE_ON_A_LINE = re.compile(r"\s*\((\)|\(\)\)|\w[^\s()/]* .*\))\s*$")
_TREE_FIELD = re.compile(r'"tree"\s*:\s*(null|"\()')


class Entry(NamedTuple):
    """One sentence of either side."""

    place: str
    """Its file and line, or its index."""
    tree: Tree | None
    """Cleaned; None if it has no parse."""
    words: list[str]
    """Empty for a failure that does not say which words it had."""


def holds_trees(file: TextFile) -> bool:
    """Whether the file has brackets, or the JSON Lines that `torchhmm parse` writes."""
    sample = file.sample()
    format = detect_format(file.path, sample, needs_tags=True)
    first_line = next((line for line in sample if line.strip()), "")
    if format == "jsonl":
        return _TREE_FIELD.search(first_line) is not None
    return format == "penn" or _TREE_ON_A_LINE.match(first_line) is not None


def is_tree(item: object) -> bool:
    if isinstance(item, str):
        return item.lstrip().startswith("(") and item.rstrip().endswith(")")
    return isinstance(item, Tree | Parse) or callable(getattr(item, "label", None))


def read_entries(files: Iterable[TextFile]) -> Iterator[Entry]:
    for file in files:
        if detect_format(file.path, file.sample(), needs_tags=True) == "jsonl":
            yield from _json_entries(file)
            continue
        conventions = Conventions.of(file.path, file.sample())
        for line, tree in read_brackets(file.lines(), file.name):
            yield from _entry_if_sentence(f"{file.name}:{line}", tree, conventions)


def listed_entries(trees: Iterable[GivenTree], name: str) -> Iterator[Entry]:
    for index, given in enumerate(trees):
        place = f"{name}[{index}]"
        tree = given.tree if isinstance(given, Parse) else given
        if tree is None:
            yield Entry(place=place, tree=None, words=[])
        else:
            yield from _entry_if_sentence(place, as_tree(tree, place), PENN)


def paired_trees(gold: list[Entry], predicted: list[Entry]) -> tuple[list[Tree], list[Tree | None]]:
    """The trees of both sides. Raises InputError at the first sentence whose words differ."""
    gold = [entry for entry in gold if entry.words]
    with_words = [entry for entry in predicted if entry.words]
    if len(with_words) == len(gold):
        predicted = with_words
    gold_trees = []
    for right, given in zip_longest(gold, predicted):
        if right is None:
            raise InputError(f"{given.place}: no gold tree is left for this one; give one tree for each sentence")
        if given is None:
            raise InputError(f"{right.place}: the predicted trees end before this one; give one for each sentence")
        if right.tree is None:
            raise InputError(f"{right.place}: this gold sentence has no parse; give the gold trees first")
        if given.words:
            _check_words(right, given)
        gold_trees.append(right.tree)
    return gold_trees, [entry.tree for entry in predicted]


def _entry_if_sentence(place: str, as_written: Tree, conventions: Conventions) -> Iterator[Entry]:
    """A failure is flagged as `torchhmm parse` flags it, or is (). A tree of traces or notes alone is no sentence."""
    if as_written.label in FLAGS.values() or not as_written.words():
        yield Entry(place=place, tree=None, words=as_written.words())
    elif tree := cleaned(as_written, conventions):
        yield Entry(place=place, tree=tree, words=tree.words())


def _json_entries(file: TextFile) -> Iterator[Entry]:
    for line, record in read_json_lines(file.lines(), file.name):
        place = f"{file.name}:{line}"
        match record.content:
            case {"tree": str(brackets)}:
                yield from _entry_if_sentence(place, as_tree(brackets, place), PENN)
            case {"tree": None, "tokens": []}:
                continue
            case {"tree": None, "tokens": list(tokens)}:
                yield Entry(place=place, tree=None, words=list(map(str, tokens)))
            case {"tree": None}:
                yield Entry(place=place, tree=None, words=[])
            case _:
                raise error_at(file.name, line, 'expected a "tree" that holds brackets, or null for no parse')


def _check_words(gold: Entry, predicted: Entry) -> None:
    for right, given in zip_longest(map(normal_form, gold.words), map(normal_form, predicted.words)):
        if right != given:
            cause = f"found {_named(given)} where the gold tree at {gold.place} has {_named(right)}"
            raise InputError(f"{predicted.place}: {cause}; parse the gold trees' own words, in order")


def _named(word: str | None) -> str:
    return "the end of the sentence" if word is None else excerpt(word)
