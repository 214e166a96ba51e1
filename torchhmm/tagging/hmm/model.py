"""A trained HMM: its counts, and the tables that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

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
from torchhmm.tagging.hmm.transitions import estimate_transitions, forbid_illegal_moves
from torchhmm.tagging.model import Batch, Decoded, Decoding, Sentences, Signature
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import RowTable
from torchhmm.text import spans
from torchhmm.text.gpu.text import Spans
from torchhmm.text.word_cache import WordCache

# New words are scored in groups of this many word-tag cells.
_CELLS_AT_ONCE = 1 << 18


class Hmm:
    def __init__(self, options: HmmOptions, signature: Signature, counts: Counts, guesser: Guesser | None) -> None:
        self.options, self.signature, self.counts, self.guesser = options, signature, counts, guesser
        self.states = States.build(counts.word_tags, counts.own_state_words, options.case_states)
        self.lexicon = self._make_lexicon()
        self.transitions = estimate_transitions(counts, self.states, options)
        if not all(np.isfinite(table.numpy()).all() for table in self.transitions):
            raise ValueError("its counts contradict each other")
        self._tag_names = np.array(self._written_tags(), object)[self.states.tags[:-1].numpy()]
        if signature.scheme is not None and options.order > 0:
            forbid_illegal_moves(self.transitions, self._tag_names.tolist(), signature.scheme)
        self.is_plain_bigram = options.order == 1 and len(self._tag_names) == len(counts.tags)
        self.move_to(torch.device("cpu"))

    @classmethod
    def fit(cls, data: RowTable, options: HmmOptions) -> "Hmm":
        everything = count_corpus(data, options)
        counts = everything.first_words(data.public_words)
        # Contact details still teach the guesser what such words look like.
        guesser = Guesser.fit(everything, counts.spelling()) if options.unknown == "guesser" else None
        return cls(options, Signature(counts.tags, data.scheme, 0), counts, guesser)

    @classmethod
    def from_file(cls, file: ModelFile) -> "Hmm":
        options, signature = HmmOptions(**file.metadata["options"]), Signature.from_file(file)
        counts, guesser = Counts.from_file(file, signature.tags, options), None
        if options.unknown == "guesser":
            names = file.strings("guesser.features")
            weights = torch.tensor(file.array("guesser.weights", np.float16, len(names), len(counts.tags)))
            guesser = Guesser(counts.spelling(), names, weights)
        return cls(options, signature, counts, guesser)

    def metadata(self) -> dict[str, Any]:
        sizes = {"vocabulary": len(self.counts.words), "own_state_words": self.counts.own_state_words}
        return {"method": "hmm", "options": asdict(self.options), **self.signature.metadata(), **sizes}

    def arrays(self) -> dict[str, np.ndarray]:
        if self.guesser is None:
            return self.counts.arrays()
        names, weights = pack_strings(self.guesser.names), self.guesser.weights.numpy()
        return self.counts.arrays() | {"guesser.features": names, "guesser.weights": weights}

    def knows(self, word: str) -> bool:
        return word in self.lexicon

    def input_values(self) -> list[str]:
        return []

    def move_to(self, device: torch.device) -> None:
        self.device, self.transitions = device, self.transitions.to(device)
        self._caches: dict[tuple[bool, bool], WordCache] = {}

    def forget_inexact_cache(self) -> None:
        """A word's scores do not depend on the words that were scored with it."""

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]:
        options, scheme = self.options, self.signature.scheme
        prune, beam, backend, _ = decoding
        prune = options.prune if prune is None else bool(prune)
        if beam is not None and scheme is not None:
            raise InputError("a beam could drop every legal sequence of chunk tags; decode without one")
        fused = use_fused(backend, self.transitions.pairs)
        search = decode_lattice
        every_state = options.unknown in ("classes", "add-alpha") and not prune and not self.signature.inputs
        if self.is_plain_bigram and every_state and beam is None:
            search = decode_dense

        jobs = (partial(search, self._lattice(batch, prune, fused), self.transitions, decoding) for batch in batches)
        if fused and len(batches) > 1:
            from torchhmm.ops.kernels.cpu import one_ahead

            # Strings need the GIL and kernels do not, so one batch is decoded while the next is looked up.
            results = one_ahead(jobs)
        else:
            results = (job() for job in jobs)
        for batch, (states, posteriors) in zip(batches, results, strict=True):
            names, numbers = self._tag_names, states
            if scheme is not None and options.order == 0:
                # With no transitions to keep them legal, the tags are spelt anew. The chunks stay the same.
                sentences = np.split(names.take(states.cpu().numpy()), batch.lengths.cumsum())
                spelt = np.array([tag for tags in sentences for tag in spans.respell(tags.tolist(), scheme)], object)
                names, places = np.unique(spelt, return_inverse=True)
                numbers = torch.from_numpy(places)
            yield Decoded(names, numbers, posteriors)

    def _make_lexicon(self) -> Lexicon:
        return Lexicon(self.counts, self.states, self.options, self.guesser, self.signature.scheme)

    def _written_tags(self) -> list[str]:
        """What users see for each of `counts.tags`."""
        return self.counts.tags

    def _symbols(self, batch: Batch) -> Sentences | np.ndarray | Spans:
        """What the states emit."""
        return batch.column(0)

    def _lattice(self, batch: Batch, prune: bool, fused: bool) -> Lattice:
        fused = fused or isinstance(batch.packed, np.ndarray)
        if (prune, fused) not in self._caches:
            self._caches[prune, fused] = _candidate_cache(
                self.lexicon, len(self.counts.tags), self.device, prune, fused
            )
        symbols, tables = self._caches[prune, fused](self._symbols(batch), batch.lengths)
        return Lattice(send(torch.from_numpy(batch.lengths), self.device), symbols, *tables)


def _candidate_cache(lexicon: Lexicon, tags: int, device: torch.device, prune: bool, fused: bool) -> WordCache:
    """Holds a lattice's offsets, states and emissions."""

    def describe(words: list[str], tables: Sequence[Tensor]) -> Sequence[Tensor]:
        sizes, states, scores = lexicon.candidates(words, prune)
        return send(sizes.cumsum(0) + len(tables[1]), device), send(states, device), send(scores, device)

    no_candidates = (torch.empty(0, dtype=dtype, device=device) for dtype in (torch.int32, torch.float32))
    first_offset = torch.zeros(1, dtype=torch.int64, device=device)
    return WordCache([first_offset, *no_candidates], describe, _CELLS_AT_ONCE // tags, fused, device)
