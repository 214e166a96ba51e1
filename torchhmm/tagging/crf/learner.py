"""Trains the feature CRF by AdaGrad with feature dropout, touching only the rows of weights that a batch uses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.learning.adagrad import AdaGrad
from torchhmm.learning.batching import PaddedGroup, length_batches
from torchhmm.learning.epochs import Weights
from torchhmm.learning.row_gradients import Bags, gradient_of_bags, group_uses
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.chain.evaluate import total_of
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.tagging.chain_model import make_crf
from torchhmm.tagging.crf.attributes import Attributes
from torchhmm.tagging.crf.compact import rounded
from torchhmm.tagging.crf.extra.features import ExtraFeatures, Sources, select_extra_features
from torchhmm.tagging.crf.extra.uses import Uses
from torchhmm.tagging.crf.features import Features
from torchhmm.tagging.crf.model import CrfModel
from torchhmm.tagging.crf.selection import MAX_WEIGHTS, select_features
from torchhmm.tagging.model import Signature
from torchhmm.tagging.options import CrfOptions
from torchhmm.tagging.training_set import TrainingSet

# A margin inflates the weights. Scaling them back changes no tag, and makes the confidences match the accuracy.
_MARGIN_THAT_DOUBLES = 6.0


class _Batch(NamedTuple):
    """B sentences padded to T words, whose positions make M uses of features. All but `lengths` is on the device."""

    tags: Tensor
    """[B, T]"""
    lengths: Tensor
    """[B], on the CPU."""
    rows: Tensor
    """[M]: the row of weights of each use, position after position."""
    values: Tensor | None
    """[M]: what each use multiplies its row by. None if that is 1 throughout."""
    starts: Tensor
    """[B × T]: where each position's uses start in `rows`."""
    bags: Bags
    """The same uses grouped by row, for the gradient. Their users are the positions."""
    bag_order: Tensor
    """[M]: for each use in `bags`, its place in `rows`."""


class CrfLearner:
    """A `Learner` whose batches are made once, and shuffled for each epoch."""

    def __init__(
        self,
        corpus: TrainingSet,
        options: CrfOptions,
        device: torch.device,
        sources: Sources | None = None,
        *,
        selected: tuple[Features, Tensor] | None = None,
        earlier_extra: Sequence[str] = (),
    ) -> None:
        """An update gives what `select_features` would as `selected`, and its model's extra features by name."""
        self.device = device
        self._options = options
        self._word_count = len(corpus.tags.ids)
        tags = corpus.tags.values
        self._signature = Signature(tags=tags, scheme=corpus.scheme, inputs=len(corpus.inputs))

        word_tags = SparseCounts.tally(corpus.words.ids, corpus.tags.ids, len(tags)).first_rows(corpus.public_words)
        attributes = Attributes(corpus.words.values[: corpus.public_words], tags, word_tags)
        self._features, word_rows = selected or select_features(corpus, attributes)
        height = self._features.height
        self._extra: ExtraFeatures | None = None
        self.extra_digest: str | None = None
        """A hash of the extra features that the corpus has, if any were asked for."""
        self._numeric_rows = torch.zeros(0, dtype=torch.int64)
        """The rows of the features that have values other than 1."""
        extra_uses = None
        if sources is not None:
            most = MAX_WEIGHTS // len(tags)
            self._extra, extra_uses = select_extra_features(corpus, sources, height, most, earlier_extra)
            self.extra_digest = self._extra.digest(extra_uses)
            # Any earlier feature may have had such values in the earlier corpus.
            earlier_rows = torch.arange(height, height + len(earlier_extra))
            self._numeric_rows = torch.cat([earlier_rows, extra_uses.rows[extra_uses.values != 1]]).unique()
            height += len(self._extra.names)
        groups = length_batches(corpus.lengths, options.batch_words)
        self._batches = [_make_batch(word_rows, extra_uses, corpus.tags.ids, group, device) for group in groups]

        self._crf = make_crf(self._signature).to(device)
        self._crf_parameters = dict(self._crf.named_parameters(prefix="crf"))
        self._table = torch.zeros(height, len(tags), dtype=torch.float32, device=device)
        self._weights = {"features": self._table} | self._crf_parameters
        self._optimisers = {name: AdaGrad(tensor, options.learning_rate) for name, tensor in self._weights.items()}
        self.state: dict[str, Tensor] = {}
        for name, optimiser in self._optimisers.items():
            self.state |= optimiser.state(name)

    def run_epoch(self, number: int) -> float:
        losses = [self._step(self._batches[index]) for index in torch.randperm(len(self._batches)).tolist()]
        return float(torch.stack(losses).sum()) / self._word_count

    def weights(self) -> Weights:
        """A float16 copy on the CPU, with the features' weights rounded to keep the file small."""
        scale = saved_scale(self._options)
        weights = {name: (tensor.detach() * scale).to("cpu", torch.float16) for name, tensor in self._weights.items()}
        table = weights["features"]
        # A large value would magnify its weight's rounding error.
        weights["features"] = rounded(table).index_copy(0, self._numeric_rows, table[self._numeric_rows])
        return weights

    def model(self, weights: Weights) -> CrfModel:
        model = CrfModel(self._options, self._signature, self._features, weights, self._extra)
        model.move_to(self.device)
        return model

    def _step(self, batch: _Batch) -> Tensor:
        """Learns from one batch, and returns its summed loss."""
        dropout = self._options.dropout
        draws = torch.rand(len(batch.rows), dtype=torch.float32, device=self.device)
        scales = draws.ge_(dropout).div_(1 - dropout)
        if batch.values is not None:
            scales.mul_(batch.values)
        emissions = embedding_bag(batch.rows, self._table, batch.starts, mode="sum", per_sample_weights=scales)
        # Softmax-margin training (Gimpel and Smith 2010): the right tag starts with a handicap.
        right_tags = batch.tags.view(-1, 1)
        emissions.scatter_(1, right_tags, emissions.gather(1, right_tags) - self._options.margin)

        padded = emissions.requires_grad_().unflatten(0, batch.tags.shape)
        # Calling the CRF would make a mask on the device, which the host would have to wait for.
        chain = make_chain(padded, lengths=batch.lengths, mask=None, **self._crf.scores())
        loss = total_of(chain, self._crf.backend, batch.tags, summed=True)

        errors, *crf_gradients = torch.autograd.grad(loss, [emissions, *self._crf_parameters.values()])
        for name, gradient in zip(self._crf_parameters, crf_gradients, strict=True):
            self._optimisers[name].step(gradient)
        table_gradient = gradient_of_bags(batch.bags, errors, scales.index_select(0, batch.bag_order))
        self._optimisers["features"].step_rows(table_gradient)
        return loss.detach()


def saved_scale(options: CrfOptions) -> float:
    """A model's weights are the learner's times this."""
    return 1 / (1 + options.margin / _MARGIN_THAT_DOUBLES)


def _make_batch(
    word_rows: Tensor, extra_uses: Uses | None, word_tags: Tensor, group: PaddedGroup, device: torch.device
) -> _Batch:
    """`word_rows` [N, templates], `extra_uses` and `word_tags` [N] cover all the words of the corpus."""
    padded_rows = word_rows.index_select(0, group.positions.flatten()).mul_(group.mask.view(-1, 1))
    positions, templates = padded_rows.nonzero().unbind(1)
    rows = padded_rows[positions, templates]
    values = None
    if extra_uses is not None:
        extra = extra_uses.in_group(group)
        positions, order = torch.cat([positions, extra.users()]).sort(stable=True)
        values = torch.cat([torch.ones(len(rows), dtype=torch.float32), extra.values])[order].to(device)
        rows = torch.cat([rows, extra.rows])[order]
    sizes = torch.bincount(positions, minlength=len(padded_rows))
    # Each use is grouped under its own number, because its dropout scale has to follow it into its bag.
    numbered = group_uses(rows.numpy(), np.arange(len(rows)))
    bags = Bags(
        rows=numbered.rows.to(device),
        users=positions[numbered.users].int().to(device),
        starts=numbered.starts.int().to(device),
    )
    return _Batch(
        tags=word_tags.take(group.positions).to(device),
        lengths=group.lengths,
        rows=rows.to(device),
        values=values,
        starts=(sizes.cumsum(0) - sizes).int().to(device),
        bags=bags,
        bag_order=numbered.users.int().to(device),
    )
