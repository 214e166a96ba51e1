"""Everything that the model needs to know about a tagged corpus, as sparse count tensors."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import RowTable
from torchhmm.text.spelling import Spelling
from torchhmm.text.words import is_capitalised

# A word with its own states can only take the tags that it was seen with, so it must be seen often.
MIN_OWN_STATE_COUNT = 20
# The table of state pairs grows with the square of this. With many tags, fewer words get states.
MAX_OWN_STATES = 4096


class States(NamedTuple):
    """The hidden states. Each is a tag as used by one family of words; the last is the sentence boundary.

    The families are: all words, or the uncapitalised and the capitalised; then each of the commonest words.
    """

    table: Tensor
    """[families, K]: a family's state for each tag, or -1."""
    tags: Tensor
    """[S]: each state's tag; K for the boundary."""
    shared_families: int

    @classmethod
    def build(cls, word_tags: SparseCounts, own_state_words: int, case_states: bool) -> "States":
        shared = torch.ones(1 + case_states, word_tags.width, dtype=torch.bool)
        exists = torch.cat([shared, word_tags.dense(torch.arange(own_state_words)) > 0])
        tags = torch.cat([exists.nonzero()[:, 1], torch.tensor([word_tags.width])])
        return cls((exists.flatten().cumsum(0) - 1).view(exists.shape).where(exists, -1), tags, len(shared))

    def families(self, words: list[str], ids: Tensor) -> Tensor:
        """[n] for words and their vocabulary ids [n], which are -1 for unknown words."""
        capitalised = torch.from_numpy(np.fromiter(map(is_capitalised, words), np.int64, len(words)))
        own = ids + self.shared_families
        return own.where((ids >= 0) & (own < len(self.table)), capitalised * (self.shared_families - 1))


class Counts(NamedTuple):
    tags: list[str]
    """The K tags, commonest first, so that ties go to the commoner tag."""
    words: list[str]
    """Normal forms, commonest first."""
    own_state_words: int
    """How many of the first words have states of their own."""
    word_tags: SparseCounts
    """[words, K]"""
    state_pairs: SparseCounts
    """[S, S]: a state and the next."""
    tag_triples: SparseCounts
    """[(K+1)², K+1]: two tags and the next; K is the boundary."""

    @classmethod
    def from_file(cls, file: ModelFile, tags: list[str], options: HmmOptions) -> "Counts":
        """Checks every index, since the kernels check none."""
        own_state_words, words = file.metadata["own_state_words"], file.strings("words")
        if type(own_state_words) is not int or not 0 <= own_state_words <= min(len(words), options.word_states):
            raise ValueError("own_state_words is out of range")
        word_tags = SparseCounts.from_file(file, "word_tags", len(words), len(tags))
        if len(word_tags.rows.unique_consecutive()) != len(words):
            raise ValueError("a word has no tag")
        if (word_tags.rows < own_state_words).sum() > MAX_OWN_STATES:
            raise ValueError("it has too many states")
        states, size = len(States.build(word_tags, own_state_words, options.case_states).tags), len(tags) + 1
        if options.order == 0 and states != size:
            raise ValueError("a model of order 0 cannot split its states")
        pairs = SparseCounts.from_file(file, "state_pairs", states, states)
        triples = SparseCounts.from_file(file, "tag_triples", size * size, size)
        return cls(tags, words, own_state_words, word_tags, pairs, triples)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"words": pack_strings(self.words)}
        for name in ("word_tags", "state_pairs", "tag_triples"):
            arrays |= getattr(self, name).arrays(name)
        return arrays

    def word_totals(self) -> Tensor:
        """[words]: how often each occurs."""
        return self.word_tags.row_totals(len(self.words))

    def first_words(self, size: int) -> "Counts":
        """The same counts, but with the vocabulary cut short."""
        return self._replace(words=self.words[:size], word_tags=self.word_tags.first_rows(size))

    def spelling(self) -> Spelling:
        return Spelling(self.words, self.tags, self.word_tags)


def count_corpus(data: RowTable, options: HmmOptions) -> Counts:
    (words, word_ids), (tags, tag_ids), spool = data.words, data.tags, data.spool
    frequent = data.words.counts(spool.counts)[: data.public_words] >= MIN_OWN_STATE_COUNT
    own_state_words = min(options.word_states, int(frequent.sum()))
    word_tags = SparseCounts.empty(len(tags)).plus(word_ids, tag_ids, spool.counts.double())
    if len(word_tags.cells) > MAX_OWN_STATES:
        own_state_words = min(own_state_words, int(word_tags.rows[MAX_OWN_STATES]))
    states = States.build(word_tags, own_state_words, options.case_states)
    row_states = states.table[states.families(words, torch.arange(len(words)))[word_ids], tag_ids]

    boundary, size = len(states.tags) - 1, len(tags) + 1
    pairs, triples = SparseCounts.empty(boundary + 1), SparseCounts.empty(size)
    for rows, lengths in spool:
        # One run of states, with two boundaries before each sentence and after the last.
        run = torch.full((len(rows) + 2 * len(lengths) + 2,), boundary)
        run[torch.arange(len(rows)) + 2 * torch.repeat_interleave(lengths) + 2] = row_states[rows]
        real = (run[1:-1] != boundary) | (run[2:] != boundary)
        earlier, previous, current = run[:-2][real], run[1:-1][real], run[2:][real]
        pairs = pairs.merged(SparseCounts.tally(previous, current, boundary + 1))
        histories = states.tags[earlier] * size + states.tags[previous]
        triples = triples.merged(SparseCounts.tally(histories, states.tags[current], size))
    return Counts(tags, words, own_state_words, word_tags, pairs.over(spool.ranks), triples.over(spool.ranks))
