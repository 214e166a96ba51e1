"""Parsing with a grammar and a lexicon that were counted from a treebank."""

import math
from collections.abc import Collection
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchhmm.ops.backend import Backend
from torchhmm.ops.segments import expand
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.inference.chart_model import ChartModel, Entries, Sentences
from torchhmm.parsing.inference.given_tags import tag_of
from torchhmm.parsing.learned.induction import TreebankGrammar
from torchhmm.parsing.learned.lexicon import Lexicon
from torchhmm.parsing.options import ParserOptions
from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import cleaned, flaw
from torchhmm.storage.model_file import ModelFile
from torchhmm.text.numbering import numbers_of

# Words are scored in groups of this many word-symbol cells.
_CELLS_AT_ONCE = 1 << 20


class TreebankModel(ChartModel):
    def __init__(self, treebank: TreebankGrammar, lexicon: Lexicon) -> None:
        super().__init__(treebank.binarised)
        self.treebank = treebank
        self.lexicon = lexicon

    @staticmethod
    def count_trees(
        trees: list[Tree], options: ParserOptions, drop_contacts: bool
    ) -> tuple["TreebankModel", list[Derivation]]:
        """The model of some cleaned trees, and the derivation of each."""
        grammar, derivations = TreebankGrammar.of(trees, options)
        steps = torch.from_numpy(np.fromiter(chain.from_iterable(derivations), np.int64))
        tag_symbols = steps[steps >= grammar.first_tag] - grammar.first_tag
        words = [word for tree in trees for word in tree.words()]
        return TreebankModel(grammar, Lexicon.fit(grammar, words, tag_symbols, drop_contacts)), derivations

    @staticmethod
    def from_file(file: ModelFile) -> "TreebankModel":
        grammar = TreebankGrammar.from_file(file, ParserOptions(**file.metadata["options"]))
        return TreebankModel(grammar, Lexicon.from_file(file, grammar))

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "treebank",
            "options": asdict(self.treebank.options),
            "tags": list(self.lexicon.tags),
            "symbols": len(self.grammar.names),
            "rules": self.treebank.first_tag,
            "vocabulary": len(self.lexicon.words),
        }

    def arrays(self) -> dict[str, ndarray]:
        return self.treebank.arrays() | self.lexicon.arrays()

    def knows(self, word: str) -> bool:
        return self.lexicon.knows(word)

    def tags(self) -> Collection[str]:
        return self.lexicon.tags

    def entries(self, words: list[str]) -> Entries:
        # Each distinct word is scored once for each tag that it is given, and keeps only the symbols that can cover it.
        pairs = [(word, tag_of(word)) for word in words]
        distinct_pairs = list(dict.fromkeys(pairs))
        pair_numbers = numbers_of(distinct_pairs)
        ids = torch.tensor([pair_numbers[pair] for pair in pairs])
        words_at_once = max(_CELLS_AT_ONCE // self.lexicon.counts.width, 1)
        parts = []
        for first in range(0, len(distinct_pairs), words_at_once):
            group = distinct_pairs[first : first + words_at_once]
            table = self.lexicon.scores([word for word, _ in group], [tag for _, tag in group])
            is_possible = table.isfinite()
            parts.append((is_possible.sum(1), is_possible.nonzero()[:, 1], table[is_possible]))
        sizes, symbols, scores = map(torch.cat, zip(*parts, strict=True))

        firsts = sizes.cumsum(0) - sizes
        word_sizes = sizes[ids]
        positions, places = expand(word_sizes, firsts[ids], int(word_sizes.sum()))
        steps = symbols[places] + self.treebank.first_tag
        return Entries(positions=positions.numpy(), steps=steps.numpy(), scores=scores[places].numpy())

    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]:
        derivations = {}
        sentences = []
        for index, tree in enumerate(map(cleaned, trees)):
            if tree is None or flaw(tree):
                continue
            derivation = self.treebank.derivation(tree)
            if derivation is not None:
                derivations[index] = derivation
                sentences.append(tree.words())

        log_probs = [-math.inf] * len(trees)
        if derivations:
            scores = self.score(list(derivations.values()), sentences, backend)
            for index, score in zip(derivations, scores, strict=True):
                log_probs[index] = score
        return log_probs

    def score(self, derivations: list[Derivation], sentences: Sentences, backend: Backend) -> list[float]:
        """The log-probability of each derivation with its words. There must be at least one."""
        steps = np.concatenate(derivations)
        terms = self.compiled.log_probs[steps]
        terms[steps >= self.treebank.first_tag] = self.word_scores(steps, sentences)
        return sum_runs(terms, list(map(len, derivations))).tolist()

    def word_scores(self, steps: ndarray, sentences: Sentences) -> ndarray:
        """The score of each word under its tag, given the steps of the sentences' derivations, one after another."""
        words = list(chain.from_iterable(sentences))
        entries = self.entries(words)
        tag_steps = steps[steps >= self.treebank.first_tag]
        is_chosen = entries.steps == tag_steps[entries.positions]
        scores = np.full(len(words), -np.inf)
        scores[entries.positions[is_chosen]] = entries.scores[is_chosen]
        return scores


def sum_runs(terms: ndarray, lengths: list[int]) -> ndarray:
    """The sum of each run of consecutive terms. No run may be empty."""
    return np.add.reduceat(terms, np.cumsum([0, *lengths[:-1]]))
