"""Treebank parsing as an experiment."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchhmm.experiments.config import SPLIT_KEYS, Config, ModelEntry, read_splits
from torchhmm.experiments.task import Fitted, Predictions, Score, System, Task, Training, saver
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


class ParsingTask(Task):
    example_name, unit_name = "sentences", "tokens"

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, "max_length", "encoding"])
        encoding, longest = data.get("encoding", str), data.get("max_length", int)
        splits = read_splits(data, lambda paths: read_trees(paths, tagged=True, encoding=encoding))
        self._is_scored = [longest is None or len(tree.words()) <= longest for tree in splits.test]
        dev, test = ([tree for tree in part if longest is None or len(tree.words()) <= longest] for part in splits[1:3])
        if not test or (splits.dev and not dev):
            raise data.error("max_length", "no sentence to score is that short; raise it")
        self._whole_test, self.splits = splits.test, splits._replace(dev=dev, test=test)
        splits.resolved.update({key: data.values[key] for key in ("max_length", "encoding") if key in data.values})
        self.headings = {
            "f1": "F1",
            "precision": "precision",
            "recall": "recall",
            "exact_match": "exact",
            "tag_accuracy": "tags",
        }

    def units(self, examples: list[Tree]) -> int:
        return sum(map(len, self.inputs(examples)))

    def inputs(self, examples: list[Tree]) -> list[list[str]]:
        return [tree.words() for tree in examples]

    def system(self, entry: ModelEntry, point: dict[str, Any]) -> System | Predictions:
        return self._read_predictions(entry) if "predictions" in entry.table.values else _OwnParser(entry, point)

    def score(self, examples: list[Tree], answers: list[Tree | None], train: list[Tree]) -> Score:
        compared = map(compare, examples, answers)
        tallies = [(2.0 * (gold & found).total(), float(gold.total() + found.total())) for gold, found in compared]
        return Score(score_trees(examples, answers).to_dict(), tallies, None)

    def write_predictions(self, stem: Path, answers: list[Tree | None]) -> Path:
        with safe_write(path := Path(f"{stem}.mrg")) as stream:
            for gold, tree in zip(self.splits.test, answers, strict=True):
                stream.write(f"{tree or Tree(FLAGS[NO_PARSE], gold.words())}\n".encode("utf-8", "backslashreplace"))
        return path

    def _read_predictions(self, entry: ModelEntry) -> Predictions:
        """A tree for each test sentence, with or without those over `max_length`. A failure is () or is flagged."""
        table = entry.table
        table.allow(["predictions", "encoding", "published"])
        path, encoding = table.path("predictions", table.get("predictions", str)), table.get("encoding", str)
        given = [
            (name, *found)
            for name in find_files([path])
            for found in read_brackets(TextFile(name, encoding).lines(), name)
        ]
        if len(given) == len(self._whole_test):
            given = [own for own, is_scored in zip(given, self._is_scored, strict=True) if is_scored]
        answers: list[Tree | None] = []
        for (name, line, tree), gold in zip(given, self.splits.test, strict=False):
            answer = None if tree.label in FLAGS.values() else cleaned(tree)
            if answer and list(map(normal_form, answer.words())) != list(map(normal_form, gold.words())):
                message = f"these are not the words of the test sentence that begins {' '.join(gold.words()[:4])!r}"
                raise error_at(name, line, f"{message}; parse the test set's own tokens, in order")
            answers.append(answer)
        if len(given) != len(self.splits.test):
            raise InputError(
                f"{path}: it has {len(given):,} trees for {len(self.splits.test):,} test sentences; give one for each"
            )
        return Predictions({"predictions": path} | ({"encoding": encoding} if encoding else {}), answers)


class _OwnParser:
    def __init__(self, entry: ModelEntry, point: dict[str, Any]) -> None:
        preset, options = entry.preset_options(PRESETS, point)
        self.settings, self.files, self.is_seeded = (
            {"preset": preset} | asdict(options),
            list[str](),
            options.substates > 1,
        )

    def fit(self, training: Training) -> Fitted:
        parser = Parser.fit(
            training.train,
            seed=training.seed,
            device=training.device,
            on_iteration=lambda iteration: training.log("train/loss", iteration.loss, iteration.number),
            **self.settings,
        )
        return Fitted(lambda sentences: [own.tree for own in parser.parse(sentences)], saver(parser))

    def warm_up(self, training: Training) -> None:
        Parser.fit(training.train[:2], substates=2, iterations=1, device=training.device)
