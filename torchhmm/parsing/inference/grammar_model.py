"""Parsing with a grammar that the user gives."""

from itertools import chain
from typing import Any

import numpy as np
from numpy import ndarray

from torchhmm.ops.backend import Backend
from torchhmm.parsing.grammar.binarised import Binarised
from torchhmm.parsing.grammar.grammar import Grammar
from torchhmm.parsing.grammar.rules import nfc
from torchhmm.parsing.inference.chart_model import ChartModel, Entries
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.model_file import ModelFile, pack_strings


class GrammarModel(ChartModel):
    def __init__(self, source: Grammar) -> None:
        super().__init__(Binarised.of(source.rules, source.probabilities, source.start))
        self.source = source
        self._steps_by_word: dict[str | None, list[int]] = {}
        for index in self.compiled.lexical:
            self._steps_by_word.setdefault(self.grammar.steps[index].word, []).append(index)

    @classmethod
    def from_file(cls, file: ModelFile) -> "GrammarModel":
        return cls(Grammar.from_string("\n".join(file.strings("grammar"))))

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "grammar",
            "start": self.source.start,
            "rules": len(self.source.rules),
            "vocabulary": len(self._steps_by_word),
        }

    def arrays(self) -> dict[str, ndarray]:
        return {"grammar": pack_strings(str(self.source).split("\n"))}

    def knows(self, word: str) -> bool:
        return nfc(word) in self._steps_by_word

    def entries(self, words: list[str]) -> Entries:
        steps_of_words = [self._steps_by_word.get(nfc(word), []) for word in words]
        positions = np.arange(len(words)).repeat(list(map(len, steps_of_words)))
        steps = np.fromiter(chain.from_iterable(steps_of_words), np.int64)
        return Entries(positions=positions, steps=steps, scores=self.compiled.log_probs[steps])

    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]:
        return list(map(self.source.log_prob, trees))
