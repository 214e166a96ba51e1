"""Scores words under a treebank grammar's tags, with an HMM tagger's guesser for rare and unknown words.

The grammar has P tag symbols. They are the tags or, with vertical Markovisation, the tags with their parents.
"""

from dataclasses import asdict, replace

import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.scatter import add_up
from torchhmm.parsing.learned.induction import TreebankGrammar
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import RowTable
from torchhmm.text.columns import Column
from torchhmm.text.numbering import look_up
from torchhmm.text.words import normal_form, number_words

# With no context, the tagger gives P(tag | word).
_TAGGER_OPTIONS = HmmOptions(order=0, word_states=0, case_states=False, prune=False)
# A tag's usual parents count as this many sightings of any word.
_PARENT_WEIGHT = 5.0
# A word keeps the symbols that are at least this likely beside its likeliest.
_LEAST_SHARE = 1e-4
# P(tag | word) for a tag that is given to a word, and that the tagger rules out.
_RULED_OUT_PROB = 1e-6


class Lexicon:
    def __init__(self, grammar: TreebankGrammar, tagger: Hmm, counts: SparseCounts) -> None:
        """`counts` [words, P] says how often each of the tagger's words was seen under each symbol."""
        self.counts = counts
        self.words = tagger.counts.words
        self.tags = tagger.counts.tags
        self._tagger = tagger
        self._word_numbers = number_words(self.words)
        productions = grammar.tag_productions
        self._symbol_tags = torch.tensor([self.tags.index(production.parent.label) for production in productions])
        self._symbol_totals = torch.tensor(
            [grammar.counts[production] for production in productions], dtype=torch.float64
        )

    @classmethod
    def fit(cls, grammar: TreebankGrammar, words: list[str], symbols: Tensor, drop_contacts: bool) -> "Lexicon":
        """From the treebank's N words, and their `symbols` [N]."""
        symbol_tags = [production.parent.label for production in grammar.tag_productions]
        tags = Column(values=symbol_tags, ids=symbols).strings()
        # A tagger that sees no context can take the whole treebank as one sentence.
        data = RowTable.of([zip(words, tags, strict=True)], tag_map={}, drop_contacts=drop_contacts, scheme="none")
        counts = SparseCounts.tally(data.in_memory().words.ids, symbols, len(symbol_tags))
        return cls(grammar, Hmm.fit(data, _TAGGER_OPTIONS), counts.first_rows(data.public_words))

    @classmethod
    def from_file(cls, file: ModelFile, grammar: TreebankGrammar) -> "Lexicon":
        tagger_file = replace(
            file,
            metadata={"options": asdict(_TAGGER_OPTIONS), "tags": file.metadata["tags"], "own_state_words": 0},
            arrays={name.removeprefix("tagger."): array for name, array in file.arrays.items()},
        )
        tagger = Hmm.from_file(tagger_file)
        counts = SparseCounts.from_file(file, "lexicon", len(tagger.counts.words), len(grammar.tag_productions))
        return cls(grammar, tagger, counts)

    def arrays(self) -> dict[str, ndarray]:
        tagger_arrays = {f"tagger.{name}": array for name, array in self._tagger.arrays().items()}
        return self.counts.arrays("lexicon") | tagger_arrays

    def knows(self, word: str) -> bool:
        return self._tagger.knows(word)

    def numbers(self, words: list[str]) -> Tensor:
        """[n]: each word's row of `counts`; -1 for an unknown word."""
        return torch.from_numpy(look_up(self._word_numbers, map(normal_form, words), missing=-1))

    def scores(self, words: list[str], given_tags: list[str | None]) -> Tensor:
        """[n, P]: log P(word | symbol), where an unknown word counts as half a sighting.

        A word with a given tag keeps all the symbols of that tag, and no others.
        """
        sightings = self.counts.dense(self.numbers(words))
        # P(symbol | word): the tagger chooses the tag, and the smoothed sightings share it among the tag's symbols.
        usual_shares = self._symbol_totals / self._totals_by_tag(self._symbol_totals[None])
        smoothed = sightings + _PARENT_WEIGHT * usual_shares
        smoothed_totals = self._totals_by_tag(sightings) + _PARENT_WEIGHT
        tag_numbers = torch.tensor([-1 if tag is None else self.tags.index(tag) for tag in given_tags])[:, None]
        is_given = self._symbol_tags == tag_numbers
        tag_probs = self._tag_probs(words)[:, self._symbol_tags]
        tag_probs.masked_fill_(is_given & (tag_probs == 0), _RULED_OUT_PROB)
        shares = tag_probs * smoothed / smoothed_totals
        is_unlikely = shares < _LEAST_SHARE * shares.amax(1, keepdim=True)
        shares.masked_fill_(torch.where(tag_numbers < 0, is_unlikely, ~is_given), 0)

        # Bayes' rule turns it round.
        word_totals = sightings.sum(1, keepdim=True) + 0.5
        return (shares * word_totals / self._symbol_totals).clamp_(max=1).log_()

    def _tag_probs(self, words: list[str]) -> Tensor:
        """[n, tags]: P(tag | word)."""
        sizes, tags, log_probs = self._tagger.lexicon.candidates(words, prune=False)
        rows = torch.repeat_interleave(sizes)
        return add_up(rows, tags.long(), log_probs.double().exp(), len(words), len(self.tags))

    def _totals_by_tag(self, table: Tensor) -> Tensor:
        """From [n, P] to [n, P]: each cell gets the sum over the symbols that have the same tag."""
        totals = table.new_zeros(len(table), len(self.tags)).index_add_(1, self._symbol_tags, table)
        return totals[:, self._symbol_tags]
