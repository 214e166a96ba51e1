"""Fine-tunes an encoder by AdamW, at a rate that rises and then falls to zero (Devlin and others 2019)."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding

from torchhmm.learning.batching import PaddedGroup, length_batches, pad_group
from torchhmm.learning.epochs import Weights, adam_state
from torchhmm.learning.precision import mixed_precision
from torchhmm.ops.chain.evaluate import total_of
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.ops.transfer import send
from torchhmm.storage.errors import InputError
from torchhmm.tagging.chain_model import make_crf
from torchhmm.tagging.model import Signature
from torchhmm.tagging.options import TransformerOptions
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.tagging.transformer.encoders import blank_encoder, load_pretrained
from torchhmm.tagging.transformer.extra import check_transformers
from torchhmm.tagging.transformer.model import Blueprint, TransformerModel, saved_tensors
from torchhmm.tagging.transformer.network import Network
from torchhmm.tagging.transformer.pieces import Splitter

# The share of the training over which the rate rises.
_WARM_UP = 0.1
# The weights that start from nothing have further to go than the encoder's, so their rate is this many times higher.
_NEW_WEIGHTS_SPEED = 5
_WEIGHT_DECAY = 0.01
_MAX_GRADIENT_NORM = 1.0
_NO_TAG = -100


class TransformerLearner:
    """A `Learner` that draws new batches for each epoch."""

    def __init__(
        self, corpus: TrainingSet, options: TransformerOptions, device: torch.device, blueprint: Blueprint | None = None
    ) -> None:
        """With a `blueprint`, no pretrained encoder is read, and `start_from` must supply the weights."""
        self.device = device
        self._corpus = corpus
        self._options = options
        self._signature = Signature(tags=corpus.tags.values, scheme=corpus.scheme, inputs=len(corpus.inputs))

        if blueprint is None:
            pretrained = load_pretrained(options.named_encoder())
            self.encoder_digest = pretrained.digest()
            encoder = pretrained.encoder
            splitter = pretrained.splitter
            blueprint = Blueprint(
                encoder_settings=pretrained.settings,
                tokenizer=splitter.definition,
                unknown_piece=splitter.unknown_piece,
                words=corpus.words.values[: corpus.public_words],
                inputs=[column.values for column in corpus.inputs],
            )
        else:
            check_transformers()
            encoder = blank_encoder(blueprint.encoder_settings)
            splitter = Splitter(blueprint.tokenizer, blueprint.unknown_piece)
        self._blueprint = blueprint
        self._split_words = splitter.split(corpus.words.values)

        input_sizes = list(map(len, self._blueprint.inputs))
        try:
            self._network = Network(encoder, splitter, input_sizes, len(corpus.tags.values), options.dropout)
        except ValueError as error:
            raise InputError(f"{options.encoder}: {error}; choose another") from None
        self._network.to(device).train()
        self._crf = make_crf(self._signature).to(device) if options.crf else None
        self._parameters = dict(self._network.named_parameters())
        if self._crf is not None:
            self._parameters |= self._crf.named_parameters(prefix="crf")
        self._optimiser = _make_optimiser(self._parameters)
        self.state = adam_state(self._optimiser, self._parameters)

    def start_from(self, weights: Weights) -> None:
        """Replaces all the weights, before the first epoch."""
        for name, tensor in self._saved_tensors().items():
            tensor.detach().copy_(weights[name].float())

    def run_epoch(self, number: int) -> float:
        total_loss = torch.zeros((), dtype=torch.float32, device=self.device)
        parameters = list(self._parameters.values())
        batches = length_batches(self._corpus.lengths, self._options.batch_words)
        for index, batch in enumerate(batches):
            epochs_done = number - 1 + (index + 0.5) / len(batches)
            rate = self._options.learning_rate * rate_share(epochs_done / self._options.epochs)
            for group in self._optimiser.param_groups:
                group["lr"] = rate * group["speed"]
            self._optimiser.zero_grad()
            loss = self._loss(batch)
            (loss / self._options.batch_words).backward()
            torch.nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM)
            self._optimiser.step()
            total_loss += loss.detach()
        return float(total_loss) / len(self._corpus.tags.ids)

    def weights(self) -> Weights:
        """A float16 copy, on the CPU."""
        return {name: tensor.detach().to("cpu", torch.float16) for name, tensor in self._saved_tensors().items()}

    def model(self, weights: Weights) -> TransformerModel:
        model = TransformerModel(self._options, self._signature, self._blueprint, weights)
        model.move_to(self.device)
        return model

    def _saved_tensors(self) -> Weights:
        tensors = saved_tensors(self._network)
        if self._crf is not None:
            tensors |= self._crf.named_parameters(prefix="crf")
        return tensors

    def _loss(self, batch: PaddedGroup) -> Tensor:
        """Summed over the batch's words."""
        corpus = self._corpus
        positions = batch.positions[batch.mask]
        words = self._split_words.select(corpus.words.ids[positions])
        input_rows = [column.ids[positions] + 1 for column in corpus.inputs]
        with mixed_precision(self.device):
            scores = self._network(words, input_rows, batch.lengths)
        if self._crf is None:
            return cross_entropy(scores, send(corpus.tags.ids[positions], self.device), reduction="sum")

        padded = pad_group(batch.lengths.cumsum(0) - batch.lengths, batch.lengths, self.device)
        tags = send(corpus.tags.ids.take(batch.positions).masked_fill_(~batch.mask, _NO_TAG), self.device)
        # Calling the CRF would make a mask on the device, which the host would have to wait for.
        chain = make_chain(embedding(padded.positions, scores), lengths=batch.lengths, mask=None, **self._crf.scores())
        return total_of(chain, self._crf.backend, tags, summed=True)


def rate_share(progress: float) -> float:
    """The share of the peak rate that applies once that share of the training is done."""
    return min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP))


def _make_optimiser(parameters: dict[str, torch.nn.Parameter]) -> torch.optim.Optimizer:
    pretrained = [parameter for name, parameter in parameters.items() if name.startswith("encoder.")]
    new = [parameter for name, parameter in parameters.items() if not name.startswith("encoder.")]
    groups = [{"params": pretrained, "speed": 1}, {"params": new, "speed": _NEW_WEIGHTS_SPEED}]
    return torch.optim.AdamW(groups, weight_decay=_WEIGHT_DECAY, fused=True)
