"""The line reader's part in training the letter CRF. It learns from runs of neighbouring words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import dropout

from torchhmm.diacritics.letters.batches import Examples
from torchhmm.diacritics.letters.layout import upload
from torchhmm.diacritics.letters.line_reader import read_runs
from torchhmm.diacritics.writing.ranges import ranges, starts_of
from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.epochs import Weights
from torchhmm.learning.row_gradients import gradient_of_sums
from torchhmm.learning.rows import sum_rows

_RUN_TOKENS = 32
_RATE = 0.5


class Runs(NamedTuple):
    """A batch: some runs of the text, and the n words in them that are learnt from."""

    chosen: np.ndarray
    """[n]: the words, as indices into `Examples.tokens`."""
    starts: np.ndarray
    """Each run's first token."""
    lengths: np.ndarray
    places: np.ndarray
    """[n]: where each word is among the tokens of all the runs."""


class Reading(NamedTuple):
    """What the reader made of the T tokens of a batch's runs."""

    rows: Tensor
    """[T, F]: the tokens' pieces."""
    words: Tensor
    """[T, D]: their embeddings, at which autograd stops."""
    outputs: Tensor
    """[n, H], for the words that are learnt from."""


class ReaderTrainer:
    """Cuts the text into runs of tokens, reads them, and trains the table of pieces.

    Runs have one length, so that nothing is padded. They cross the ends of lines, which the pieces show.
    """

    def __init__(self, examples: Examples, rows: np.ndarray, has_context: np.ndarray, table: Tensor) -> None:
        """`rows` [W, F] are the pieces of the text's tokens, and `table` their embeddings."""
        self.table = table
        self.optimiser = AdaGrad(table, _RATE, rate_per_row=True)
        self._example_tokens = examples.tokens
        self._rows = upload(rows, table.device)
        self._has_context = upload(has_context, table.device)

    def epoch(self, steps: int, generator: np.random.Generator) -> Iterator[Runs]:
        """That many batches. Each epoch cuts the text at other places."""
        shift = generator.integers(_RUN_TOKENS)
        run_numbers = (self._example_tokens + shift) // _RUN_TOKENS
        numbers, first_examples, example_counts = np.unique(run_numbers, return_index=True, return_counts=True)
        starts = (numbers * _RUN_TOKENS - shift).clip(min=0)
        stops = ((numbers + 1) * _RUN_TOKENS - shift).clip(max=len(self._rows))
        lengths = stops - starts
        # If there are fewer runs than steps, some are used twice.
        order = np.resize(generator.permutation(len(numbers)), max(len(numbers), steps))
        for group in np.array_split(order, steps):
            chosen = ranges(first_examples[group], example_counts[group])
            offsets = (starts_of(lengths[group]) - starts[group]).repeat(example_counts[group])
            places = self._example_tokens[chosen] + offsets
            yield Runs(chosen=chosen, starts=starts[group], lengths=lengths[group], places=places)

    def read(self, weights: Weights, runs: Runs, dropout_rate: float) -> Reading:
        device = self.table.device
        tokens = self._example_tokens[runs.chosen]
        rows = self._rows.index_select(0, upload(ranges(runs.starts, runs.lengths), device))
        words = sum_rows(self.table, rows).requires_grad_()
        outputs = read_runs(weights, dropout(words, dropout_rate), runs.lengths)
        has_context = self._has_context.index_select(0, upload(tokens, device))
        chosen_outputs = outputs.index_select(0, upload(runs.places, device)) * has_context[:, None]
        return Reading(rows=rows, words=words, outputs=chosen_outputs)

    def learn(self, reading: Reading, errors: Tensor) -> None:
        """Trains the table from the outputs' gradient [n, H], and gives the reader's other weights theirs."""
        reading.outputs.backward(errors)
        assert reading.words.grad is not None
        self.optimiser.step_rows(gradient_of_sums(self.table, reading.rows, reading.words.grad))
