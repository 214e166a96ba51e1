"""Trains the letter CRF, on fully or partly marked words."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.batches import FEATURE_DROPOUT, Examples, HostBatches, batches_for
from torchhmm.diacritics.letters.crf import LetterCrf, dense_shapes, embed, network
from torchhmm.diacritics.letters.features import Features, Vocabulary
from torchhmm.diacritics.letters.stacks import common_stacks
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.writing.script import Script
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.epochs import adam_state, train, training_mode
from torchhmm.learning.row_gradients import gradient_of_sums
from torchhmm.learning.rows import pack_table, sum_rows
from torchhmm.learning.seeds import seeded
from torchhmm.ops.chain import log_partition
from torchhmm.storage.model_file import ModelFile

Progress = Callable[[str, int, int], None]
"""Takes a stage, how much of it is done and how much there is."""

_NETWORK_DROPOUT = 0.1
_FEATURE_RATE, _EMBEDDING_RATE, _NETWORK_RATE = 0.16, 0.8, 0.003
_ROWS_PER_LETTER, _MIN_ROWS, _MAX_ROWS = 6, 1 << 10, 1 << 21
# By default training sees about this many words, within these bounds on its epochs and steps.
_WORDS_SEEN, _MIN_EPOCHS, _MAX_EPOCHS, _MIN_STEPS = 6_700_000, 2, 5, 60
_STEPS_PER_EPOCH, _MIN_BATCH, _MAX_BATCH = 250, 32, 1500


def train_letter_crf(
    script: Script, examples: Examples, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> LetterCrf:
    count = len(examples.tokens)
    batches = math.ceil(count / min(max(count // _STEPS_PER_EPOCH, _MIN_BATCH), _MAX_BATCH))
    usual = min(max(_WORDS_SEEN // count, _MIN_EPOCHS), _MAX_EPOCHS)
    epochs = options.epochs or max(usual, math.ceil(_MIN_STEPS / batches))
    generator = np.random.default_rng(seed)
    # One stream of torch's random numbers runs through the initial weights and all the epochs.
    with seeded(seed, 0, device), training_mode(device):
        learner = _Learner(script, examples, options.hidden_size, device, generator, epochs, batches, progress)
        train(learner, epochs, generator=generator)
    return LetterCrf(learner.to_file(), script, options.hidden_size)


class _Learner:
    def __init__(
        self,
        script: Script,
        examples: Examples,
        hidden: int,
        device: torch.device,
        chance: np.random.Generator,
        epochs: int,
        batches: int,
        progress: Progress,
    ) -> None:
        self.device = device
        self._chance = chance
        self._word_count = len(examples.tokens)
        self._steps_per_epoch = batches
        self._steps = epochs * batches
        self._steps_done = 0
        self._progress = progress
        text, places = examples.text, examples.text.places(examples.tokens)
        self._stacks = common_stacks(text.marks[places])
        has_context = text.line_lengths[text.lines] > 1
        # Phrases in a list of words are too few to learn what context does.
        self._uses_context = bool(has_context[examples.tokens].mean() > 0.02)
        self._vocabulary = Vocabulary.of(text, self._uses_context)
        rows = min(max(_ROWS_PER_LETTER * len(places), _MIN_ROWS), _MAX_ROWS)
        features = Features(script, self._vocabulary, self._uses_context, rows, text)
        self._batches = batches_for(HostBatches(examples, features, has_context, self._stacks, device))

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
        self._sparse_learner = AdaGrad(self._sparse, _FEATURE_RATE, rate_per_row=True)
        self._embedding_learner = AdaGrad(self._embeddings, _EMBEDDING_RATE, rate_per_row=True)
        self.state = self._sparse_learner.state("features") | self._embedding_learner.state("embeddings")
        self.state |= adam_state(self._optimiser, self._dense)

    def run_epoch(self, number: int) -> None:
        batches = np.array_split(self._chance.permutation(self._word_count), self._steps_per_epoch)
        for step, chosen in enumerate(batches, (number - 1) * self._steps_per_epoch):
            self.step(chosen, min(2 * (1 - step / self._steps), 1))
            # While an epoch is redone, the count stands still.
            self._steps_done = max(self._steps_done, step + 1)
            self._progress("Learning letters", self._steps_done, self._steps)

    def step(self, chosen: np.ndarray, rate: float) -> None:
        """`chosen` [n] indexes the examples' tokens."""
        batch = self._batches.draw(chosen, self._chance)
        words, dense = batch.words, self._dense
        sparse = sum_rows(self._sparse, batch.sparse_rows).div_(1 - FEATURE_DROPOUT).requires_grad_()
        embedded = embed(self._embeddings, batch.letter_rows, batch.word_rows, words.owners).requires_grad_()
        scores = sparse + network(dense, embedded, _NETWORK_DROPOUT) - batch.handicaps

        def total(emissions: Tensor) -> Tensor:
            return log_partition(
                words.pad(emissions), dense["transitions"], words.lengths, start=dense["start"], end=dense["end"]
            ).sum()

        self._optimiser.zero_grad()
        (total(scores) - total(scores + batch.likelihoods)).backward()
        self._optimiser.param_groups[0]["lr"] = _NETWORK_RATE * rate
        self._optimiser.step()
        assert sparse.grad is not None
        assert embedded.grad is not None
        self._sparse_learner.step_rows(gradient_of_sums(self._sparse, batch.sparse_rows, sparse.grad))
        self._embedding_learner.step_rows(gradient_of_sums(self._embeddings, batch.letter_rows, embedded.grad))
        self._embedding_learner.step_rows(
            gradient_of_sums(self._embeddings, batch.word_rows, words.sum_letters(embedded.grad))
        )

    def to_file(self) -> ModelFile:
        arrays = {name: tensor.detach().to("cpu", torch.float16).numpy() for name, tensor in self._dense.items()}
        arrays |= pack_table("features", self._sparse) | pack_table("embeddings", self._embeddings)
        arrays |= self._vocabulary._asdict() | {"stacks": self._stacks}
        return ModelFile("", 0, {"uses_context": self._uses_context}, arrays)
