"""The letter-level HMM of Ali and Hussain: marks are the states, letters the observations."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.stacks import Bounds, Speller, common_stacks, number, read_sorted, read_stacks
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, starts_of
from torchhmm.learning.smoothing import witten_bell
from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import Lattice, Transitions, lattice_viterbi
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.transfer import send
from torchhmm.storage.model_file import ModelFile

ORDERS = {"bigram": 1, "trigram": 2}


class LetterHmm:
    """The states are the K stacks, then Null again for each long vowel, then the word boundary.

    A long vowel's Null is scored as Null is. Being a state of its own lets it refuse the marks that cannot precede it.
    """

    uses_context = False

    def __init__(
        self, script: Script, order: int, stacks: np.ndarray, alphabet: np.ndarray, moves: Tensor, emitted: Tensor
    ) -> None:
        """`moves` [K + 1] * 3 counts trigrams, with the boundary last; `emitted` [K, 1 + letters] counts letters."""
        self._script, self._stacks, self._alphabet, self._moves, self._emitted = (
            script,
            stacks,
            alphabet,
            moves,
            emitted,
        )
        self.leeway = math.inf
        self._long_vowels = np.array(sorted(script.before_long_vowel), np.int32)
        letters = witten_bell(emitted.sum(0), torch.full_like(emitted[0], 1 / emitted.shape[1]))
        self._emissions = witten_bell(emitted, letters).log().T.float().numpy()
        self._transitions = self._estimate_transitions(order)

    @classmethod
    def fit(cls, script: Script, order: int, words: Text) -> "LetterHmm":
        """`words` are all fully marked."""
        stacks = common_stacks(words.marks)
        words = words.take((words.per_token(number(stacks, words.marks) == 0) == 0).nonzero()[0])
        states, alphabet, size = stacks.searchsorted(words.marks), np.unique(words.letters), len(stacks) + 1
        # Two boundaries stand before each word, and the first of them also ends the word before.
        run = np.full(len(states) + 2 * len(words.lengths) + 1, size - 1)
        run[np.arange(len(states)) + 2 * words.per_letter(np.arange(1, len(words.lengths) + 1))] = states
        cells = ((run[:-2] * size + run[1:-1]) * size + run[2:])[(run[1:-1] < size - 1) | (run[2:] < size - 1)]
        moves = np.bincount(cells, minlength=size**3).reshape(size, size, size)
        width = len(alphabet) + 1
        emitted = np.bincount(states * width + number(alphabet, words.letters), minlength=len(stacks) * width)
        counts = (torch.from_numpy(own).double() for own in (moves, emitted.reshape(-1, width)))
        return cls(script, order, stacks, alphabet, *counts)

    @classmethod
    def from_file(cls, file: ModelFile, script: Script, order: int) -> "LetterHmm":
        stacks, alphabet = read_stacks(file, script), read_sorted(file, "alphabet", np.int32)
        moves = file.array("moves", np.int64, *[len(stacks) + 1] * 3)
        emitted = file.array("emitted", np.int64, len(stacks), len(alphabet) + 1)
        if min(moves.min(), emitted.min()) < 0:
            raise ValueError("a count is negative")
        return cls(script, order, stacks, alphabet, torch.tensor(moves).double(), torch.tensor(emitted).double())

    def metadata(self) -> dict[str, Any]:
        return {"stacks": len(self._stacks)}

    def arrays(self) -> dict[str, np.ndarray]:
        counts = {"moves": self._moves.long().numpy(), "emitted": self._emitted.long().numpy()}
        return {"stacks": self._stacks, "alphabet": self._alphabet} | counts

    def move_to(self, device: torch.device) -> None:
        self._transitions = self._transitions.to(device)

    def speller(self, text: Text, backend: Backend) -> Speller:
        return partial(self._spell, text, backend)

    def _estimate_transitions(self, order: int) -> Transitions:
        size, vowels = len(self._moves), len(self._long_vowels)
        unigrams = witten_bell(self._moves.sum((0, 1)), self._moves.new_full((size,), 1 / size))
        bigrams = witten_bell(self._moves.sum(0), unigrams)
        groups = torch.tensor([*range(size - 1), *[0] * vowels, size - 1])
        rules = torch.zeros(len(groups), len(groups), dtype=torch.float32)
        for state, vowel in enumerate(self._long_vowels.tolist(), size - 1):
            strays = self._stacks & ~self._script.consonant_bits & ~self._script.before_long_vowel[vowel]
            rules[: size - 1, state].masked_fill_(torch.from_numpy(strays != 0), LOG_ZERO)
        if order == 1:
            return Transitions.first_order(rules + bigrams.log().float()[groups][:, groups])
        trigrams = witten_bell(self._moves, bigrams).log().float().flatten(0, 1)
        return Transitions(rules, groups.int(), torch.arange(size * size, dtype=torch.int32).view(size, size), trigrams)

    def _spell(self, text: Text, backend: Backend, tokens: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        letters, lengths = text.letters[text.places(tokens)], text.lengths[tokens]
        is_first = np.zeros(len(letters), bool)
        is_first[starts_of(lengths)] = True
        # Before another vowel letter, vao and yay are consonants. Marks that are given are not subject to the rules.
        vowel = number(self._long_vowels, letters)
        is_consonant = np.roll((vowel > 0) & ~is_first, -1)
        vowel *= ~is_first & ~is_consonant & (np.roll(bounds.least, 1) == 0)
        allowed = bounds.allowed(self._stacks)
        places, stacks = allowed.nonzero()
        states = np.where((stacks == 0) & (vowel[places] > 0), len(self._stacks) - 1 + vowel[places], stacks)
        device = self._transitions.pairs.device
        lattice = Lattice(
            torch.from_numpy(lengths),
            torch.arange(len(letters), dtype=torch.int32),
            torch.from_numpy(np.append(0, allowed.sum(1).cumsum())),
            send(torch.from_numpy(states).int(), device),
            send(torch.from_numpy(self._emissions[number(self._alphabet, letters)[places], stacks]), device),
        )
        best = lattice_viterbi(lattice, self._transitions, backend=backend)
        marks = np.append(self._stacks, np.zeros(len(self._long_vowels) + 1, np.int32))
        return marks[best.states.cpu().numpy()], best.scores.cpu().numpy()
