"""A trained HMM: its counts, and the tables that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import use_fused
from torchhmm.ops.lattice import Lattice
from torchhmm.ops.transfer import send
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.hmm.counts import Counts, States, count_corpus
from torchhmm.tagging.hmm.decoding import decode_dense, decode_lattice
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.lexicon import Lexicon
from torchhmm.tagging.hmm.restriction import restrict
from torchhmm.tagging.hmm.transitions import estimate_transitions, forbid_illegal_moves
from torchhmm.tagging.model import Batch, Decoded, Decoding, Sentences, Signature, TagLattice
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import RowTable
from torchhmm.text import spans
from torchhmm.text.columns import Column
from torchhmm.text.gpu.text import Spans
from torchhmm.text.numbering import look_up, numbers_of
from torchhmm.text.word_cache import WordCache

# New words are scored in groups of this many word-tag cells.
_CELLS_AT_ONCE = 1 << 18


class Hmm:
    """A `Model` of order 0, 1 or 2. It scores each distinct word once, and keeps its candidate states in a cache."""

    def __init__(self, options: HmmOptions, signature: Signature, counts: Counts, guesser: Guesser | None) -> None:
        self.options = options
        self.signature = signature
        self.counts = counts
        self.guesser = guesser
        self.states = States.build(counts.word_tags, counts.own_state_words, options.case_states)
        self.lexicon = self._make_lexicon()
        self.transitions = estimate_transitions(counts, self.states, options)
        if not all(np.isfinite(table.numpy()).all() for table in self.transitions):
            raise ValueError("its counts contradict each other")
        self._tag_names = np.array(self._written_tags(), object)[self.states.tags[:-1].numpy()]
        """The tag of every state but the boundary."""
        if signature.scheme is not None and options.order > 0:
            forbid_illegal_moves(self.transitions, self._tag_names.tolist(), signature.scheme)
        self.is_plain_bigram = options.order == 1 and len(self._tag_names) == len(counts.tags)
        """Whether the model is of first order, with one state for each tag."""
        self.move_to(torch.device("cpu"))

    @classmethod
    def fit(cls, corpus: RowTable, options: HmmOptions) -> "Hmm":
        all_counts = count_corpus(corpus, options)
        counts = all_counts.first_words(corpus.public_words)
        # Contact details still teach the guesser what such words look like.
        guesser = Guesser.fit(all_counts, counts.spelling()) if options.unknown == "guesser" else None
        return cls(options, Signature(tags=counts.tags, scheme=corpus.scheme, inputs=0), counts, guesser)

    @classmethod
    def from_file(cls, file: ModelFile) -> "Hmm":
        options = HmmOptions(**file.metadata["options"])
        signature = Signature.from_file(file)
        counts = Counts.from_file(file, signature.tags, options)
        guesser = None
        if options.unknown == "guesser":
            names = file.strings("guesser.features")
            weights = torch.tensor(file.array("guesser.weights", np.float16, len(names), len(counts.tags)))
            guesser = Guesser(counts.spelling(), names, weights)
        return cls(options, signature, counts, guesser)

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "hmm",
            "options": asdict(self.options),
            **self.signature.metadata(),
            "vocabulary": len(self.counts.words),
            "own_state_words": self.counts.own_state_words,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = self.counts.arrays()
        if self.guesser is not None:
            arrays["guesser.features"] = pack_strings(self.guesser.names)
            arrays["guesser.weights"] = self.guesser.weights.numpy()
        return arrays

    def knows(self, word: str) -> bool:
        return word in self.lexicon

    def input_values(self) -> list[str]:
        return []

    def move_to(self, device: torch.device) -> None:
        self.transitions = self.transitions.to(device)
        self.device = device
        self._caches: dict[tuple[bool, bool], WordCache] = {}
        """By whether the candidates are pruned, and whether a kernel numbers the words."""

    def forget_inexact_cache(self) -> None:
        """There is nothing to forget, since a word's scores do not depend on the words that were scored with it."""

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]:
        scheme = self.signature.scheme
        if decoding.beam is not None and scheme is not None:
            raise InputError("a beam could drop every legal sequence of chunk tags; decode without one")
        prune = self._prunes(decoding)
        fused = use_fused(decoding.backend, self.transitions.pairs)
        is_narrowed = decoding.beam is not None or any(batch.allowed is not None for batch in batches)
        search = decode_dense if self._is_dense(prune) and not is_narrowed else decode_lattice

        # Making a job looks its words up, and running it searches.
        jobs = (partial(search, self._lattice(batch, prune, fused), self.transitions, decoding) for batch in batches)
        if fused and len(batches) > 1:
            from torchhmm.ops.kernels.cpu import one_ahead

            # Strings need the GIL and kernels do not, so one batch is decoded while the next is looked up.
            results = one_ahead(jobs)
        else:
            results = (job() for job in jobs)
        for batch, (states, posteriors) in zip(batches, results, strict=True):
            decoded = Decoded(names=self._tag_names, numbers=states, confidences=posteriors)
            if scheme is not None and self.options.order == 0:
                # With no transitions to keep them legal, the tags are spelt anew. The chunks stay the same.
                decoded = _respelt(decoded, batch.lengths, scheme)
            yield decoded

    def lattice(self, batch: Batch, decoding: Decoding) -> TagLattice:
        fused = use_fused(decoding.backend, self.transitions.pairs)
        lattice = self._lattice(batch, self._prunes(decoding), fused)
        return TagLattice(lattice=lattice, transitions=self.transitions, names=self._tag_names)

    def _prunes(self, decoding: Decoding) -> bool:
        return self.options.prune if decoding.prune is None else bool(decoding.prune)

    def _is_dense(self, prune: bool) -> bool:
        """Whether this is a plain bigram model in which every word may take every state."""
        scores_every_tag = self.options.unknown in ("classes", "add-alpha") and not self.signature.inputs
        return self.is_plain_bigram and scores_every_tag and not prune

    def _make_lexicon(self) -> Lexicon:
        return Lexicon(self.counts, self.states, self.options, self.guesser, self.signature.scheme)

    def _written_tags(self) -> list[str]:
        """What users see for each of `counts.tags`."""
        return self.counts.tags

    def _symbols(self, batch: Batch) -> Sentences | np.ndarray | Spans:
        """What the states emit."""
        return batch.column(0)

    def _lattice(self, batch: Batch, prune: bool, fused: bool) -> Lattice:
        # Only the kernel can number words that are packed on the CPU.
        fused = fused or isinstance(batch.packed, np.ndarray)
        if (prune, fused) not in self._caches:
            tag_count = len(self.counts.tags)
            self._caches[prune, fused] = _candidate_cache(self.lexicon, tag_count, self.device, prune, fused)
        cache = self._caches[prune, fused]
        symbols, (offsets, states, emissions) = cache(self._symbols(batch), batch.lengths)
        lengths = send(torch.from_numpy(batch.lengths), self.device)
        lattice = Lattice(lengths=lengths, symbols=symbols, offsets=offsets, states=states, emissions=emissions)
        if batch.allowed is None:
            return lattice
        state_tags = torch.from_numpy(look_up(numbers_of(self.signature.tags), self._tag_names, -1))
        emitted = cast(Sentences, self._symbols(batch))
        spells_chunks = self.signature.scheme is not None and self.options.order > 0
        return restrict(lattice, emitted, batch.allowed, self.lexicon, state_tags, spells_chunks)


def _respelt(decoded: Decoded, lengths: np.ndarray, scheme: str) -> Decoded:
    """The same chunks, with each sentence's tags spelt as a legal sequence of the scheme."""
    tags = decoded.names.take(decoded.numbers.cpu().numpy())
    legal_tags = []
    for sentence_tags in np.split(tags, lengths.cumsum()):
        legal_tags += spans.respell(sentence_tags.tolist(), scheme)
    column = Column.of(legal_tags)
    return Decoded(names=np.array(column.values, object), numbers=column.ids, confidences=decoded.confidences)


def _candidate_cache(lexicon: Lexicon, tag_count: int, device: torch.device, prune: bool, fused: bool) -> WordCache:
    """An empty cache, whose three tables are a lattice's offsets, states and emissions."""

    def describe(words: list[str], tables: Sequence[Tensor]) -> Sequence[Tensor]:
        _, cached_states, _ = tables
        candidates = lexicon.candidates(words, prune, fused)
        ends = candidates.sizes.cumsum(0) + len(cached_states)
        return send(ends, device), send(candidates.states, device), send(candidates.scores, device)

    offsets = torch.zeros(1, dtype=torch.int64, device=device)
    states = torch.empty(0, dtype=torch.int32, device=device)
    emissions = torch.empty(0, dtype=torch.float32, device=device)
    return WordCache([offsets, states, emissions], describe, _CELLS_AT_ONCE // tag_count, fused, device)
