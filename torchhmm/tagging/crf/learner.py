"""Trains the feature CRF by AdaGrad with feature dropout, touching only the rows that a batch uses."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.learning.batching import length_batches
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.chain.evaluate import total_of
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.tagging.chain_model import Weights, make_crf
from torchhmm.tagging.crf.attributes import Attributes
from torchhmm.tagging.crf.features import Features
from torchhmm.tagging.crf.model import CrfModel
from torchhmm.tagging.model import Signature
from torchhmm.tagging.options import CrfOptions
from torchhmm.tagging.training_set import TrainingSet

# AdaGrad's sums start here, which keeps a feature's first step in proportion to its error.
_FIRST_SQUARES = 0.1
# A margin inflates the weights. Scaling them back changes no tag, and makes the confidences match the accuracy.
_MARGIN_THAT_DOUBLES = 6.0


class _Batch(NamedTuple):
    """The M uses of features at B × T positions, listed by position and again by feature.

    The gradient is the forward product transposed, which is far quicker than embedding_bag's own.
    """

    tags: Tensor
    """[B, T]"""
    lengths: Tensor
    """[B], on the CPU."""
    rows: Tensor
    """[M]"""
    first_rows: Tensor
    """[B × T]"""
    distinct: Tensor
    """[U]: the rows that occur."""
    order: Tensor
    """[M]: sorts `rows`."""
    positions: Tensor
    """[M], in that order."""
    first_positions: Tensor
    """[U]"""


class CrfLearner:
    def __init__(self, data: TrainingSet, options: CrfOptions, device: torch.device) -> None:
        self._options, self.device, self._words = options, device, len(data.tags.ids)
        tags, public = data.tags.values, data.public_words
        self._signature = Signature(tags, data.scheme, len(data.inputs))
        word_tags = SparseCounts.tally(data.words.ids, data.tags.ids, len(tags)).first_rows(public)
        self._features, rows = Features.of(data, Attributes(data.words.values[:public], tags, word_tags))
        self._batches = [
            _make_batch(rows, data.tags.ids, *batch, device)
            for batch in length_batches(data.lengths, options.batch_words)
        ]
        self._crf = make_crf(self._signature).to(device)
        self._table = torch.zeros(self._features.rows, len(tags), dtype=torch.float32, device=device)
        self._weights = {"features": self._table} | dict(self._crf.named_parameters(prefix="crf"))
        self._squares = {name: torch.full_like(tensor, _FIRST_SQUARES) for name, tensor in self._weights.items()}
        self.state = self._weights | {f"{name}.squares": tensor for name, tensor in self._squares.items()}

    def run_epoch(self, number: int) -> float:
        losses = [self._step(self._batches[index]) for index in torch.randperm(len(self._batches)).tolist()]
        return float(torch.stack(losses).sum()) / self._words

    def weights(self) -> Weights:
        scale = 1 / (1 + self._options.margin / _MARGIN_THAT_DOUBLES)
        return {name: (tensor.detach() * scale).to("cpu", torch.float16) for name, tensor in self._weights.items()}

    def model(self, weights: Weights) -> CrfModel:
        model = CrfModel(self._options, self._signature, self._features, weights)
        model.move_to(self.device)
        return model

    def _step(self, batch: _Batch) -> Tensor:
        dropout, rate = self._options.dropout, self._options.learning_rate
        kept = torch.rand(len(batch.rows), dtype=torch.float32, device=self.device).ge_(dropout).div_(1 - dropout)
        emissions = embedding_bag(batch.rows, self._table, batch.first_rows, mode="sum", per_sample_weights=kept)
        # Softmax-margin training (Gimpel and Smith 2010): the right tag starts with a handicap.
        emissions.scatter_(
            1, batch.tags.view(-1, 1), emissions.gather(1, batch.tags.view(-1, 1)) - self._options.margin
        )
        padded = emissions.requires_grad_().unflatten(0, batch.tags.shape)
        # Calling the CRF would make a mask on the device, which the host would have to wait for.
        chain = make_chain(padded, lengths=batch.lengths, mask=None, **self._crf.scores())
        loss = total_of(chain, self._crf.backend, batch.tags, summed=True)
        parameters = dict(self._crf.named_parameters(prefix="crf"))
        errors, *gradients = torch.autograd.grad(loss, [emissions, *parameters.values()])
        with torch.no_grad():
            for (name, parameter), gradient in zip(parameters.items(), gradients, strict=True):
                parameter.addcmul_(gradient, self._squares[name].addcmul_(gradient, gradient).rsqrt(), value=-rate)
            kept = kept.index_select(0, batch.order)
            gradient = embedding_bag(
                batch.positions, errors, batch.first_positions, mode="sum", per_sample_weights=kept
            )
            squares = self._squares["features"].index_select(0, batch.distinct).addcmul_(gradient, gradient)
            self._squares["features"].index_copy_(0, batch.distinct, squares)
            moved = self._table.index_select(0, batch.distinct).addcmul_(gradient, squares.rsqrt_(), value=-rate)
            self._table.index_copy_(0, batch.distinct, moved)
        return loss.detach()


def _make_batch(rows: Tensor, tags: Tensor, positions: Tensor, mask: Tensor, device: torch.device) -> _Batch:
    """`rows` [N, templates] and `tags` [N] cover all the words; `positions` and `mask` are [B, T]."""
    own = rows.index_select(0, positions.flatten()).mul_(mask.view(-1, 1))
    users, slots = own.nonzero().unbind(1)
    used = own[users, slots]
    sizes = torch.bincount(users, minlength=len(own))
    in_order, order = used.sort(stable=True)
    distinct, uses = in_order.unique_consecutive(return_counts=True)
    by_position = (used, (sizes.cumsum(0) - sizes).int())
    by_feature = (distinct.long(), order.int(), users[order].int(), (uses.cumsum(0) - uses).int())
    return _Batch(
        tags.take(positions).to(device), mask.sum(1), *(part.to(device) for part in (*by_position, *by_feature))
    )
