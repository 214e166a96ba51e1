"""The letter CRF's training batches: made on the host one by one, or picked from tables that stay on the device.

Throughout, `chosen` [n] says which words a batch holds, as indices into `Examples.tokens`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.features import Features, Rows
from torchhmm.diacritics.letters.layout import WordLayout, upload
from torchhmm.diacritics.letters.stacks import ANY, Bounds
from torchhmm.diacritics.writing.ranges import ranges, starts_of
from torchhmm.diacritics.writing.text import Text
from torchhmm.ops.numerics import LOG_ZERO

FEATURE_DROPOUT = 0.3
_MARGIN = 4.0
# How far a bare letter counts as a sign that it has no mark. At full weight, the model would learn by heart which
# marks a rare word happened to lack.
_TRUST_IN_BARENESS = 0.4
# The tables take about 280 bytes a letter, so this holds some 3 million words of Arabic.
_MAX_TABLE_BYTES = 4 << 30
_WORDS_AT_ONCE = 5000


class Examples(NamedTuple):
    """A text of W tokens, some of which are to be learnt from."""

    text: Text
    tokens: np.ndarray
    """The words to learn from."""
    is_full: np.ndarray
    """[W] bool: whether all of a word's marks are written."""
    written: float
    """The chance that a mark is written, in a word that is not full."""


class LetterBatch(NamedTuple):
    """n words with M letters, on the device."""

    layout: WordLayout
    hashed_rows: Tensor
    """[M, F], with 0 for a feature that is dropped."""
    letter_rows: Tensor
    """[M, F']"""
    word_rows: Tensor
    """[n, F'']"""
    likelihoods: Tensor
    """[M, K]: log P(what is written | stack), up to a constant."""
    handicaps: Tensor
    """[M, K]: the margin by which a stack that is surely right must beat the others."""


class HostBatches:
    """Works out each batch afresh, and keeps nothing."""

    def __init__(
        self, examples: Examples, features: Features, has_context: np.ndarray, stacks: np.ndarray, device: torch.device
    ) -> None:
        """`has_context` [W] says which of the text's tokens have neighbours."""
        self.device = device
        self._examples = examples
        self._features = features
        self._has_context = has_context
        self._stacks = stacks

    def __len__(self) -> int:
        """How many words there are to choose from."""
        return len(self._examples.tokens)

    def draw(self, chosen: np.ndarray, generator: np.random.Generator) -> LetterBatch:
        rows = self.rows(chosen)
        marks, is_sure = self.marks(chosen)
        likelihoods, handicaps = self.evidence(marks, is_sure)
        # The mask is random, so multiplying by it is quicker than `np.where`, which branches.
        kept_rows = rows.hashed * _draw_kept(generator, rows.hashed.shape)
        return LetterBatch(
            layout=WordLayout(self.lengths(chosen), self.device),
            hashed_rows=upload(kept_rows, self.device),
            letter_rows=upload(rows.letters, self.device),
            word_rows=upload(rows.words, self.device),
            likelihoods=likelihoods,
            handicaps=handicaps,
        )

    def lengths(self, chosen: np.ndarray) -> np.ndarray:
        return self._examples.text.lengths[self._examples.tokens[chosen]]

    def rows(self, chosen: np.ndarray) -> Rows:
        tokens = self._examples.tokens[chosen]
        return self._features(tokens, self._has_context[tokens])

    def marks(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[M] each: a letter's written marks, and whether it is sure to have no others."""
        text = self._examples.text
        tokens = self._examples.tokens[chosen]
        is_sure = self._examples.is_full[tokens].repeat(text.lengths[tokens])
        return text.marks[text.places(tokens)], is_sure

    def evidence(self, marks: np.ndarray, is_sure: np.ndarray) -> tuple[Tensor, Tensor]:
        """The `likelihoods` and `handicaps` of letters with those marks."""
        allowed = Bounds(least=marks, most=np.where(is_sure, marks, ANY)).allowed(self._stacks)
        is_as_written = self._stacks == marks[:, None]
        left_out_score = _TRUST_IN_BARENESS * math.log(1 - self._examples.written)
        likelihoods = np.where(is_as_written, np.float32(0), np.float32(left_out_score))
        likelihoods[~allowed] = LOG_ZERO
        handicaps = np.where(is_as_written & is_sure[:, None], np.float32(_MARGIN), np.float32(0))
        return upload(likelihoods, self.device), upload(handicaps, self.device)


class DeviceBatches:
    """The same batches, picked from tables of all the words. Only indices and the dropout's bits are uploaded."""

    def __init__(self, host: HostBatches) -> None:
        device = host.device
        all_words = np.arange(len(host))
        self._device = device
        self._lengths = host.lengths(all_words)
        self._starts = starts_of(self._lengths)
        self._bit_values = upload(1 << np.arange(8, dtype=np.uint8), device)

        # Letters are written in few ways, and those written alike share a row of evidence.
        marks, is_sure = host.marks(all_words)
        ways = np.where(is_sure, marks, ~marks)
        _, first_uses, evidence_rows = np.unique(ways, return_index=True, return_inverse=True)
        self._likelihoods, self._handicaps = host.evidence(marks[first_uses], is_sure[first_uses])
        self._evidence_rows = upload(evidence_rows.astype(np.int32), device)

        sample = host.rows(all_words[:1])
        self._hashed_rows = torch.empty(len(marks), sample.hashed.shape[1], dtype=torch.int32, device=device)
        self._letter_rows = torch.empty(len(marks), sample.letters.shape[1], dtype=torch.int32, device=device)
        self._word_rows = torch.empty(len(host), sample.words.shape[1], dtype=torch.int32, device=device)
        for first_word in range(0, len(host), _WORDS_AT_ONCE):
            rows = host.rows(all_words[first_word : first_word + _WORDS_AT_ONCE])
            first_letter = int(self._starts[first_word])
            _fill(self._hashed_rows, first_letter, rows.hashed)
            _fill(self._letter_rows, first_letter, rows.letters)
            _fill(self._word_rows, first_word, rows.words)

    @staticmethod
    def bytes_needed(host: HostBatches) -> int:
        all_words = np.arange(len(host))
        sample = host.rows(all_words[:1])
        per_letter = sample.hashed[0].nbytes + sample.letters[0].nbytes + torch.int32.itemsize
        return per_letter * int(host.lengths(all_words).sum()) + sample.words.nbytes * len(host)

    def draw(self, chosen: np.ndarray, generator: np.random.Generator) -> LetterBatch:
        lengths = self._lengths[chosen]
        letters = upload(ranges(self._starts[chosen], lengths), self._device)
        hashed_rows = self._hashed_rows.index_select(0, letters)
        is_dropped = self._upload_as_bits(~_draw_kept(generator, hashed_rows.shape))
        evidence_rows = self._evidence_rows.index_select(0, letters)
        return LetterBatch(
            layout=WordLayout(lengths, self._device),
            hashed_rows=hashed_rows.masked_fill_(is_dropped, 0),
            letter_rows=self._letter_rows.index_select(0, letters),
            word_rows=self._word_rows.index_select(0, upload(chosen, self._device)),
            likelihoods=self._likelihoods.index_select(0, evidence_rows),
            handicaps=self._handicaps.index_select(0, evidence_rows),
        )

    def _upload_as_bits(self, flags: np.ndarray) -> Tensor:
        packed = upload(np.packbits(flags, bitorder="little"), self._device)
        bits = (packed[:, None] & self._bit_values).bool()
        return bits.flatten()[: flags.size].view(flags.shape)


def batches_for(host: HostBatches) -> HostBatches | DeviceBatches:
    """Tables on the device, if it is not the CPU and they are within the budget. Otherwise, `host` itself."""
    if host.device.type == "cpu":
        return host
    budget = _MAX_TABLE_BYTES
    if host.device.type == "cuda":
        free_bytes, _ = torch.cuda.mem_get_info(host.device)
        budget = min(budget, free_bytes // 2)
    return DeviceBatches(host) if DeviceBatches.bytes_needed(host) <= budget else host


def _draw_kept(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Which features survive the dropout."""
    return generator.integers(256, size=shape, dtype=np.uint8) >= 256 * FEATURE_DROPOUT


def _fill(table: Tensor, first: int, rows: np.ndarray) -> None:
    table[first : first + len(rows)] = upload(rows, table.device)
