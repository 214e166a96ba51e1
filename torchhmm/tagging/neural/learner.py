"""Trains a BiLSTM tagger by Adam. The model gets a running average of the weights."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding

from torchhmm.learning.batching import PaddedGroup, length_batches
from torchhmm.learning.epochs import Weights, adam_state
from torchhmm.ops.chain.evaluate import total_of
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.ops.transfer import send
from torchhmm.tagging.chain_model import make_crf
from torchhmm.tagging.model import Signature
from torchhmm.tagging.neural.alphabet import UNKNOWN, Alphabet
from torchhmm.tagging.neural.model import LstmModel
from torchhmm.tagging.neural.network import Network
from torchhmm.tagging.neural.vectors import Vectors
from torchhmm.tagging.options import LstmOptions
from torchhmm.tagging.training_set import TrainingSet

# A word or input seen n times is hidden with probability h / (h + n), so the network learns to meet new ones.
_HIDING = 1.0
_ADAM_BETAS = (0.9, 0.99)
_MAX_GRADIENT_NORM = 1.0
# The average leans on about the last tenth of the steps so far.
_AVERAGE_SPAN = 0.1
_NO_TAG = -100


class _ColumnRows(NamedTuple):
    """The words of the corpus, or one of its inputs, as rows of a table of embeddings."""

    rows: Tensor
    """[N]"""
    hiding_chances: Tensor
    """For each row of the table, the probability that a use of it is hidden."""

    @classmethod
    def of(cls, rows: Tensor) -> "_ColumnRows":
        return cls(rows=rows, hiding_chances=_HIDING / (_HIDING + rows.bincount().float()))

    def draw(self, positions: Tensor) -> Tensor:
        """The rows at [B, T] `positions`, some of them replaced by `UNKNOWN` at random."""
        rows = self.rows.take(positions)
        is_hidden = torch.rand(rows.shape, dtype=torch.float32) < self.hiding_chances.take(rows)
        return rows.masked_fill(is_hidden, UNKNOWN)


class LstmLearner:
    """A `Learner` that draws new batches for each epoch."""

    def __init__(
        self,
        corpus: TrainingSet,
        options: LstmOptions,
        vectors: Vectors,
        device: torch.device,
        *,
        with_crf: bool,
        alphabet: Alphabet | None = None,
    ) -> None:
        """`alphabet` takes the place of the corpus's. It must number the values of the inputs as the corpus does."""
        self.device = device
        self._corpus = corpus
        self._options = options
        self._signature = Signature(tags=corpus.tags.values, scheme=corpus.scheme, inputs=len(corpus.inputs))
        self._alphabet = alphabet or Alphabet.of(corpus, vectors.words)
        self._spelt = self._alphabet.spell(corpus.words.values)
        self._word_rows = _ColumnRows.of(self._spelt.words[corpus.words.ids])
        self._input_rows = [_ColumnRows.of(column.ids + 1) for column in corpus.inputs]

        self._network = Network(options, self._alphabet, len(corpus.tags.values), vectors.table.shape[1])
        self._network.vectors[1:] = vectors.table
        self._network.to(device)
        self._crf = make_crf(self._signature).to(device) if with_crf else None
        self._parameters = dict(self._network.named_parameters())
        if self._crf is not None:
            self._parameters |= self._crf.named_parameters(prefix="crf")

        self._averages = {name: parameter.detach().clone() for name, parameter in self._parameters.items()}
        self._steps = torch.zeros((), dtype=torch.float32)
        self._optimiser = torch.optim.Adam(self._parameters.values(), options.learning_rate, _ADAM_BETAS, fused=True)
        self.state = {"steps": self._steps} | adam_state(self._optimiser, self._parameters)
        self.state |= {f"{name}.average": average for name, average in self._averages.items()}

    def start_from(self, weights: Weights) -> None:
        """Replaces the random weights, before the first epoch."""
        for name, parameter in self._parameters.items():
            parameter.detach().copy_(weights[name].float())
            self._averages[name].copy_(parameter.detach())

    def run_epoch(self, number: int) -> float:
        total_loss = torch.zeros((), dtype=torch.float32, device=self.device)
        parameters = list(self._parameters.values())
        for batch in length_batches(self._corpus.lengths, self._options.batch_words):
            loss = self._loss(batch)
            self._optimiser.zero_grad()
            (loss / self._options.batch_words).backward()
            torch.nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM)
            self._optimiser.step()
            with torch.no_grad():
                self._update_averages()
                total_loss += loss
        return float(total_loss) / len(self._corpus.tags.ids)

    def weights(self) -> Weights:
        """A float16 copy of the averages, on the CPU."""
        tensors = self._averages | {"vectors": self._network.vectors}
        return {name: tensor.to("cpu", torch.float16) for name, tensor in tensors.items()}

    def model(self, weights: Weights) -> LstmModel:
        model = LstmModel(self._options, self._signature, self._alphabet, weights)
        model.move_to(self.device)
        return model

    def _update_averages(self) -> None:
        self._steps.add_(1)
        share = 1 / (1 + _AVERAGE_SPAN * float(self._steps))
        for name, average in self._averages.items():
            average.lerp_(self._parameters[name], share)

    def _loss(self, batch: PaddedGroup) -> Tensor:
        """Summed over the batch's words."""
        emissions = self._network(self._embed(batch.positions), batch.lengths)
        tags = send(self._corpus.tags.ids.take(batch.positions).masked_fill_(~batch.mask, _NO_TAG), self.device)
        if self._crf is None:
            return cross_entropy(emissions.flatten(0, 1), tags.flatten(), ignore_index=_NO_TAG, reduction="sum")
        # Calling the CRF would make a mask on the device, which the host would have to wait for.
        chain = make_chain(emissions, lengths=batch.lengths, mask=None, **self._crf.scores())
        return total_of(chain, self._crf.backend, tags, summed=True)

    def _embed(self, positions: Tensor) -> Tensor:
        """[B, T, D]: the network's input for the words at [B, T] `positions`."""
        network = self._network
        words = network.word_embeddings(send(self._word_rows.draw(positions), self.device))
        inputs = [
            table(send(column.draw(positions), self.device))
            for table, column in zip(network.input_embeddings, self._input_rows, strict=True)
        ]
        # The convolution runs once for each distinct word.
        distinct, inverse = self._corpus.words.ids.take(positions).unique(return_inverse=True)
        spellings = embedding(send(inverse, self.device), network.spelling(self._spelt.select(distinct)))
        return torch.cat([words, spellings, *inputs], 2)
