"""The HMM for words that come with an input such as a POS tag: Molina and Pla's (2002) specialisation.

A state is an input with a tag, and it emits only words that have that input. The commonest word-input pairs get
states of their own, as the commonest words do in the plain model.
"""

from dataclasses import replace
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
from torchhmm.tagging.training_set import Column, RowTable, check_tag_count
from torchhmm.text import spans
from torchhmm.text.words import normal_form

# A symbol is "input<TAB>word" and a state's tag is "input<TAB>tag". Several inputs are joined by spaces.
_TAB = "\t"
# What is usual for a word's input counts as this many sightings of the word.
_INPUT_WEIGHT = 3.0
# A state that training never used counts as this much of a sentence of its own.
_UNSEEN_COUNT = 1e-3


def _input_of(cells: tuple[str, ...]) -> str:
    return " ".join(map(normal_form, cells)).replace(_TAB, " ")


def _word_form(word: str) -> str:
    return normal_form(word).lower()


class SpecialisedHmm(Hmm):
    @classmethod
    def fit(cls, data: RowTable, options: HmmOptions) -> "SpecialisedHmm":
        inputs = Column.of(map(_input_of, zip(*(column.strings() for column in data.inputs), strict=True)))
        check_tag_count(len(inputs.values), "inputs")
        # Contact details become the empty word, which stands for no word in particular.
        kept = [_word_form(word) if rank < data.public_words else "" for rank, word in enumerate(data.words.values)]
        symbols, joint_tags = (
            _paired(inputs, own).ranked(data.spool.counts) for own in (Column(kept, data.words.ids), data.tags)
        )
        seen = len(joint_tags.values)
        if data.scheme is not None:
            # Every input needs a state with the lone tag, so that every sentence has a legal path.
            lone = spans.lone_tag(data.tags.values, data.scheme)
            joint_tags.values.extend(sorted({value + _TAB + lone for value in inputs.values} - {*joint_tags.values}))
        check_tag_count(len(joint_tags.values), "pairs of an input and a tag")
        options = replace(options, case_states=False)
        counts = count_corpus(RowTable(symbols, [], joint_tags, data.spool, len(symbols.values), None), options)
        counts = _with_traces(counts, torch.arange(seen, len(joint_tags.values)))
        return cls(options, Signature(data.tags.values, data.scheme, len(data.inputs)), counts, None)

    @classmethod
    def from_file(cls, file: ModelFile) -> "SpecialisedHmm":
        options, signature = HmmOptions(**file.metadata["options"]), Signature.from_file(file)
        joint_tags = file.strings("joint_tags")
        if not 0 < len(joint_tags) <= MAX_TAGS or {tag.partition(_TAB)[2] for tag in joint_tags} - {*signature.tags}:
            raise ValueError("its joint tags are malformed")
        return cls(options, signature, Counts.from_file(file, joint_tags, options), None)

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"joint_tags": pack_strings(self.counts.tags)}

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"vocabulary": len(self._words)}

    def knows(self, word: str) -> bool:
        return _word_form(word) in self._words

    def input_values(self) -> list[str]:
        return list(dict.fromkeys(tag.partition(_TAB)[0] for tag in self.counts.tags))

    def _make_lexicon(self) -> Lexicon:
        self._words = {symbol.partition(_TAB)[2] for symbol in self.counts.words} - {""}
        return _SpecialisedLexicon(self.counts, self.states, self.options, self.signature)

    def _written_tags(self) -> list[str]:
        return [tag.partition(_TAB)[2] for tag in self.counts.tags]

    def _symbols(self, batch: Batch) -> Sentences:
        words, *inputs = batch.columns
        if len(inputs) > 1 or any(_TAB in "".join(sentence) for sentence in inputs[0]):
            inputs = [[list(map(_input_of, zip(*rows, strict=True))) for rows in zip(*inputs, strict=True)]]
        return [list(map(_TAB.join, zip(*rows, strict=True))) for rows in zip(inputs[0], words, strict=True)]


def _with_traces(counts: Counts, tags: Tensor) -> Counts:
    """Adds a trace of a one-word sentence for each of [n] tags, whose shared states have the same numbers."""
    trace, size = torch.full(tags.shape, _UNSEEN_COUNT, dtype=torch.float64), len(counts.tags) + 1
    last_state, last_tag = (torch.full_like(tags, width - 1) for width in (counts.state_pairs.width, size))
    return counts._replace(
        state_pairs=counts.state_pairs.plus(last_state, tags, trace).plus(tags, last_state, trace),
        tag_triples=counts.tag_triples.plus(last_tag * size + last_tag, tags, trace).plus(
            last_tag * size + tags, last_tag, trace
        ),
    )


def _paired(first: Column, second: Column) -> Column:
    keys, ids = (first.ids * len(second.values) + second.ids).unique(return_inverse=True)
    pairs = (divmod(key, len(second.values)) for key in keys.tolist())
    return Column([first.values[left] + _TAB + second.values[right] for left, right in pairs], ids)


class _SpecialisedLexicon(Lexicon):
    def __init__(self, counts: Counts, states: States, options: HmmOptions, signature: Signature) -> None:
        super().__init__(counts, states, replace(options, unknown="default-tag"), None, None)
        inputs = Column.of(tag.partition(_TAB)[0] for tag in counts.tags)
        self._inputs = {value: number for number, value in enumerate(inputs.values)}
        # The tags of words without states of their own are the best guide to those of a new word.
        size = len(counts.tags)
        self._usual = relative_frequencies(
            add_up(inputs.ids, torch.arange(size), state_totals(counts)[:size], len(inputs.values), size)
        )
        if signature.scheme is not None and options.order > 0:
            lone = spans.lone_tag(signature.tags, signature.scheme)
            self._lone_tags = torch.tensor([counts.tags.index(value + _TAB + lone) for value in inputs.values])

    def _form(self, word: str) -> str:
        value, _, word = word.partition(_TAB)
        return normal_form(value) + _TAB + _word_form(word)

    def _input_numbers(self, symbols: list[str]) -> Tensor:
        """An input that training never saw is read as that of the commonest state."""
        return torch.tensor([self._inputs.get(symbol.partition(_TAB)[0], 0) for symbol in symbols])

    def _weights(self, words: list[str], ids: Tensor, seen: Tensor) -> Tensor:
        usual = self._usual[self._input_numbers(words)]
        return usual if self._options.order == 0 else seen.add_(usual, alpha=_INPUT_WEIGHT)

    def _lone_tag_of(self, words: list[str]) -> Tensor | None:
        return None if self._lone_tags is None else self._lone_tags[self._input_numbers(words)]
