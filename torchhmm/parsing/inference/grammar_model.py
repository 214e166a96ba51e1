"""Parsing with a user's own grammar, and re-estimating it from sentences by inside-outside (Baker 1979)."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy import ndarray

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart.spans import Spans
from torchhmm.parsing.grammar.binarised import Binarised
from torchhmm.parsing.grammar.grammar import Grammar, nfc, normalised, totals_of
from torchhmm.parsing.inference.chart_model import ChartModel, Sentences
from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.model_file import ModelFile, pack_strings

# A rule with fewer expected uses gets probability 0. That costs the likelihood no more than this, while ever tinier
# probabilities would push the sums off the fused kernels.
_NEGLIGIBLE = 1e-11


class GrammarModel(ChartModel):
    def __init__(self, source: Grammar) -> None:
        super().__init__(Binarised.of(source))
        self.source = source
        self._steps_of: dict[str | None, list[int]] = {}
        for index in self.compiled.lexical:
            self._steps_of.setdefault(self.grammar.steps[index].word, []).append(index)

    @classmethod
    def from_file(cls, file: ModelFile) -> "GrammarModel":
        return cls(Grammar.from_string("\n".join(file.strings("grammar"))))

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "grammar",
            "start": self.source.start,
            "rules": len(self.source.rules),
            "vocabulary": len(self._steps_of),
        }

    def arrays(self) -> dict[str, ndarray]:
        return {"grammar": pack_strings(str(self.source).split("\n"))}

    def knows(self, word: str) -> bool:
        return nfc(word) in self._steps_of

    def entries(self, words: list[str]) -> tuple[ndarray, ndarray, ndarray]:
        found = [self._steps_of.get(nfc(word), []) for word in words]
        steps = np.array([step for own in found for step in own], np.int64)
        return np.arange(len(words)).repeat(list(map(len, found))), steps, self.compiled.log_probs[steps]

    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]:
        return list(map(self.source.log_prob, trees))

    def expectations(self, sentences: Sentences, backend: Backend) -> tuple[list[float], ndarray]:
        """Each sentence's log-probability; and the expected uses of each step that covers words, then of each chain."""
        words, steps = self.lexicalise(sentences)
        found, counts = self.posteriors(words, backend), np.zeros(len(self.grammar.steps))
        counts[self.compiled.binary] = found.counts.binary.cpu().numpy()
        np.add.at(
            counts, steps, found.marginals[words.symbols, Spans(words.lengths).words()[words.positions]].cpu().numpy()
        )
        return found.log_partition.tolist(), np.concatenate([counts, found.counts.unary.cpu().numpy()])

    def reestimated(self, expected: ndarray, empty_sentences: int) -> Grammar:
        """From the sum of `expectations`. A symbol that was never used keeps its probabilities."""
        compiled = self.compiled
        counts, demand = (
            expected[: len(self.grammar.steps)].copy(),
            defaultdict(float, {self.grammar.start: float(empty_sentences)}),
        )
        for link, uses in zip(compiled.links, self._link_uses(expected[len(counts) :]), strict=True):
            counts[link.step] += uses
            if link.empty is not None:
                demand[link.empty] += uses
        for index, uses in compiled.empties.expected_steps(demand).items():
            counts[index] += uses
        counts[counts < _NEGLIGIBLE] = 0
        uses_of = {step.rule: float(uses) for step, uses in zip(self.grammar.steps, counts, strict=True)}
        counted = [rule._replace(prob=uses_of.get(index, 0.0)) for index, rule in enumerate(self.source.rules)]
        totals, pairs = totals_of(counted), zip(counted, self.source.probabilities, strict=True)
        rules = [rule if totals[rule.lhs] else rule._replace(prob=old) for rule, old in pairs]
        return Grammar(normalised(rules), self.source.start)

    def _link_uses(self, chain_uses: ndarray) -> list[float]:
        """A chain from A to B passes the link P → Q with weight C[A, P] · link · C[Q, B] out of C[A, B]."""
        compiled, tops = self.compiled, len(self.compiled.tops)
        chains, ratios = np.exp(compiled.total_chains), np.zeros(compiled.total_chains.shape)
        ratios[compiled.chains] = chain_uses / chains[compiled.chains].clip(1e-300)
        around = chains[:, :tops].T @ ratios
        around[:, :tops] = around @ chains.T
        weights = np.exp(compiled.link_weights(compiled.empties.log_totals))
        return [
            own * around[compiled.places[link.parent], compiled.places[link.child]]
            for link, own in zip(compiled.links, weights, strict=True)
        ]
