"""Trains the letter CRF, on fully or partly marked words."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchhmm.diacritics.letters.batches import FEATURE_DROPOUT, Examples, HostBatches, batches_for
from torchhmm.diacritics.letters.crf import LetterCrf, dense_shapes, embed, network
from torchhmm.diacritics.letters.features import Features, Vocabulary
from torchhmm.diacritics.letters.stacks import common_stacks
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.writing.script import Script
from torchhmm.learning.epochs import EpochRunner, seeded, start_adam
from torchhmm.learning.rows import RowLearner, pack_table, sum_rows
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
    chance, steps = np.random.default_rng(seed), epochs * batches
    steps_done = 0

    def run_epoch(learner: _Learner, first_step: int) -> None:
        nonlocal steps_done
        for step, chosen in enumerate(np.array_split(chance.permutation(count), batches), first_step):
            learner.step(chosen, min(2 * (1 - step / steps), 1))
            # While an epoch is redone, the count stands still.
            steps_done = max(steps_done, step + 1)
            progress("Learning letters", steps_done, steps)

    with (
        seeded(seed, 0, device),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        learner = _Learner(script, examples, options.hidden_size, device, chance)
        runner = EpochRunner(learner.state, device, chance)
        for first_step in range(0, steps, batches):
            runner.run(partial(run_epoch, learner, first_step))
    return LetterCrf(learner.to_file(), script, options.hidden_size)


class _Learner:
    def __init__(
        self, script: Script, examples: Examples, hidden: int, device: torch.device, chance: np.random.Generator
    ) -> None:
        self._chance = chance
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
        self._sparse_learner = RowLearner(self._sparse, _FEATURE_RATE)
        self._embedding_learner = RowLearner(self._embeddings, _EMBEDDING_RATE)
        self.state = [*self._sparse_learner.state, *self._embedding_learner.state]
        """Every tensor that training changes, all of them in place."""
        for parameter in self._dense.values():
            self.state += [parameter, *start_adam(self._optimiser, parameter).values()]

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
        self._sparse_learner.step(batch.sparse_rows, sparse.grad)
        self._embedding_learner.step(batch.letter_rows, embedded.grad)
        self._embedding_learner.step(batch.word_rows, words.sum_letters(embedded.grad))

    def to_file(self) -> ModelFile:
        arrays = {name: tensor.detach().to("cpu", torch.float16).numpy() for name, tensor in self._dense.items()}
        arrays |= pack_table("features", self._sparse) | pack_table("embeddings", self._embeddings)
        arrays |= self._vocabulary._asdict() | {"stacks": self._stacks}
        return ModelFile("", 0, {"uses_context": self._uses_context}, arrays)
