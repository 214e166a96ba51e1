"""Trains a BiLSTM tagger by Adam, keeping a running average of its weights."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding

from torchhmm.learning.batching import length_batches
from torchhmm.learning.epochs import start_adam
from torchhmm.ops.chain.evaluate import total_of
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.ops.transfer import send
from torchhmm.tagging.chain_model import Weights, make_crf
from torchhmm.tagging.model import Signature
from torchhmm.tagging.neural.alphabet import UNKNOWN, Alphabet
from torchhmm.tagging.neural.model import LstmModel
from torchhmm.tagging.neural.network import Network
from torchhmm.tagging.neural.vectors import Vectors
from torchhmm.tagging.options import LstmOptions
from torchhmm.tagging.training_set import TrainingSet

# A word or input seen n times is hidden with probability h / (h + n), so the network learns to meet new ones.
_HIDING = 1.0
_MAX_GRADIENT_NORM = 1.0
# The average leans on about the last tenth of the steps so far.
_AVERAGE_SPAN = 0.1
_NO_TAG = -100


class LstmLearner:
    def __init__(
        self, data: TrainingSet, options: LstmOptions, with_crf: bool, vectors: Vectors, device: torch.device
    ) -> None:
        self._data, self._options, self.device = data, options, device
        self._signature = Signature(data.tags.values, data.scheme, len(data.inputs))
        self._alphabet = Alphabet.of(data, vectors.words)
        self._spelt = self._alphabet.spell(data.words.values)
        rows = [self._spelt.words[data.words.ids], *(column.ids + 1 for column in data.inputs)]
        self._rows = [(own, _HIDING / (_HIDING + own.bincount().float())) for own in rows]
        """For the words and each input: the [N] embedding rows, and the chance that each row is hidden."""

        self._network = Network(options, self._alphabet, len(data.tags.values), vectors.table.shape[1])
        self._network.vectors[1:] = vectors.table
        self._network.to(device)
        self._crf = make_crf(self._signature).to(device) if with_crf else None
        self._parameters = dict(self._network.named_parameters())
        if self._crf is not None:
            self._parameters |= self._crf.named_parameters(prefix="crf")
        self._averages = {name: parameter.detach().clone() for name, parameter in self._parameters.items()}
        self._steps = torch.zeros((), dtype=torch.float32)
        self._optimiser = torch.optim.Adam(self._parameters.values(), options.learning_rate, (0.9, 0.99), fused=True)
        self.state: dict[str, Tensor] = {"steps": self._steps}
        for name, parameter in self._parameters.items():
            named = start_adam(self._optimiser, parameter) | {"value": parameter, "average": self._averages[name]}
            self.state |= {f"{name}.{key}": tensor for key, tensor in named.items()}

    def run_epoch(self, number: int) -> float:
        total = torch.zeros((), dtype=torch.float32, device=self.device)
        parameters, averages = list(self._parameters.values()), list(self._averages.values())
        for positions, mask in length_batches(self._data.lengths, self._options.batch_words):
            loss = self._loss(positions, mask)
            self._optimiser.zero_grad()
            (loss / self._options.batch_words).backward()
            torch.nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM)
            self._optimiser.step()
            with torch.no_grad():
                share = 1 / (1 + _AVERAGE_SPAN * float(self._steps.add_(1)))
                for average, parameter in zip(averages, parameters, strict=True):
                    average.lerp_(parameter, share)
                total += loss
        return float(total) / len(self._data.tags.ids)

    def weights(self) -> Weights:
        tensors = self._averages | {"vectors": self._network.vectors}
        return {name: tensor.to("cpu", torch.float16) for name, tensor in tensors.items()}

    def model(self, weights: Weights) -> LstmModel:
        model = LstmModel(self._options, self._signature, self._alphabet, weights)
        model.move_to(self.device)
        return model

    def _loss(self, positions: Tensor, mask: Tensor) -> Tensor:
        """Summed over the words at [B, T] `positions`."""
        network, device, lengths = self._network, self.device, mask.sum(1)
        embedded = []
        for table, (rows, chances) in zip(
            [network.word_embeddings, *network.input_embeddings], self._rows, strict=True
        ):
            rows = rows.take(positions)
            hidden = torch.rand(rows.shape, dtype=torch.float32) < chances.take(rows)
            embedded.append(table(send(rows.masked_fill(hidden, UNKNOWN), device)))
        distinct, places = self._data.words.ids.take(positions).unique(return_inverse=True)
        spelt = self._spelt.select(distinct)
        embedded.insert(1, embedding(send(places, device), network.spelling(spelt)))
        emissions = network(torch.cat(embedded, 2), lengths)
        tags = send(self._data.tags.ids.take(positions).masked_fill_(~mask, _NO_TAG), device)
        if self._crf is None:
            return cross_entropy(emissions.flatten(0, 1), tags.flatten(), ignore_index=_NO_TAG, reduction="sum")
        # Calling the CRF would make a mask on the device, which the host would have to wait for.
        chain = make_chain(emissions, lengths=lengths, mask=None, **self._crf.scores())
        return total_of(chain, self._crf.backend, tags, summed=True)
