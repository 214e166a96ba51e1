"""A grammar counted from a treebank, with the tagger's guesser for rare and unknown words."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import expand
from torchhmm.ops.scatter import add_up
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.inference.chart_model import ChartModel
from torchhmm.parsing.learned.induction import TreebankGrammar
from torchhmm.parsing.options import ParserOptions
from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import cleaned, flaw
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import Column, RowTable
from torchhmm.text.words import normal_form, number_words

# With no context, the tagger gives P(tag | word).
_TAGGER = HmmOptions(order=0, word_states=0, case_states=False, prune=False)
# A tag's usual parents count as this many sightings of any word.
_PARENT_WEIGHT = 5.0
# A word keeps the symbols that are at least this likely beside its likeliest.
_LEAST_SHARE = 1e-4
_CELLS_AT_ONCE = 1 << 20


class Lexicon:
    """Over the P tag symbols, which are the tags or, with vertical Markovisation, the tags with their parents."""

    def __init__(self, grammar: TreebankGrammar, tagger: Hmm, counts: SparseCounts) -> None:
        """`counts` [the tagger's words, P]"""
        self.tagger, self.counts, self._numbers = tagger, counts, number_words(tagger.counts.words)
        symbols = grammar.productions[grammar.first_tag :]
        self._tags = torch.tensor([tagger.counts.tags.index(own.parent.label) for own in symbols])
        self._totals = torch.tensor([grammar.counts[own] for own in symbols], dtype=torch.float64)

    @classmethod
    def fit(cls, grammar: TreebankGrammar, words: list[str], symbols: Tensor, drop_contacts: bool) -> "Lexicon":
        """From all the treebank's words, and their [N] symbols."""
        tags = [own.parent.label for own in grammar.productions[grammar.first_tag :]]
        data = RowTable.of([zip(words, Column(tags, symbols).strings(), strict=True)], {}, drop_contacts, "none")
        counts = SparseCounts.tally(data.in_memory().words.ids, symbols, len(tags)).first_rows(data.public_words)
        return cls(grammar, Hmm.fit(data, _TAGGER), counts)

    def numbers(self, words: list[str]) -> Tensor:
        """[n]; -1 for an unknown word."""
        return torch.tensor([self._numbers.get(normal_form(word), -1) for word in words], dtype=torch.int64)

    def scores(self, words: list[str]) -> Tensor:
        """[n, P]: log P(word | symbol), where an unknown word counts as half a sighting."""
        sizes, tags, logs = self.tagger.lexicon.candidates(words, prune=False)
        of_tags = add_up(
            torch.repeat_interleave(sizes), tags.long(), logs.double().exp(), len(words), len(self.tagger.counts.tags)
        )
        seen = self.counts.dense(self.numbers(words))

        def within_tags(table: Tensor) -> Tensor:
            return table.new_zeros(len(table), of_tags.shape[1]).index_add_(1, self._tags, table)[:, self._tags]

        usual = self._totals / within_tags(self._totals[None])
        shares = of_tags[:, self._tags] * (seen + _PARENT_WEIGHT * usual) / (within_tags(seen) + _PARENT_WEIGHT)
        shares *= shares >= _LEAST_SHARE * shares.amax(1, keepdim=True)
        return (shares * (seen.sum(1, keepdim=True) + 0.5) / self._totals).clamp_(max=1).log_()


class TreebankModel(ChartModel):
    def __init__(self, treebank: TreebankGrammar, lexicon: Lexicon) -> None:
        super().__init__(treebank.binarised)
        self.treebank, self.lexicon = treebank, lexicon

    @staticmethod
    def count_trees(
        trees: list[Tree], options: ParserOptions, drop_contacts: bool
    ) -> tuple["TreebankModel", list[Derivation]]:
        grammar, derivations = TreebankGrammar.of(trees, options)
        symbols = (
            torch.tensor([step for own in derivations for step in own if step >= grammar.first_tag]) - grammar.first_tag
        )
        words = [word for tree in trees for word in tree.words()]
        return TreebankModel(grammar, Lexicon.fit(grammar, words, symbols, drop_contacts)), derivations

    @staticmethod
    def from_file(file: ModelFile) -> "TreebankModel":
        grammar = TreebankGrammar.from_file(file, ParserOptions(**file.metadata["options"]))
        arrays = {name.removeprefix("tagger."): array for name, array in file.arrays.items()}
        described = {"options": asdict(_TAGGER), "tags": file.metadata["tags"], "own_state_words": 0}
        tagger = Hmm.from_file(replace(file, metadata=described, arrays=arrays))
        counts = SparseCounts.from_file(
            file, "lexicon", len(tagger.counts.words), len(grammar.productions) - grammar.first_tag
        )
        return TreebankModel(grammar, Lexicon(grammar, tagger, counts))

    def metadata(self) -> dict[str, Any]:
        words = self.lexicon.tagger.counts
        sizes = {"symbols": len(self.grammar.names), "rules": self.treebank.first_tag, "vocabulary": len(words.words)}
        return {"method": "treebank", "options": asdict(self.treebank.options), "tags": list(words.tags), **sizes}

    def arrays(self) -> dict[str, ndarray]:
        tagger = {f"tagger.{name}": array for name, array in self.lexicon.tagger.arrays().items()}
        return self.treebank.arrays() | self.lexicon.counts.arrays("lexicon") | tagger

    def knows(self, word: str) -> bool:
        return self.lexicon.tagger.knows(word)

    def entries(self, words: list[str]) -> tuple[ndarray, ndarray, ndarray]:
        (distinct, ids), step = Column.of(words), max(_CELLS_AT_ONCE // self.lexicon.counts.width, 1)
        tables = (self.lexicon.scores(distinct[first : first + step]) for first in range(0, len(distinct), step))
        parts = (
            (table.isfinite().sum(1), table.isfinite().nonzero()[:, 1], table[table.isfinite()]) for table in tables
        )
        sizes, symbols, scores = map(torch.cat, zip(*parts, strict=True))
        positions, places = expand(sizes[ids], (sizes.cumsum(0) - sizes)[ids], int(sizes[ids].sum()))
        return positions.numpy(), symbols[places].numpy() + self.treebank.first_tag, scores[places].numpy()

    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]:
        kept = [None if (own := cleaned(tree)) is None or flaw(own) else own for tree in trees]
        derived = [(own, derivation) for own in kept if (derivation := own and self.treebank.derivation(own)) and own]
        scores = (
            self.score([derivation for _, derivation in derived], [own.words() for own, _ in derived], backend)
            if derived
            else []
        )
        found = {id(own): score for (own, _), score in zip(derived, scores, strict=True)}
        return [found.get(id(own), -np.inf) for own in kept]

    def score(self, derivations: list[Derivation], sentences: Any, backend: Backend) -> list[float]:
        """The log-probability of each derivation with its words."""
        starts = np.cumsum([0, *map(len, derivations)])[:-1]
        steps = np.concatenate(derivations)
        terms = self.compiled.log_probs[steps]
        terms[steps >= self.treebank.first_tag] = self.word_scores(steps, sentences)
        return np.add.reduceat(terms, starts).tolist()

    def word_scores(self, steps: ndarray, sentences: Any) -> ndarray:
        """For the steps of whole derivations, the score of each word under its tag."""
        positions, own, scores = self.entries([word for words in sentences for word in words])
        chosen = own == steps[steps >= self.treebank.first_tag][positions]
        found = np.full(sum(map(len, sentences)), -np.inf)
        found[positions[chosen]] = scores[chosen]
        return found
