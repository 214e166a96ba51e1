"""Trains the letter CRF, on fully or partly marked words. AdaGrad trains its tables, and AdamW the rest."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.batches import FEATURE_DROPOUT, Examples, HostBatches, LetterBatch, batches_for
from torchhmm.diacritics.letters.crf import LetterCrf, dense_shapes, embed, network_scores
from torchhmm.diacritics.letters.features import Features
from torchhmm.diacritics.letters.layout import WordLayout
from torchhmm.diacritics.letters.line_reader import reader_size
from torchhmm.diacritics.letters.network_features import Vocabulary
from torchhmm.diacritics.letters.reader_training import ReaderTrainer, Reading
from torchhmm.diacritics.letters.rounding import round_table
from torchhmm.diacritics.letters.stacks import common_stacks
from torchhmm.diacritics.letters.word_pieces import common_pieces, piece_rows, piece_table_height
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.writing.script import Script
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.epochs import Weights, adam_state, train, training_mode
from torchhmm.learning.row_gradients import gradient_of_sums
from torchhmm.learning.rows import sum_rows
from torchhmm.learning.seeds import seeded
from torchhmm.ops.chain import log_partition
from torchhmm.storage.json_lines import JsonValue
from torchhmm.storage.model_file import ModelFile

Progress = Callable[[str, int, int], None]
"""Takes a stage, how much of it is done and how much there is."""

_HASHED_RATE = 0.16
_EMBEDDING_RATE = 0.8
_NETWORK_RATE = 0.003
_NETWORK_DROPOUT = 0.1
_WEIGHT_DECAY = 0.05
# Phrases in a list of words are too few to learn what context does, so more of the words than this must have some.
_LEAST_SHARE_WITH_CONTEXT = 0.02

# The table of hashed features grows with the data, within these bounds.
_ROWS_PER_LETTER = 6
_MIN_ROWS = 1 << 10
_MAX_ROWS = 1 << 21

# The tables are stored in multiples of these steps, or of coarser ones if they would take more than these bytes.
_HASHED_STEP = 0.06
_EMBEDDING_STEP = 0.02
_MAX_HASHED_BYTES = 8_000_000
_MAX_EMBEDDING_BYTES = 1_500_000

# An epoch has about this many steps, within these bounds on the words in a batch.
_STEPS_PER_EPOCH = 250
_MIN_BATCH = 32
_MAX_BATCH = 800

# By default training sees about this many words, within these bounds on its epochs and steps.
_WORDS_SEEN = 6_700_000
_MIN_EPOCHS = 2
_MAX_EPOCHS = 5
_MIN_STEPS = 60


class _Schedule(NamedTuple):
    epochs: int
    steps_per_epoch: int

    @classmethod
    def of(cls, word_count: int, epochs: int | None) -> "_Schedule":
        batch_size = min(max(word_count // _STEPS_PER_EPOCH, _MIN_BATCH), _MAX_BATCH)
        steps_per_epoch = math.ceil(word_count / batch_size)
        if epochs is None:
            usual_epochs = min(max(_WORDS_SEEN // word_count, _MIN_EPOCHS), _MAX_EPOCHS)
            epochs = max(usual_epochs, math.ceil(_MIN_STEPS / steps_per_epoch))
        return cls(epochs=epochs, steps_per_epoch=steps_per_epoch)

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    def network_rate(self, step: int) -> float:
        """The rate is steady for the first half of training, and then falls evenly to zero."""
        return _NETWORK_RATE * min(2 * (1 - step / self.steps), 1)


def train_letter_crf(
    script: Script, examples: Examples, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> LetterCrf:
    schedule = _Schedule.of(len(examples.tokens), options.epochs)
    generator = np.random.default_rng(seed)
    # One stream of torch's random numbers runs through the initial weights and all the epochs.
    with seeded(seed, 0, device), training_mode(device):
        learner = _LetterLearner(script, examples, options.hidden_size, device, generator, schedule, progress)
        train(learner, schedule.epochs, generator=generator)
    return LetterCrf(learner.to_file(), script, options.hidden_size)


class _LetterLearner:
    """A `Learner` that makes the written marks likely. A partly marked word counts all the spellings that it allows."""

    def __init__(
        self,
        script: Script,
        examples: Examples,
        hidden_size: int,
        device: torch.device,
        generator: np.random.Generator,
        schedule: _Schedule,
        progress: Progress,
    ) -> None:
        self.device = device
        self._generator = generator
        self._schedule = schedule
        self._progress = progress
        self._word_count = len(examples.tokens)
        self._steps_done = 0

        text = examples.text
        marks = text.marks[text.places(examples.tokens)]
        has_context = text.line_lengths[text.lines] > 1
        self._stacks = common_stacks(marks)
        self._uses_context = bool(has_context[examples.tokens].mean() > _LEAST_SHARE_WITH_CONTEXT)
        self._vocabulary = Vocabulary.of(text, self._uses_context)
        hashed_height = min(max(_ROWS_PER_LETTER * len(marks), _MIN_ROWS), _MAX_ROWS)
        features = Features(script, self._vocabulary, self._uses_context, hashed_height, text)
        self._batches = batches_for(HostBatches(examples, features, has_context, self._stacks, device))

        self._hashed_table = torch.zeros(hashed_height, len(self._stacks), dtype=torch.float32, device=device)
        self._embeddings = _normal((self._vocabulary.table_height(self._uses_context), hidden_size), 0.1, device)
        self._embeddings[0] = 0
        self._dense = _initial_dense_weights(len(self._stacks), hidden_size, self._uses_context, device)

        self._hashed_optimiser = AdaGrad(self._hashed_table, _HASHED_RATE, rate_per_row=True)
        self._embedding_optimiser = AdaGrad(self._embeddings, _EMBEDDING_RATE, rate_per_row=True)
        self._dense_optimiser = torch.optim.AdamW(self._dense.values(), _NETWORK_RATE, weight_decay=_WEIGHT_DECAY)
        self.state = self._hashed_optimiser.state("features") | self._embedding_optimiser.state("embeddings")
        self.state |= adam_state(self._dense_optimiser, self._dense)

        self._reader: ReaderTrainer | None = None
        if self._uses_context:
            self._pieces = common_pieces(script, text)
            piece_table = _normal((piece_table_height(self._pieces), reader_size(hidden_size)), 0.03, device)
            piece_table[0] = 0
            self._reader = ReaderTrainer(examples, piece_rows(script, self._pieces, text), has_context, piece_table)
            self.state |= self._reader.optimiser.state("piece_embeddings")

    def run_epoch(self, number: int) -> None:
        schedule = self._schedule
        for step, (chosen, reading) in enumerate(self._epoch(), start=(number - 1) * schedule.steps_per_epoch):
            self._step(self._batches.draw(chosen, self._generator), reading, schedule.network_rate(step))
            # While an epoch is redone, the count stands still.
            self._steps_done = max(self._steps_done, step + 1)
            self._progress("Learning letters", self._steps_done, schedule.steps)

    def _epoch(self) -> Iterator[tuple[np.ndarray, Reading | None]]:
        """Each step's words, with what the line reader makes of them."""
        steps = self._schedule.steps_per_epoch
        if self._reader is None:
            for chosen in np.array_split(self._generator.permutation(self._word_count), steps):
                yield chosen, None
        else:
            for runs in self._reader.epoch(steps, self._generator):
                yield runs.chosen, self._reader.read(self._dense, runs, _NETWORK_DROPOUT)

    def to_file(self) -> ModelFile:
        """What `LetterCrf` is made from."""
        arrays = {name: tensor.detach().to("cpu", torch.float16).numpy() for name, tensor in self._dense.items()}
        arrays |= round_table("features", self._hashed_table, _HASHED_STEP, _MAX_HASHED_BYTES)
        arrays |= round_table("embeddings", self._embeddings, _EMBEDDING_STEP, _MAX_EMBEDDING_BYTES)
        arrays |= self._vocabulary.arrays() | {"stacks": self._stacks}
        if self._reader is not None:
            arrays |= round_table("piece_embeddings", self._reader.table, _EMBEDDING_STEP, _MAX_EMBEDDING_BYTES)
            arrays["pieces"] = self._pieces
        metadata: dict[str, JsonValue] = {"uses_context": self._uses_context, "reads_lines": self._reader is not None}
        return ModelFile(kind="", format_version=0, metadata=metadata, arrays=arrays)

    def _step(self, batch: LetterBatch, reading: Reading | None, network_rate: float) -> None:
        # Autograd stops at the two sums of rows, because `gradient_of_sums` is far quicker from there.
        hashed_scores = sum_rows(self._hashed_table, batch.hashed_rows).div_(1 - FEATURE_DROPOUT).requires_grad_()
        embedded = embed(self._embeddings, batch.letter_rows, batch.word_rows, batch.layout.owners)
        if reading is not None:
            embedded += reading.outputs.detach().index_select(0, batch.layout.owners)
        embedded.requires_grad_()
        scores = hashed_scores + network_scores(self._dense, embedded, _NETWORK_DROPOUT) - batch.handicaps

        self._dense_optimiser.zero_grad()
        all_spellings = self._log_total(scores, batch.layout)
        written_spellings = self._log_total(scores + batch.likelihoods, batch.layout)
        (all_spellings - written_spellings).backward()
        assert hashed_scores.grad is not None
        assert embedded.grad is not None
        word_errors = batch.layout.sum_letters(embedded.grad)
        if self._reader is not None and reading is not None:
            self._reader.learn(reading, word_errors)

        self._dense_optimiser.param_groups[0]["lr"] = network_rate
        self._dense_optimiser.step()
        self._hashed_optimiser.step_rows(gradient_of_sums(self._hashed_table, batch.hashed_rows, hashed_scores.grad))
        self._embedding_optimiser.step_rows(gradient_of_sums(self._embeddings, batch.letter_rows, embedded.grad))
        self._embedding_optimiser.step_rows(gradient_of_sums(self._embeddings, batch.word_rows, word_errors))

    def _log_total(self, scores: Tensor, layout: WordLayout) -> Tensor:
        """The sum of the words' log-partitions, from their letters' [M, K] scores."""
        dense = self._dense
        padded = layout.pad(scores)
        return log_partition(padded, dense["transitions"], layout.lengths, start=dense["start"], end=dense["end"]).sum()


def _initial_dense_weights(stack_count: int, hidden_size: int, reads_lines: bool, device: torch.device) -> Weights:
    """The matrices of the network and the line reader start at random, and all else at zero."""
    weights = {}
    for name, shape in dense_shapes(stack_count, hidden_size, reads_lines).items():
        # The zeros are drawn too. Skipping their draws would change the model that each seed gives.
        deviation = (3 * shape[-1]) ** -0.5 if len(shape) == 2 and name != "transitions" else 0
        weights[name] = _normal(shape, deviation, device).requires_grad_()
    return weights


def _normal(shape: tuple[int, ...], deviation: float, device: torch.device) -> Tensor:
    """Drawn on the CPU, so that every device starts from the same weights."""
    return (torch.randn(shape, dtype=torch.float32) * deviation).to(device)
