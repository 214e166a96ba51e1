"""Everything that the model needs to know about a tagged corpus, as sparse count tensors."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.lattice import expand
from torchhmm.storage.errors import InputError
from torchhmm.tagging.options import MAX_TAGS, Options
from torchhmm.tagging.words import is_capitalised, is_contact, normal_form

TaggedSentence = Iterable[tuple[str, str]]

# A word with its own states can only take the tags that it was seen with, so it must be seen often.
MIN_OWN_STATE_COUNT = 20
# The table of state pairs grows with the square of this. With many tags, fewer words get states.
MAX_OWN_STATES = 4096


class SparseCounts(NamedTuple):
    """The non-zero cells of a table with `width` columns."""

    cells: Tensor
    """[n] int64, rising: row * width + column."""
    values: Tensor
    """[n] float64"""
    width: int

    @classmethod
    def tally(cls, rows: Tensor, columns: Tensor, width: int) -> "SparseCounts":
        cells, values = np.unique((rows * width + columns).numpy(), return_counts=True)
        return cls(torch.from_numpy(cells), torch.from_numpy(values).double(), width)

    @property
    def rows(self) -> Tensor:
        return self.cells // self.width

    @property
    def columns(self) -> Tensor:
        return self.cells % self.width

    def dense(self, rows: Tensor) -> Tensor:
        """[len(rows), width]; a row that does not exist, such as -1, is all zeros."""
        firsts = torch.searchsorted(self.cells, rows * self.width)
        sizes = torch.searchsorted(self.cells, (rows + 1) * self.width) - firsts
        owners, entries = expand(sizes, firsts, int(sizes.sum()))
        return add_up(owners, self.cells[entries] % self.width, self.values[entries], len(rows), self.width)


def add_up(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    """[height, width]: the sum of the values that fall on each cell."""
    return values.new_zeros(height * width).scatter_add_(0, rows * width + columns, values).view(height, width)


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

    def word_totals(self) -> Tensor:
        """[words]: how often each occurs."""
        return self.word_tags.values.new_zeros(len(self.words)).index_add_(
            0, self.word_tags.rows, self.word_tags.values
        )

    def first_words(self, size: int) -> "Counts":
        """The same counts, but with the vocabulary cut short."""
        cells, values, width = self.word_tags
        kept = cells < size * width
        return self._replace(words=self.words[:size], word_tags=SparseCounts(cells[kept], values[kept], width))


def count_corpus(
    sentences: Iterable[TaggedSentence], options: Options, tag_map: Mapping[str, str], drop_contacts: bool
) -> tuple[Counts, int]:
    """The counts, and how many words may be kept: with `drop_contacts`, contact details come last."""
    spellings, spelling_ids, fine_tags, fine_tag_ids, lengths = _intern(sentences)
    tags, tag_ids, _ = _ranked([tag_map.get(tag, tag) for tag in fine_tags], fine_tag_ids, set())
    if len(tags) > MAX_TAGS:
        raise InputError(
            f"found {len(tags):,} different tags, over the limit of {MAX_TAGS:,}; "
            "check that the tags come from the right column, or map them to a coarser set"
        )
    forms = list(map(normal_form, spellings))
    contacts = set(filter(is_contact, forms)) if drop_contacts else set()
    words, word_ids, frequencies = _ranked(forms, spelling_ids, contacts)
    public = len(words) - len(contacts)
    own_state_words = min(options.word_states, int((frequencies[:public] >= MIN_OWN_STATE_COUNT).sum()))
    word_tags = SparseCounts.tally(word_ids, tag_ids, len(tags))
    if len(word_tags.cells) > MAX_OWN_STATES:
        own_state_words = min(own_state_words, int(word_tags.rows[MAX_OWN_STATES]))
    states = States.build(word_tags, own_state_words, options.case_states)

    # One run of states, with two boundaries before each sentence and after the last.
    boundary, size = len(states.tags) - 1, len(tags) + 1
    run = torch.full((len(word_ids) + 2 * len(lengths) + 2,), boundary)
    places = torch.arange(len(word_ids)) + 2 * torch.repeat_interleave(lengths) + 2
    run[places] = states.table[states.families(words, torch.arange(len(words)))[word_ids], tag_ids]
    real = (run[1:-1] != boundary) | (run[2:] != boundary)
    earlier, previous, current = run[:-2][real], run[1:-1][real], run[2:][real]
    pairs = SparseCounts.tally(previous, current, boundary + 1)
    triples = SparseCounts.tally(states.tags[earlier] * size + states.tags[previous], states.tags[current], size)
    return Counts(tags, words, own_state_words, word_tags, pairs, triples), public


def _intern(sentences: Iterable[TaggedSentence]) -> tuple[list[str], Tensor, list[str], Tensor, Tensor]:
    """The distinct words, each token's index into them, the same for tags, and the sentences' lengths."""
    words: defaultdict[str, int] = defaultdict(count().__next__)
    tags: defaultdict[str, int] = defaultdict(count().__next__)
    word_ids, tag_ids, lengths = array("q"), array("q"), array("q")
    for number, sentence in enumerate(sentences):
        before = len(word_ids)
        for pair in sentence:
            try:
                word, tag = () if isinstance(pair, str | Mapping) else pair
                valid = isinstance(word, str) and isinstance(tag, str) and tag != ""
            except (TypeError, ValueError):
                valid = False
            if not valid:
                place = f"sentences[{number}][{len(word_ids) - before}]"
                raise InputError(f"{place} must be a (word, tag) pair of strings, got {pair!r:.60}")
            word_ids.append(words[word])
            tag_ids.append(tags[tag])
        if len(word_ids) > before:
            lengths.append(len(word_ids) - before)
    if not lengths:
        raise InputError("there are no tagged words to train on")
    tensors = [torch.frombuffer(numbers, dtype=torch.int64) for numbers in (word_ids, tag_ids, lengths)]
    return list(map(str, words)), tensors[0], list(map(str, tags)), tensors[1], tensors[2]


def _ranked(names: list[str], ids: Tensor, last: set[str]) -> tuple[list[str], Tensor, Tensor]:
    """Merge equal names and sort them by falling count; also the renumbered `ids`, and the counts."""
    totals: defaultdict[str, int] = defaultdict(int)
    for name, frequency in zip(names, torch.bincount(ids).tolist(), strict=True):
        totals[name] += frequency
    ranked = sorted(totals, key=lambda name: (name in last, -totals[name], name))
    ranks = {name: rank for rank, name in enumerate(ranked)}
    return ranked, torch.tensor([ranks[name] for name in names])[ids], torch.tensor([totals[name] for name in ranked])
