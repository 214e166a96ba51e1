"""Twin of `numbering.WordNumbers`: a table on the device that asks the host to number only the words it lacks."""

import secrets
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.segments import expand, range_sums
from torchhmm.ops.transfer import fetch_bytes, send, send_bytes
from torchhmm.text.gpu.text import Spans, by_turns, first_bytes, places_of
from torchhmm.text.numbering import WordNumbers, join_words

# Fewer strings than this are numbered on the host sooner than the device's operators could be called.
_MIN_WORDS = 10_000
_PIECE_BYTES = 8
_MULTIPLIERS = (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D)


class _Pieces(NamedTuple):
    """n words, cut into P pieces of eight bytes.

    A word holds no NUL, and its last piece ends in at least one. So two words are the same just if their pieces are.
    """

    values: Tensor
    """[P] int64"""
    owners: Tensor
    """[P]: each piece's word."""
    places: Tensor
    """[P]: its index in that word."""
    ends: Tensor
    """[n]: where each word's pieces end."""

    @classmethod
    def of(cls, words: Spans) -> "_Pieces":
        counts = words.sizes // _PIECE_BYTES + 1
        owners, places = expand(counts, torch.zeros_like(counts), int(counts.sum()))
        pieces = words.pick(owners)
        starts = torch.add(pieces.starts, places, alpha=_PIECE_BYTES)
        is_past_end = torch.arange(_PIECE_BYTES, device=starts.device) >= (pieces.ends - starts).unsqueeze(1)
        piece_bytes = first_bytes(words.data, starts, _PIECE_BYTES).masked_fill_(is_past_end, 0)
        values = piece_bytes.flatten().view(torch.int64)
        return cls(values=values, owners=owners, places=places, ends=counts.cumsum(0))

    def hashes(self, seed: int) -> Tensor:
        """[n]: each word's hash. The arithmetic wraps round."""
        mixed = self.values ^ ((self.places + 1) * seed)
        for multiplier in _MULTIPLIERS:
            mixed *= multiplier
            mixed ^= mixed >> 32
        return range_sums(mixed, self.ends)


class DeviceWordNumbers:
    """Numbers the words of batch after batch, in a table that is sorted by hash.

    A hash only says where to look. A word is taken for the one that is stored there if all its bytes agree.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._on_host = WordNumbers()
        self._seed = secrets.randbits(62) | 1  # so that no text can be made to collide
        # The table starts with an entry that matches no word, since UTF-8 never uses the byte 0xFF.
        self._pool = torch.full((1,), -1, device=device)
        """The pieces of the stored words."""
        self._hashes = torch.zeros(1, dtype=torch.int64, device=device)
        """The stored words' hashes, rising."""
        self._first_pieces = torch.zeros_like(self._hashes)
        """For each hash, where its word starts in the pool."""
        self._numbers = torch.zeros_like(self._hashes, dtype=torch.int32)
        """For each hash, its word's number."""

    def __call__(self, sentences: Sequence[Sequence[str]] | Spans, lengths: np.ndarray) -> tuple[Tensor, list[str]]:
        """Every word's number as int32 on the device, and the words that are new, in order of their numbers."""
        if isinstance(sentences, Spans):
            return self._number(sentences)
        word_count = int(lengths.sum())
        joined = join_words(sentences, lengths) if word_count >= _MIN_WORDS else None
        if joined is not None:
            data = send_bytes(joined, self._device)
            ends = places_of(data == 0)
            if len(ends) == word_count:  # or else some word holds a NUL
                return self._number(Spans(data=data, starts=pad(ends[:-1] + 1, (1, 0)), ends=ends))
        return self._number_on_host(sentences, lengths)

    def _number(self, words: Spans) -> tuple[Tensor, list[str]]:
        numbers, hashes = self._look_up(words)
        missing = places_of(numbers < 0)
        if len(missing) == 0:
            return numbers, []
        # Of the missing words, the first with each hash is stored.
        sorted_hashes, order = hashes[missing].sort(stable=True)
        is_first = pad(sorted_hashes[1:] != sorted_hashes[:-1], (1, 0), value=True)
        new_words = self._store(words.pick(missing[order[is_first]]))
        numbers[missing], _ = self._look_up(words.pick(missing))
        # What is still missing has another word's hash. The host numbers it, each time that it comes.
        colliding = places_of(numbers < 0)
        if len(colliding):
            numbers[colliding], more_new_words = self._ask_host(words.pick(colliding))
            new_words += more_new_words
        return numbers, new_words

    def _look_up(self, words: Spans) -> tuple[Tensor, Tensor]:
        """Each word's number, or -1; and its hash."""
        pieces = _Pieces.of(words)
        hashes = pieces.hashes(self._seed)
        entries = torch.searchsorted(self._hashes, hashes).clamp_(max=len(self._hashes) - 1)
        pool_places = self._first_pieces[entries][pieces.owners] + pieces.places
        pool_places.clamp_(max=len(self._pool) - 1)
        differences = range_sums(self._pool[pool_places] != pieces.values, pieces.ends)
        return self._numbers[entries].masked_fill_(differences > 0, -1), hashes

    def _store(self, words: Spans) -> list[str]:
        """Adds the words to the table, and returns those that the host had not met either."""
        numbers, new_words = self._ask_host(words)
        pieces = _Pieces.of(words)
        first_pieces = pad(pieces.ends[:-1], (1, 0)) + len(self._pool)
        self._pool = torch.cat([self._pool, pieces.values])
        self._hashes, order = torch.cat([self._hashes, pieces.hashes(self._seed)]).sort(stable=True)
        self._first_pieces = torch.cat([self._first_pieces, first_pieces])[order]
        self._numbers = torch.cat([self._numbers, numbers])[order]
        return new_words

    def _ask_host(self, words: Spans) -> tuple[Tensor, list[str]]:
        """Fetches the words, each followed by a NUL, for the host to number."""
        nuls = Spans(
            data=words.data.new_zeros(1), starts=torch.zeros_like(words.starts), ends=torch.ones_like(words.starts)
        )
        joined = fetch_bytes(by_turns(words, nuls).joined())
        strings = str(joined, "utf-8").split("\0")[:-1]
        return self._number_on_host([strings], np.array([len(strings)]))

    def _number_on_host(self, sentences: Sequence[Sequence[str]], lengths: np.ndarray) -> tuple[Tensor, list[str]]:
        numbers, new_words = self._on_host(sentences, lengths)
        return send(torch.from_numpy(numbers), self._device), new_words
