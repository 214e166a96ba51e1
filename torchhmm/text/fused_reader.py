"""A faster twin of `formats.plain.read_text`, built on the kernels of `cpu/raw_text.py`. It needs Numba.

The text is cut at white space into chunks, such as `said,"No`. The tokenizer sees each distinct chunk once, and a
cache keeps its tokens.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.text.cpu import raw_text
from torchhmm.text.cpu.pretokenized import Words
from torchhmm.text.cpu.word_table import pack
from torchhmm.text.tokenizing.sentences import HOLDS_FULL_STOP, traits_of
from torchhmm.text.tokenizing.tokenizer import split_tokens
from torchhmm.text.word_cache import WordCache

_CHUNKS_AT_ONCE = 1 << 14


class TextReader:
    """Finds the tokens and sentences of block after block of raw text."""

    def __init__(self) -> None:
        first_offset = torch.zeros(1, dtype=torch.int64)
        no_tokens = torch.empty(0, raw_text.TOKEN_FIELDS, dtype=torch.int32)
        self._cache = WordCache([first_offset, no_tokens], _tokenize_chunks, _CHUNKS_AT_ONCE, fused=True)

    def read(self, data: ndarray) -> Words:
        """`data` is valid UTF-8 without a NUL, as uint8."""
        chunks = raw_text.find_chunks(data)
        numbers, (offsets, tokens) = self._cache(pack(data, chunks), np.array([len(chunks)]))
        spans, traits, gaps = raw_text.expand_chunks(data, chunks, numbers.numpy(), offsets.numpy(), tokens.numpy())
        ends = np.empty(len(spans), np.int64)
        sentence_count = raw_text.find_sentence_ends(traits, gaps, ends)
        return _with_full_stops(spans, traits, ends[:sentence_count])


def _tokenize_chunks(chunks: list[str], tables: Sequence[Tensor]) -> Sequence[Tensor]:
    """The new rows of the two tables that `raw_text.expand_chunks` calls `offsets` and `tokens`."""
    _, earlier_tokens = tables
    offsets = []
    tokens = []
    for chunk in chunks:
        # Where the last token ended, in characters and in bytes.
        end_character = 0
        end_byte = 0
        for word, start, end in split_tokens(chunk):
            start_byte = end_byte + len(chunk[end_character:start].encode())
            end_byte = start_byte + len(word.encode())
            end_character = end
            tokens.append((start_byte, end_byte, traits_of(word)))
        offsets.append(len(earlier_tokens) + len(tokens))
    token_rows = np.array(tokens, np.int32).reshape(-1, raw_text.TOKEN_FIELDS)
    return torch.from_numpy(np.array(offsets)), torch.from_numpy(token_rows)


def _with_full_stops(spans: ndarray, traits: ndarray, sentence_ends: ndarray) -> Words:
    """Where an abbreviation ends a sentence, its full stop becomes a token. This changes `spans`."""
    is_split = (traits[sentence_ends - 1] & HOLDS_FULL_STOP) != 0
    abbreviations = sentence_ends[is_split] - 1
    spans[abbreviations, 1] -= 1
    full_stops = spans[abbreviations, 1:] + np.array([0, 1], np.int32)
    lengths = np.diff(sentence_ends, prepend=0)
    lengths[is_split] += 1
    return Words(spans=np.insert(spans, abbreviations + 1, full_stops, axis=0), lengths=lengths)
