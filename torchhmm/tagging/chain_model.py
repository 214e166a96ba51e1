"""What the feature CRF and the neural taggers share: each scores every word's tags, and decodes through `nn.CRF`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.batching import PaddedGroup
from torchhmm.learning.epochs import Weights
from torchhmm.nn.crf import CRF
from torchhmm.ops.backend import use_fused
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.segments import pick
from torchhmm.ops.transfer import send
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.model import Allowed, Batch, Decoded, Decoding, Signature, TagLattice
from torchhmm.tagging.options import EpochOptions
from torchhmm.tagging.padded_decoding import decode_padded, full_lattice
from torchhmm.text.word_cache import WordCache
from torchhmm.text.words import normal_form, number_words


def make_crf(signature: Signature) -> CRF:
    """A CRF with all its scores at zero. If the tags spell chunks, it allows only legal moves."""
    # A new CRF draws its scores, which must not disturb the caller's generator.
    with torch.random.fork_rng(devices=[]):
        if signature.scheme is None:
            crf = CRF(len(signature.tags))
        else:
            crf = CRF.from_labels(signature.tags, scheme=cast(Literal["BIO", "BIOES"], signature.scheme))
    for parameter in crf.parameters():
        torch.nn.init.zeros_(parameter)
    return crf.float()


def read_weights(file: ModelFile, shapes: Mapping[str, Sequence[int]]) -> Weights:
    """The float16 arrays of those names, checked against those shapes."""
    return {name: torch.tensor(file.array(name, np.float16, *shape)) for name, shape in shapes.items()}


class ChainModel(ABC):
    """A model that works on each distinct word once, caches the result, and scores sentences from the caches.

    Column 0 of a sentence holds its words, and the other columns its further inputs. Each has a cache of its own.
    Weights are kept in float16, as the file has them, so that a model answers the same after saving.
    """

    _options: EpochOptions

    def __init__(self, signature: Signature, words: list[str], weights: Weights, positions_at_once: int) -> None:
        """`words` are those of the training data. `positions_at_once` is the size of a padded batch on a CPU."""
        self.signature = signature
        self.words = words
        self.weights = weights
        self._word_numbers = number_words(words)
        self._positions_at_once = positions_at_once
        self._tag_names = np.array(signature.tags, object)
        self._crf = make_crf(signature).requires_grad_(requires_grad=False)
        for name, parameter in self._crf.named_parameters(prefix="crf"):
            if name in weights:
                parameter.copy_(weights[name])

    def knows(self, word: str) -> bool:
        return normal_form(word) in self._word_numbers

    def keep_options_of(self, earlier: "ChainModel") -> None:
        """From now on, reports the training options of the model of which this one is an update."""
        self._options = earlier._options

    def move_to(self, device: torch.device) -> None:
        self.device = device
        self._crf = self._crf.to(device)
        self._caches: dict[bool, list[WordCache]] = {}
        """The columns' caches, by whether a kernel numbers their words."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.weights.items()}

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]:
        for batch in batches:
            lengths = torch.from_numpy(batch.lengths)
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                emissions_of = self._scorer(batch, decoding)
                tags, confidences = decode_padded(
                    lengths, self._positions_at_once, emissions_of, self._crf.scores(), decoding
                )
            yield Decoded(names=self._tag_names, numbers=tags, confidences=confidences)

    def lattice(self, batch: Batch, decoding: Decoding) -> TagLattice:
        lengths = torch.from_numpy(batch.lengths)
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            emissions_of = self._scorer(batch, decoding)
            lattice, transitions = full_lattice(lengths, self._positions_at_once, emissions_of, self._crf.scores())
        return TagLattice(lattice=lattice, transitions=transitions, names=self._tag_names)

    def _scorer(self, batch: Batch, decoding: Decoding) -> Callable[[PaddedGroup], Tensor]:
        """Looks the batch's strings up, and returns the function that scores a group of its sentences."""
        if decoding.prune or decoding.beam is not None:
            raise InputError("pruning and beams are for kind hmm; this tagger always searches every tag")
        fused = use_fused(decoding.backend, self._crf.transitions) or isinstance(batch.packed, np.ndarray)
        if fused not in self._caches:
            self._caches[fused] = [self._make_cache(column, fused) for column in range(1 + self.signature.inputs)]
        column_numbers: list[Tensor] = []
        column_tables: list[Sequence[Tensor]] = []
        for column, cache in enumerate(self._caches[fused]):
            numbers, tables = cache(batch.column(column), batch.lengths)
            column_numbers.append(numbers)
            column_tables.append(tables)
        sentence_scores = self._sentence_scorer(batch)

        def emissions_of(group: PaddedGroup) -> Tensor:
            # Row 0 of every table is for padding.
            rows = [(pick(numbers, group.positions) + 1) * group.mask for numbers in column_numbers]
            emissions = self._emissions(rows, column_tables, group.lengths, fused)
            return emissions if sentence_scores is None else emissions + sentence_scores(group)

        return emissions_of if batch.allowed is None else _restricted(emissions_of, batch.allowed, self.device)

    def _sentence_scorer(self, batch: Batch) -> Callable[[PaddedGroup], Tensor] | None:
        """What gives a group's further [B, T, K] scores, in a model that reads more than it can cache by word."""
        return None

    @abstractmethod
    def _make_cache(self, column: int, fused: bool) -> WordCache:
        """An empty cache for one column. Each of its tables has a first row for padding, then a row for each word."""

    @abstractmethod
    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor, fused: bool) -> Tensor:
        """[B, T, K] scores, from each column's [B, T] rows in its cache's tables, and [B] `lengths` on the CPU.

        `fused` says whether the CPU's kernels may be used.
        """


def _restricted(
    emissions_of: Callable[[PaddedGroup], Tensor], allowed: Allowed, device: torch.device
) -> Callable[[PaddedGroup], Tensor]:
    rows = send(torch.from_numpy(allowed.rows), device)
    table = send(torch.from_numpy(allowed.table), device)
    return lambda group: emissions_of(group).where(pick(table, pick(rows, group.positions)), LOG_ZERO)
