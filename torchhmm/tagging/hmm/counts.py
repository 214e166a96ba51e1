"""Everything that the model needs to know about a tagged corpus, as sparse count tensors.

Throughout this folder, K is the number of tags and S the number of states, of which the last is the sentence boundary.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import RowTable
from torchhmm.text.spelling import Spelling
from torchhmm.text.words import are_capitalised

# A word with its own states can only take the tags that it was seen with, so it must be seen often.
MIN_OWN_STATE_COUNT = 20
# The table of state pairs grows with the square of this. With many tags, fewer words get states.
MAX_OWN_STATES = 4096


class States(NamedTuple):
    """The hidden states. Each is a tag as used by one family of words; the last is the sentence boundary.

    The first families are shared: one of all words, or one of the uncapitalised and one of the capitalised. After
    them, each of the commonest words is a family by itself, with a state for each tag that it was seen with.
    """

    table: Tensor
    """[families, K]: a family's state for each tag, or -1."""
    tags: Tensor
    """[S]: each state's tag; K for the boundary."""
    shared_families: int
    """1, or 2 if capitalised words have states of their own."""

    @classmethod
    def build(cls, word_tags: SparseCounts, own_state_words: int, case_states: bool) -> "States":
        tag_count = word_tags.width
        shared_families = 2 if case_states else 1
        shared = torch.ones(shared_families, tag_count, dtype=torch.bool)
        seen = word_tags.dense(torch.arange(own_state_words)) > 0
        has_state = torch.cat([shared, seen])
        numbers = (has_state.flatten().cumsum(0) - 1).view(has_state.shape)
        tags = torch.cat([has_state.nonzero()[:, 1], torch.tensor([tag_count])])
        return cls(table=numbers.where(has_state, -1), tags=tags, shared_families=shared_families)

    def families(self, words: list[str], ids: Tensor) -> Tensor:
        """[n]: each word's family. `ids` [n] are the words' places in the vocabulary, or -1 for unknown words."""
        has_capital = torch.from_numpy(are_capitalised(words))
        shared_family = torch.where(has_capital, self.shared_families - 1, 0)
        word_family = ids + self.shared_families
        has_own_states = (ids >= 0) & (word_family < len(self.table))
        return word_family.where(has_own_states, shared_family)


class Counts(NamedTuple):
    """What a model file stores of an HMM. The probabilities are worked out from these on loading."""

    tags: list[str]
    """The K tags, commonest first, so that ties go to the commoner tag."""
    words: list[str]
    """Normal forms: those with states of their own, and then the others, each commonest first."""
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
        own_state_words = file.metadata["own_state_words"]
        words = file.strings("words")
        if type(own_state_words) is not int or not 0 <= own_state_words <= min(len(words), options.word_states):
            raise ValueError("own_state_words is out of range")
        word_tags = SparseCounts.from_file(file, "word_tags", len(words), len(tags))
        if len(word_tags.rows.unique_consecutive()) != len(words):
            raise ValueError("a word has no tag")
        if (word_tags.rows < own_state_words).sum() > MAX_OWN_STATES:
            raise ValueError("it has too many states")
        state_count = len(States.build(word_tags, own_state_words, options.case_states).tags)
        tag_width = len(tags) + 1
        if options.order == 0 and state_count != tag_width:
            raise ValueError("a model of order 0 cannot split its states")
        return cls(
            tags=tags,
            words=words,
            own_state_words=own_state_words,
            word_tags=word_tags,
            state_pairs=SparseCounts.from_file(file, "state_pairs", state_count, state_count),
            tag_triples=SparseCounts.from_file(file, "tag_triples", tag_width * tag_width, tag_width),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "words": pack_strings(self.words),
            **self.word_tags.arrays("word_tags"),
            **self.state_pairs.arrays("state_pairs"),
            **self.tag_triples.arrays("tag_triples"),
        }

    def word_totals(self) -> Tensor:
        """[words]: how often each occurs."""
        return self.word_tags.row_totals(len(self.words))

    def first_words(self, size: int) -> "Counts":
        """The same counts, but with the vocabulary cut short."""
        return self._replace(words=self.words[:size], word_tags=self.word_tags.first_rows(size))

    def spelling(self) -> Spelling:
        """The features by which the guesser describes a word."""
        return Spelling(self.words, self.tags, self.word_tags)


def count_corpus(corpus: RowTable, options: HmmOptions) -> Counts:
    """The counts over all ranks, from one pass over the text."""
    words = corpus.words
    tags = corpus.tags
    word_tags = SparseCounts.empty(len(tags.values)).plus(words.ids, tags.ids, corpus.spool.counts.double())
    own_state_words = _count_own_state_words(corpus, word_tags, options.word_states)
    states = States.build(word_tags, own_state_words, options.case_states)
    state_pairs, tag_triples = count_moves(corpus, states)
    return Counts(
        tags=tags.values,
        words=words.values,
        own_state_words=own_state_words,
        word_tags=word_tags,
        state_pairs=state_pairs,
        tag_triples=tag_triples,
    )


def count_moves(corpus: RowTable, states: States) -> tuple[SparseCounts, SparseCounts]:
    """`Counts.state_pairs` and `Counts.tag_triples`, over all ranks. `states` numbers words and tags as the corpus."""
    words = corpus.words
    families = states.families(words.values, torch.arange(len(words.values)))
    row_states = states.table[families[words.ids], corpus.tags.ids]

    state_count = len(states.tags)
    tag_width = len(corpus.tags.values) + 1
    pairs = SparseCounts.empty(state_count)
    triples = SparseCounts.empty(tag_width)
    for rows, lengths in corpus.spool:
        earlier, previous, current = _state_triples(row_states[rows], lengths, boundary=state_count - 1)
        pairs = pairs.merged(SparseCounts.tally(previous, current, state_count))
        histories = states.tags[earlier] * tag_width + states.tags[previous]
        triples = triples.merged(SparseCounts.tally(histories, states.tags[current], tag_width))
    return pairs.over(corpus.spool.ranks), triples.over(corpus.spool.ranks)


def _count_own_state_words(corpus: RowTable, word_tags: SparseCounts, most: int) -> int:
    """How many of the commonest words get states of their own."""
    frequencies = corpus.words.counts(corpus.spool.counts)[: corpus.public_words]
    word_count = min(most, int((frequencies >= MIN_OWN_STATE_COUNT).sum()))
    return within_state_limit(word_count, word_tags)


def within_state_limit(word_count: int, word_tags: SparseCounts) -> int:
    """How many of the first `word_count` words can have states of their own."""
    if len(word_tags.cells) > MAX_OWN_STATES:
        # Each cell would be a state, so the word of the first cell over the limit is the first to go without.
        word_count = min(word_count, int(word_tags.rows[MAX_OWN_STATES]))
    return word_count


def _state_triples(word_states: Tensor, lengths: Tensor, boundary: int) -> tuple[Tensor, Tensor, Tensor]:
    """For every word and every sentence's end: the state two before it, the state before it, and its own."""
    # One run of states, with two boundaries before each sentence and after the last.
    run = torch.full((len(word_states) + 2 * len(lengths) + 2,), boundary)
    sentence_numbers = torch.repeat_interleave(lengths)
    run[torch.arange(len(word_states)) + 2 * sentence_numbers + 2] = word_states
    earlier = run[:-2]
    previous = run[1:-1]
    current = run[2:]
    is_move = (previous != boundary) | (current != boundary)
    return earlier[is_move], previous[is_move], current[is_move]
