"""Parsing with a grammar that the user gives."""

from collections.abc import Collection
from itertools import chain
from typing import Any

import numpy as np
from numpy import ndarray

from torchhmm.ops.backend import Backend
from torchhmm.parsing.grammar.binarised import Binarised
from torchhmm.parsing.grammar.files.reading import read_stored
from torchhmm.parsing.grammar.files.writing import lines_of
from torchhmm.parsing.grammar.grammar import Grammar
from torchhmm.parsing.grammar.rules import nfc
from torchhmm.parsing.inference.chart_model import ChartModel, Entries
from torchhmm.parsing.inference.given_tags import tag_of
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.model_file import ModelFile, pack_strings


class GrammarModel(ChartModel):
    def __init__(self, source: Grammar) -> None:
        super().__init__(Binarised.of(source.rules, source.probabilities, source.start))
        self.source = source
        self._steps_by_word: dict[str | None, list[int]] = {}
        self._rarest_step_by_tag: dict[str, int] = {}
        for index in self.compiled.lexical:
            step = self.grammar.steps[index]
            self._steps_by_word.setdefault(step.word, []).append(index)
            # A word inside a longer rule has no label of its own.
            for tag in step.labels:
                rarest = self._rarest_step_by_tag.setdefault(tag, index)
                if step.log_prob < self.grammar.steps[rarest].log_prob:
                    self._rarest_step_by_tag[tag] = index

    @classmethod
    def from_file(cls, file: ModelFile) -> "GrammarModel":
        return cls(Grammar(*read_stored(file.strings("grammar"), "<string>")))

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "grammar",
            "start": self.source.start,
            "rules": len(self.source.rules),
            "vocabulary": len(self._steps_by_word),
        }

    def arrays(self) -> dict[str, ndarray]:
        return {"grammar": pack_strings(lines_of(self.source.rules, self.source.start))}

    def knows(self, word: str) -> bool:
        return nfc(word) in self._steps_by_word

    def tags(self) -> Collection[str]:
        return self._rarest_step_by_tag.keys()

    def entries(self, words: list[str]) -> Entries:
        steps_of_words = list(map(self._steps_of, words))
        positions = np.arange(len(words)).repeat(list(map(len, steps_of_words)))
        steps = np.fromiter(chain.from_iterable(steps_of_words), np.int64)
        return Entries(positions=positions, steps=steps, scores=self.compiled.log_probs[steps])

    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]:
        return list(map(self.source.log_prob, trees))

    def _steps_of(self, word: str) -> list[int]:
        """Under a given tag that lacks it, a word takes the place of that tag's rarest word."""
        steps = self._steps_by_word.get(nfc(word), [])
        tag = tag_of(word)
        if tag is None:
            return steps
        steps_of_tag = [index for index in steps if self.grammar.steps[index].labels == (tag,)]
        return steps_of_tag or [self._rarest_step_by_tag[tag]]
