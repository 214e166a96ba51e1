"""Twin of `numbering.WordNumbers`, which numbers the words that are new to it."""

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
        is_inside = torch.arange(_PIECE_BYTES, device=starts.device) < (pieces.ends - starts).unsqueeze(1)
        values = (first_bytes(words.data, starts, _PIECE_BYTES) * is_inside).flatten().view(torch.int64)
        return cls(values=values, owners=owners, places=places, ends=counts.cumsum(0))

    def hashes(self, seed: int) -> Tensor:
        """[n]. The arithmetic wraps round."""
        mixed = self.values ^ (self.places + 1) * seed
        for multiplier in _MULTIPLIERS:
            mixed *= multiplier
            mixed ^= mixed >> 32
        return range_sums(mixed, self.ends)


class DeviceWordNumbers:
    """A hash only says where to look. A word is taken for the one that is stored there if all its bytes agree."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._on_host = WordNumbers()
        self._seed = secrets.randbits(62) | 1  # so that no text can be made to collide
        # The table starts with an entry that matches no word, since UTF-8 never uses the byte 0xFF.
        self._pool = torch.full((1,), -1, device=device)
        """The pieces of the stored words."""
        self._hashes = torch.zeros(1, dtype=torch.int64, device=device)
        """Rising. The next two are in the same order."""
        self._first_pieces = torch.zeros_like(self._hashes)
        self._numbers = torch.zeros_like(self._hashes, dtype=torch.int32)

    def __call__(self, sentences: Sequence[Sequence[str]] | Spans, lengths: np.ndarray) -> tuple[Tensor, list[str]]:
        """Every word's number as int32 on the device, and the words that are new, in order of their numbers."""
        if isinstance(sentences, Spans):
            return self._number(sentences)
        count = int(lengths.sum())
        if count >= _MIN_WORDS and (text := join_words(sentences, lengths)) is not None:
            data = send_bytes(text, self._device)
            ends = places_of(data == 0)
            if len(ends) == count:  # or else some word holds a NUL
                return self._number(Spans(data, pad(ends[:-1] + 1, (1, 0)), ends))
        numbers, new = self._on_host(sentences, lengths)
        return send(torch.from_numpy(numbers), self._device), new

    def _number(self, words: Spans) -> tuple[Tensor, list[str]]:
        numbers, hashes = self._look_up(words)
        missing = places_of(numbers < 0)
        if len(missing) == 0:
            return numbers, []
        in_order, order = hashes[missing].sort(stable=True)
        is_first = pad(in_order[1:] != in_order[:-1], (1, 0), value=True)
        new = self._store(words.pick(missing[order[is_first]]))
        numbers[missing], _ = self._look_up(words.pick(missing))
        # What is still missing has another word's hash. The host numbers it, each time that it comes.
        if len(colliding := places_of(numbers < 0)):
            numbers[colliding], also_new = self._ask_host(words.pick(colliding))
            new += also_new
        return numbers, new

    def _look_up(self, words: Spans) -> tuple[Tensor, Tensor]:
        """Each word's number, or -1; and its hash."""
        pieces = _Pieces.of(words)
        hashes = pieces.hashes(self._seed)
        entries = torch.searchsorted(self._hashes, hashes).clamp_(max=len(self._hashes) - 1)
        stored = (self._first_pieces[entries][pieces.owners] + pieces.places).clamp_(max=len(self._pool) - 1)
        differences = range_sums(self._pool[stored] != pieces.values, pieces.ends)
        return self._numbers[entries].masked_fill_(differences > 0, -1), hashes

    def _store(self, words: Spans) -> list[str]:
        """Returns those of the words that the host had not met either."""
        numbers, new = self._ask_host(words)
        pieces = _Pieces.of(words)
        first_pieces = pad(pieces.ends[:-1], (1, 0)) + len(self._pool)
        self._pool = torch.cat([self._pool, pieces.values])
        self._hashes, order = torch.cat([self._hashes, pieces.hashes(self._seed)]).sort(stable=True)
        self._first_pieces = torch.cat([self._first_pieces, first_pieces])[order]
        self._numbers = torch.cat([self._numbers, numbers])[order]
        return new

    def _ask_host(self, words: Spans) -> tuple[Tensor, list[str]]:
        nuls = Spans(words.data.new_zeros(1), torch.zeros_like(words.starts), torch.ones_like(words.starts))
        strings = str(fetch_bytes(by_turns(words, nuls).joined()), "utf-8").split("\0")[:-1]
        numbers, new = self._on_host([strings], np.array([len(strings)]))
        return send(torch.from_numpy(numbers), self._device), new
