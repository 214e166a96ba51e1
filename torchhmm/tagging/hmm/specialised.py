"""The HMM for words that come with an input such as a POS tag: Molina and Pla's (2002) specialisation.

A state is an input with a tag, and it emits only words that have that input. The commonest word-input pairs get
states of their own, as the commonest words do in the plain model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.smoothing import relative_frequencies
from torchhmm.ops.scatter import add_up
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.hmm.counts import Counts, States, count_corpus
from torchhmm.tagging.hmm.lexicon import Lexicon
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.transitions import state_totals
from torchhmm.tagging.model import Batch, Sentences, Signature
from torchhmm.tagging.options import MAX_TAGS, HmmOptions
from torchhmm.tagging.training_set import RowTable, check_tag_count
from torchhmm.text import spans
from torchhmm.text.columns import Column
from torchhmm.text.numbering import look_up, numbers_of
from torchhmm.text.words import normal_form

# The plain model's words become symbols, "input<TAB>word", and its tags become joint tags, "input<TAB>tag".
# Several inputs are joined by spaces.
_TAB = "\t"
# What is usual for a word's input counts as this many sightings of the word.
_INPUT_WEIGHT = 3.0
# A state that training never used counts as this much of a sentence of its own.
_UNSEEN_COUNT = 1e-3


class SpecialisedHmm(Hmm):
    """An `Hmm` whose counts are of symbols and joint tags."""

    @classmethod
    def fit(cls, corpus: RowTable, options: HmmOptions) -> "SpecialisedHmm":
        signature = Signature(tags=corpus.tags.values, scheme=corpus.scheme, inputs=len(corpus.inputs))
        joint_corpus = joint_rows(corpus)
        joint_tags = joint_corpus.tags.values
        seen_tag_count = len(joint_tags)
        joint_tags.extend(unseen_joint_tags(joint_tags, signature))

        options = replace(options, case_states=False)
        unseen_tags = torch.arange(seen_tag_count, len(joint_tags))
        counts = with_one_word_sentences(count_corpus(joint_corpus, options), unseen_tags)
        return cls(options, signature, counts, guesser=None)

    @classmethod
    def from_file(cls, file: ModelFile) -> "SpecialisedHmm":
        options = HmmOptions(**file.metadata["options"])
        signature = Signature.from_file(file)
        joint_tags = file.strings("joint_tags")
        if not 0 < len(joint_tags) <= MAX_TAGS or not set(map(without_input, joint_tags)) <= set(signature.tags):
            raise ValueError("its joint tags are malformed")
        return cls(options, signature, Counts.from_file(file, joint_tags, options), guesser=None)

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"joint_tags": pack_strings(self.counts.tags)}

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"vocabulary": len(self._vocabulary)}

    def knows(self, word: str) -> bool:
        return _word_form(word) in self._vocabulary

    def input_values(self) -> list[str]:
        return list(dict.fromkeys(map(_input_of, self.counts.tags)))

    @cached_property
    def _vocabulary(self) -> set[str]:
        return set(map(without_input, self.counts.words)) - {""}

    def _make_lexicon(self) -> Lexicon:
        return _SpecialisedLexicon(self.counts, self.states, self.options, self.signature)

    def _written_tags(self) -> list[str]:
        return list(map(without_input, self.counts.tags))

    def _symbols(self, batch: Batch) -> Sentences:
        words, *input_columns = batch.columns
        inputs = input_columns[0]
        # One input without tabs can be used as it is, since the lexicon puts each distinct symbol in normal form.
        if len(input_columns) > 1 or any(_TAB in "".join(sentence) for sentence in inputs):
            by_sentence = zip(*input_columns, strict=True)
            inputs = [list(map(_join_inputs, zip(*columns, strict=True))) for columns in by_sentence]
        return [
            list(map(_TAB.join, zip(sentence_inputs, sentence_words, strict=True)))
            for sentence_inputs, sentence_words in zip(inputs, words, strict=True)
        ]


class _SpecialisedLexicon(Lexicon):
    """Its words are symbols. In place of a guesser, it leans on the joint tags that are usual for a symbol's input."""

    def __init__(self, counts: Counts, states: States, options: HmmOptions, signature: Signature) -> None:
        super().__init__(counts, states, replace(options, unknown="default-tag"), guesser=None, scheme=None)
        inputs = Column.of(map(_input_of, counts.tags))
        self._input_numbers = numbers_of(inputs.values)
        # The tags of words without states of their own are the best guide to those of a new word.
        tag_count = len(counts.tags)
        shared_totals = state_totals(counts)[:tag_count]
        by_input = add_up(inputs.ids, torch.arange(tag_count), shared_totals, len(inputs.values), tag_count)
        self._tag_given_input = relative_frequencies(by_input)
        if signature.scheme is not None and options.order > 0:
            lone_tag = spans.lone_tag(signature.tags, signature.scheme)
            self._lone_tags = torch.tensor([counts.tags.index(value + _TAB + lone_tag) for value in inputs.values])

    def _forms(self, words: list[str]) -> list[str]:
        parts = (symbol.partition(_TAB) for symbol in words)
        return [normal_form(value) + _TAB + _word_form(word) for value, _, word in parts]

    def _inputs_of(self, symbols: list[str]) -> Tensor:
        """[n] numbers. An input that training never saw is read as that of the commonest state."""
        return torch.from_numpy(look_up(self._input_numbers, map(_input_of, symbols), 0))

    def _weights(self, words: list[str], ids: Tensor, seen: Tensor) -> Tensor:
        usual = self._tag_given_input[self._inputs_of(words)]
        return usual if self._options.order == 0 else seen.add_(usual, alpha=_INPUT_WEIGHT)

    def _lone_tags_for(self, words: list[str]) -> Tensor | None:
        return None if self._lone_tags is None else self._lone_tags[self._inputs_of(words)]


def joint_rows(corpus: RowTable) -> RowTable:
    """The same text, with symbols for its words and joint tags for its tags."""
    input_rows = zip(*(column.strings() for column in corpus.inputs), strict=True)
    inputs = Column.of(map(_join_inputs, input_rows))
    check_tag_count(len(inputs.values), "inputs")
    symbols = _paired(inputs, _word_forms(corpus)).ranked(corpus.spool.counts)
    joint_tags = _paired(inputs, corpus.tags).ranked(corpus.spool.counts)
    return RowTable(
        words=symbols, inputs=[], tags=joint_tags, spool=corpus.spool, public_words=len(symbols.values), scheme=None
    )


def unseen_joint_tags(seen: list[str], signature: Signature) -> list[str]:
    """The joint tags that a model needs besides those that were seen. Raises if they are too many in all."""
    unseen = []
    if signature.scheme is not None:
        # Every input needs a state with a tag that can stand alone, so that every sentence has a legal path.
        lone_tag = spans.lone_tag(signature.tags, signature.scheme)
        needed = {_input_of(joint_tag) + _TAB + lone_tag for joint_tag in seen}
        unseen = sorted(needed.difference(seen))
    check_tag_count(len(seen) + len(unseen), "pairs of an input and a tag")
    return unseen


def _join_inputs(cells: Sequence[str]) -> str:
    """One word's inputs as one string without tabs."""
    return " ".join(map(normal_form, cells)).replace(_TAB, " ")


def _input_of(pair: str) -> str:
    """The first half of a symbol or a joint tag."""
    return pair.partition(_TAB)[0]


def without_input(pair: str) -> str:
    """A symbol's word, or a joint tag's tag."""
    return pair.partition(_TAB)[2]


def _word_form(word: str) -> str:
    return normal_form(word).lower()


def _word_forms(corpus: RowTable) -> Column:
    """Each row's word as a symbol has it. Contact details become the empty word, which is no word in particular."""
    public_forms = list(map(_word_form, corpus.words.values[: corpus.public_words]))
    private_count = len(corpus.words.values) - corpus.public_words
    return Column(values=public_forms + [""] * private_count, ids=corpus.words.ids)


def _paired(first: Column, second: Column) -> Column:
    """Each row's two strings, with a tab between them."""
    width = len(second.values)
    keys, ids = (first.ids * width + second.ids).unique(return_inverse=True)
    values = [first.values[key // width] + _TAB + second.values[key % width] for key in keys.tolist()]
    return Column(values=values, ids=ids)


def with_one_word_sentences(counts: Counts, tags: Tensor) -> Counts:
    """Adds a small part of a one-word sentence for each of [n] tags, whose shared states have the same numbers."""
    added = torch.full(tags.shape, _UNSEEN_COUNT, dtype=torch.float64)
    boundary_state = torch.full_like(tags, counts.state_pairs.width - 1)
    state_pairs = counts.state_pairs.plus(boundary_state, tags, added)
    state_pairs = state_pairs.plus(tags, boundary_state, added)

    tag_width = len(counts.tags) + 1
    boundary_tag = torch.full_like(tags, tag_width - 1)
    tag_triples = counts.tag_triples.plus(boundary_tag * tag_width + boundary_tag, tags, added)
    tag_triples = tag_triples.plus(boundary_tag * tag_width + tags, boundary_tag, added)
    return counts._replace(state_pairs=state_pairs, tag_triples=tag_triples)
