"""The letter-level HMM of Ali and Hussain: marks are the states, letters the observations."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.stacks import Bounds, Speller, common_stacks, places_among, read_sorted, read_stacks
from torchhmm.diacritics.writing.ranges import starts_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.smoothing import witten_bell
from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import Lattice, Transitions, lattice_viterbi
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.transfer import send
from torchhmm.storage.model_file import ModelFile

ORDERS = {"bigram": 1, "trigram": 2}

# The paper's name for the empty stack, which is the first.
_NULL = 0


class LetterHmm:
    """A `LetterModel` whose states are the K stacks, then Null again for each long vowel, then the word boundary.

    A long vowel's Null is scored as Null is. Being a state of its own lets it refuse the marks that cannot precede it.
    """

    uses_context = False

    def __init__(
        self, script: Script, order: int, stacks: np.ndarray, alphabet: np.ndarray, moves: Tensor, emitted: Tensor
    ) -> None:
        """Estimates the model from its counts.

        `moves` [K + 1, K + 1, K + 1] counts trigrams of stacks, with the boundary last. `emitted` [K, 1 + letters]
        counts the letters under each stack, with a first column for those that are not in the `alphabet`.
        """
        self.leeway = math.inf
        self._script = script
        self._stacks = stacks
        self._alphabet = alphabet
        self._moves = moves
        self._emitted = emitted
        self._long_vowels = np.array(sorted(script.before_long_vowel), np.int32)
        letter_probabilities = _smoothed_towards_uniform(emitted.sum(0))
        self._emissions = witten_bell(emitted, letter_probabilities).log().T.float().numpy()
        self._transitions = self._estimate_transitions(order)

    @classmethod
    def fit(cls, script: Script, order: int, words: Text) -> "LetterHmm":
        """`words` are all fully marked. Those with a rare stack are left out."""
        stacks = common_stacks(words.marks)
        rare_stack_counts = words.per_token(places_among(stacks, words.marks) == 0)
        words = words.take(np.flatnonzero(rare_stack_counts == 0))
        states = stacks.searchsorted(words.marks)
        alphabet = np.unique(words.letters)
        moves = _count_trigrams(words, states, boundary=len(stacks))
        emitted = _count_cells((states, places_among(alphabet, words.letters)), (len(stacks), len(alphabet) + 1))
        return cls(script, order, stacks, alphabet, moves, emitted)

    @classmethod
    def from_file(cls, file: ModelFile, script: Script, order: int) -> "LetterHmm":
        stacks = read_stacks(file, script)
        alphabet = read_sorted(file, "alphabet", np.int32)
        size = len(stacks) + 1
        moves = file.array("moves", np.int64, size, size, size)
        emitted = file.array("emitted", np.int64, len(stacks), len(alphabet) + 1)
        if min(moves.min(), emitted.min()) < 0:
            raise ValueError("a count is negative")
        return cls(script, order, stacks, alphabet, torch.tensor(moves).double(), torch.tensor(emitted).double())

    def metadata(self) -> dict[str, object]:
        return {"stacks": len(self._stacks)}

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "stacks": self._stacks,
            "alphabet": self._alphabet,
            "moves": self._moves.long().numpy(),
            "emitted": self._emitted.long().numpy(),
        }

    def move_to(self, device: torch.device) -> None:
        self._transitions = self._transitions.to(device)

    def speller(self, text: Text, backend: Backend) -> Speller:
        return partial(self._spell, text, backend)

    def _estimate_transitions(self, order: int) -> Transitions:
        boundary = len(self._stacks)
        unigrams = _smoothed_towards_uniform(self._moves.sum((0, 1)))
        bigrams = witten_bell(self._moves.sum(0), unigrams)
        # Each state's place in the counts.
        groups = torch.tensor([*range(boundary), *[_NULL] * len(self._long_vowels), boundary])
        rules = self._long_vowel_rules(len(groups))
        if order == 1:
            return Transitions.first_order(rules + bigrams.log().float()[groups][:, groups])
        trigrams = witten_bell(self._moves, bigrams).log().float().flatten(0, 1)
        contexts = torch.arange(len(trigrams), dtype=torch.int32).view(bigrams.shape)
        return Transitions(pairs=rules, groups=groups.int(), contexts=contexts, triples=trigrams)

    def _long_vowel_rules(self, state_count: int) -> Tensor:
        """[states, states]: log-zero from a stack to a long vowel that it cannot precede, and 0 elsewhere."""
        stack_count = len(self._stacks)
        vowel_marks = self._stacks & ~self._script.consonant_bits
        rules = torch.zeros(state_count, state_count, dtype=torch.float32)
        for state, vowel in enumerate(self._long_vowels.tolist(), start=stack_count):
            forbidden_marks = vowel_marks & ~self._script.before_long_vowel[vowel]
            rules[:stack_count, state].masked_fill_(torch.from_numpy(forbidden_marks != 0), LOG_ZERO)
        return rules

    def _spell(self, text: Text, backend: Backend, tokens: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        lattice = self._lattice(text.letters[text.places(tokens)], text.lengths[tokens], bounds)
        best = lattice_viterbi(lattice, self._transitions, backend=backend)
        # The long vowels' states and the boundary write nothing.
        marks_of_states = np.append(self._stacks, np.zeros(len(self._long_vowels) + 1, np.int32))
        return marks_of_states[best.states.cpu().numpy()], best.scores.cpu().numpy()

    def _lattice(self, letters: np.ndarray, lengths: np.ndarray, bounds: Bounds) -> Lattice:
        """Each letter's candidates are the states of the stacks that its bounds allow."""
        allowed = bounds.allowed(self._stacks)
        places, stacks = allowed.nonzero()
        null_states = self._null_states(letters, lengths, bounds)
        states = np.where(stacks == _NULL, null_states[places], stacks)
        emissions = self._emissions[places_among(self._alphabet, letters)[places], stacks]
        device = self._transitions.pairs.device
        return Lattice(
            lengths=torch.from_numpy(lengths),
            symbols=torch.arange(len(letters), dtype=torch.int32),
            offsets=torch.from_numpy(np.append(0, allowed.sum(1).cumsum())),
            states=send(torch.from_numpy(states).int(), device),
            emissions=send(torch.from_numpy(emissions), device),
        )

    def _null_states(self, letters: np.ndarray, lengths: np.ndarray, bounds: Bounds) -> np.ndarray:
        """[M]: the state that each letter is in if it has no marks: a long vowel's own, or else Null."""
        is_first = np.zeros(len(letters), bool)
        is_first[starts_of(lengths)] = True
        vowel_numbers = places_among(self._long_vowels, letters)
        is_inner_vowel = (vowel_numbers > 0) & ~is_first
        # Before another vowel letter, vao and yay are consonants.
        is_consonant = np.roll(is_inner_vowel, -1)
        # Marks that are given are not subject to the rules.
        follows_given_marks = np.roll(bounds.least, 1) != 0
        is_long_vowel = is_inner_vowel & ~is_consonant & ~follows_given_marks
        return np.where(is_long_vowel, len(self._stacks) + vowel_numbers - 1, _NULL)


def _smoothed_towards_uniform(counts: Tensor) -> Tensor:
    return witten_bell(counts, torch.full_like(counts, 1 / len(counts)))


def _count_trigrams(words: Text, states: np.ndarray, boundary: int) -> Tensor:
    """`moves`, from the `states` of all the words' letters."""
    # All the words make one run. Two boundaries stand before each, and the first of them also ends the word before.
    word_count = len(words.lengths)
    run = np.full(len(states) + 2 * word_count + 1, boundary)
    boundaries_before = 2 * words.per_letter(np.arange(1, word_count + 1))
    run[np.arange(len(states)) + boundaries_before] = states
    size = boundary + 1
    counts = _count_cells((run[:-2], run[1:-1], run[2:]), (size, size, size))
    # The step from one word's end to the next word's start is no move.
    counts[:, boundary, boundary] = 0
    return counts


def _count_cells(indices: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Tensor:
    """A float64 table of that shape, which counts how often `indices`, one array for each axis, name each cell."""
    counts = np.bincount(np.ravel_multi_index(indices, shape), minlength=math.prod(shape))
    return torch.from_numpy(counts.reshape(shape)).double()
