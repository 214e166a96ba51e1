"""Treebank parsing as an experiment."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from torchhmm.experiments.config import Config, ModelEntry, Settings
from torchhmm.experiments.splits import SPLIT_KEYS, Splits, read_splits
from torchhmm.experiments.task import Fitted, Predictions, PredictionSource, Score, System, Task, Training, saver
from torchhmm.parsing.metrics import compare, score_trees
from torchhmm.parsing.options import PRESETS
from torchhmm.parsing.output import FLAGS
from torchhmm.parsing.parser import NO_PARSE, Parser
from torchhmm.parsing.trees.tree import Tree, read_brackets
from torchhmm.parsing.trees.treebank import cleaned, read_trees
from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import TextFile, find_files
from torchhmm.storage.writing import safe_write
from torchhmm.text.words import normal_form

Words = list[str]

_HEADINGS = {"f1": "F1", "precision": "precision", "recall": "recall", "exact_match": "exact", "tag_accuracy": "tags"}


class _TreeInFile(NamedTuple):
    path: str
    line: int
    tree: Tree


class ParsingTask(Task[Tree, Words, Tree | None]):
    """An answer is None if its sentence got no parse."""

    example_name = "sentences"
    unit_name = "tokens"
    headings = _HEADINGS

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, "max_length", "encoding"])
        encoding = data.get("encoding", str)
        max_length = data.get("max_length", int)
        unfiltered = read_splits(data, lambda paths: read_trees(paths, tagged=True, encoding=encoding))

        def is_short_enough(tree: Tree) -> bool:
            return max_length is None or len(tree.words()) <= max_length

        # Long sentences are trained on, but not scored.
        dev = list(filter(is_short_enough, unfiltered.dev))
        test = list(filter(is_short_enough, unfiltered.test))
        if not test or (unfiltered.dev and not dev):
            raise data.error("max_length", "no sentence to score is that short; raise it")
        self._is_scored = list(map(is_short_enough, unfiltered.test))
        task_settings = {key: data.values[key] for key in ("max_length", "encoding") if key in data.values}
        self.splits = Splits(train=unfiltered.train, dev=dev, test=test, settings=unfiltered.settings | task_settings)

    def count_units(self, examples: list[Tree]) -> int:
        return sum(len(tree.words()) for tree in examples)

    def inputs(self, examples: list[Tree]) -> list[Words]:
        return [tree.words() for tree in examples]

    def system(self, entry: ModelEntry, point: Settings) -> "_ParserSystem | Predictions[Tree | None]":
        if entry.names_predictions:
            return self._read_predictions(PredictionSource.named_in(entry.table))
        return _ParserSystem(entry, point)

    def score(self, examples: list[Tree], answers: list[Tree | None], train: list[Tree]) -> Score:
        return Score(figures=score_trees(examples, answers).to_dict(), tallies=list(map(_f1_tally, examples, answers)))

    def write_predictions(self, stem: Path, answers: list[Tree | None]) -> Path:
        path = Path(f"{stem}.mrg")
        with safe_write(path) as stream:
            for gold, answer in zip(self.splits.test, answers, strict=True):
                tree = answer or Tree(FLAGS[NO_PARSE], gold.words())
                stream.write(f"{tree}\n".encode("utf-8", "backslashreplace"))
        return path

    def _read_predictions(self, source: PredictionSource) -> Predictions[Tree | None]:
        """The file has a tree for each test sentence, with or without the sentences over `max_length`."""
        test = self.splits.test
        given = []
        for path in find_files([source.path]):
            for line, tree in read_brackets(TextFile(path, source.encoding).lines(), path):
                given.append(_TreeInFile(path=path, line=line, tree=tree))
        if len(given) == len(self._is_scored):
            given = [tree for tree, is_scored in zip(given, self._is_scored, strict=True) if is_scored]
        # The words are checked before the count, since their error shows where a tree is missing.
        answers = list(map(_checked_answer, given, test))
        if len(given) != len(test):
            raise InputError(
                f"{source.path}: it has {len(given):,} trees for {len(test):,} test sentences; give one for each"
            )
        return Predictions(settings=source.settings(), answers=answers)


def _f1_tally(gold: Tree, answer: Tree | None) -> tuple[float, float]:
    gold_brackets, predicted_brackets = compare(gold, answer)
    right_brackets = gold_brackets & predicted_brackets
    return 2.0 * right_brackets.total(), float(gold_brackets.total() + predicted_brackets.total())


def _checked_answer(given: _TreeInFile, gold: Tree) -> Tree | None:
    """None for a failure to parse, which is written as () or flagged as `torchhmm parse` flags it."""
    answer = None if given.tree.label in FLAGS.values() else cleaned(given.tree)
    if answer and _normal_words(answer) != _normal_words(gold):
        beginning = " ".join(gold.words()[:4])
        cause = f"these are not the words of the test sentence that begins {beginning!r}"
        raise error_at(given.path, given.line, f"{cause}; parse the test set's own tokens, in order")
    return answer


def _normal_words(tree: Tree) -> Words:
    return [normal_form(word) for word in tree.words()]


class _ParserSystem(System[Tree, Words, Tree | None]):
    def __init__(self, entry: ModelEntry, point: Settings) -> None:
        preset, options = entry.preset_options(PRESETS, point)
        self.settings = {"preset": preset, **asdict(options)}
        self.files = []
        self.is_seeded = options.substates > 1

    def fit(self, training: Training[Tree]) -> Fitted[Words, Tree | None]:
        parser = Parser.fit(
            training.train,
            seed=training.seed,
            device=training.device,
            on_iteration=lambda iteration: training.log("train/loss", iteration.loss, iteration.number),
            **self.settings,
        )
        return Fitted(predict=lambda sentences: [parse.tree for parse in parser.parse(sentences)], save=saver(parser))

    def warm_up(self, training: Training[Tree]) -> None:
        Parser.fit(training.train[:2], substates=2, iterations=1, device=training.device)
