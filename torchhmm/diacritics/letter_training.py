"""Trains the letter CRF, on fully or partly marked words."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.features import Features, Vocabulary
from torchhmm.diacritics.letter_crf import LetterCrf, Words, dense_shapes, embed, network
from torchhmm.diacritics.letters import ANY, Bounds, common_stacks
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.rows import RowLearner, pack_table, sum_rows
from torchhmm.diacritics.script import Script
from torchhmm.diacritics.text import Text
from torchhmm.ops.chain import log_partition
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.scatter import add_rows
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.epochs import seeded

Progress = Callable[[str, int, int], None]
"""Takes a stage, how much of it is done and how much there is."""

_MARGIN, _FEATURE_DROPOUT, _NETWORK_DROPOUT = 4.0, 0.3, 0.1
_FEATURE_RATE, _EMBEDDING_RATE, _NETWORK_RATE = 0.16, 0.8, 0.003
# At full weight, the model would learn by heart which marks a rare word happened to lack.
_TRUST_IN_BARENESS = 0.4
_ROWS_PER_LETTER, _MIN_ROWS, _MAX_ROWS = 6, 1 << 10, 1 << 21
# By default training sees about this many words, within these bounds on its epochs and steps.
_WORDS_SEEN, _MIN_EPOCHS, _MAX_EPOCHS, _MIN_STEPS = 6_700_000, 2, 5, 60
_STEPS_PER_EPOCH, _MIN_BATCH, _MAX_BATCH = 250, 32, 1500


class Examples(NamedTuple):
    text: Text
    tokens: np.ndarray
    """[n]: the words to learn from."""
    is_full: np.ndarray
    """[W] bool"""
    written: float
    """The chance that a mark is written, in a word that is not full."""


def train_letter_crf(
    script: Script, examples: Examples, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> LetterCrf:
    count = len(examples.tokens)
    batches = math.ceil(count / min(max(count // _STEPS_PER_EPOCH, _MIN_BATCH), _MAX_BATCH))
    usual = min(max(_WORDS_SEEN // count, _MIN_EPOCHS), _MAX_EPOCHS)
    epochs = options.epochs or max(usual, math.ceil(_MIN_STEPS / batches))
    chance, steps = np.random.default_rng(seed), epochs * batches
    with (
        seeded(seed, 0, device),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        learner = _Learner(script, examples, options.hidden_size, device, chance)
        order = (own for _ in range(epochs) for own in np.array_split(chance.permutation(examples.tokens), batches))
        for step, tokens in enumerate(order):
            learner.step(tokens, min(2 * (1 - step / steps), 1))
            progress("Learning letters", step + 1, steps)
    return LetterCrf(learner.to_file(), script, options.hidden_size)


class _Learner:
    def __init__(
        self, script: Script, examples: Examples, hidden: int, device: torch.device, chance: np.random.Generator
    ) -> None:
        self._examples, self._device, self._chance = examples, device, chance
        text, places = examples.text, examples.text.places(examples.tokens)
        self._stacks = common_stacks(text.marks[places])
        self._has_context = text.line_lengths[text.lines] > 1
        # Phrases in a list of words are too few to learn what context does.
        self._uses_context = bool(self._has_context[examples.tokens].mean() > 0.02)
        self._vocabulary = Vocabulary.of(text, self._uses_context)
        rows = min(max(_ROWS_PER_LETTER * len(places), _MIN_ROWS), _MAX_ROWS)
        self._features = Features(script, self._vocabulary, self._uses_context, rows, text)

        def random(*shape: int, scale: float) -> Tensor:
            return (torch.randn(*shape, dtype=torch.float32) * scale).to(device)

        self._sparse = torch.zeros(rows, len(self._stacks), dtype=torch.float32, device=device)
        self._embeddings = random(1 + sum(map(sum, self._vocabulary.sizes(self._uses_context))), hidden, scale=0.1)
        self._embeddings[0] = 0
        self._dense = {
            name: random(*shape, scale=(3 * shape[-1]) ** -0.5 if name in ("inner", "outer") else 0).requires_grad_()
            for name, shape in dense_shapes(len(self._stacks), hidden).items()
        }
        self._optimiser = torch.optim.AdamW(self._dense.values(), _NETWORK_RATE, weight_decay=0.05)
        self._sparse_learner = RowLearner(self._sparse, _FEATURE_RATE)
        self._embedding_learner = RowLearner(self._embeddings, _EMBEDDING_RATE)

    def step(self, tokens: np.ndarray, rate: float) -> None:
        rows, dense = self._features(tokens, self._has_context[tokens]), self._dense
        words = Words(self._examples.text.lengths[tokens], self._device)
        kept = rows.sparse * (
            self._chance.integers(256, size=rows.sparse.shape, dtype=np.uint8) >= 256 * _FEATURE_DROPOUT
        )
        sparse = sum_rows(self._sparse, kept).div_(1 - _FEATURE_DROPOUT).requires_grad_()
        embedded = embed(self._embeddings, rows, words.owners).requires_grad_()
        scores = sparse + network(dense, embedded, _NETWORK_DROPOUT)
        likelihoods, handicaps = self._evidence(tokens)
        scores = scores - handicaps

        def total(own: Tensor) -> Tensor:
            return log_partition(
                words.pad(own), dense["transitions"], words.lengths, start=dense["start"], end=dense["end"]
            ).sum()

        self._optimiser.zero_grad()
        (total(scores) - total(scores + likelihoods)).backward()
        self._optimiser.param_groups[0]["lr"] = _NETWORK_RATE * rate
        self._optimiser.step()
        assert sparse.grad is not None
        assert embedded.grad is not None
        self._sparse_learner.step(kept, sparse.grad)
        self._embedding_learner.step(rows.letters, embedded.grad)
        self._embedding_learner.step(rows.words, add_rows(words.owners, embedded.grad, len(tokens)))

    def _evidence(self, tokens: np.ndarray) -> tuple[Tensor, Tensor]:
        """[M, K] each: log P(what is written | stack), up to a constant; and the margin that a sure stack must beat."""
        text, _, is_full, written = self._examples
        marks, is_sure = text.marks[text.places(tokens)], is_full[tokens].repeat(text.lengths[tokens])
        allowed = Bounds(marks, np.where(is_sure, marks, ANY)).allowed(self._stacks)
        is_exact = self._stacks == marks[:, None]
        likelihoods = np.where(allowed, _TRUST_IN_BARENESS * math.log(1 - written) * ~is_exact, LOG_ZERO).astype(
            np.float32
        )
        handicaps = np.float32(_MARGIN) * (is_exact & is_sure[:, None])
        return torch.from_numpy(likelihoods).to(self._device), torch.from_numpy(handicaps).to(self._device)

    def to_file(self) -> ModelFile:
        arrays = {name: tensor.detach().to("cpu", torch.float16).numpy() for name, tensor in self._dense.items()}
        arrays |= pack_table("features", self._sparse) | pack_table("embeddings", self._embeddings)
        arrays |= self._vocabulary._asdict() | {"stacks": self._stacks}
        return ModelFile("", 0, {"uses_context": self._uses_context}, arrays)
