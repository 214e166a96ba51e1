"""A trained model: its counts, and the tables that follow from them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import torch

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.tagging.hmm.counts import Counts, States, TaggedSentence, count_corpus
from torchhmm.tagging.hmm.decoding import decode_dense, decode_lattice
from torchhmm.tagging.hmm.features import Features
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.lexicon import Lexicon
from torchhmm.tagging.hmm.transitions import estimate_transitions
from torchhmm.tagging.hmm.word_cache import WordCache
from torchhmm.tagging.options import Options


class Model:
    def __init__(self, options: Options, counts: Counts, guesser: Guesser | None) -> None:
        self.options, self.counts, self.guesser = options, counts, guesser
        self.states = States.build(counts.word_tags, counts.own_state_words, options.case_states)
        self.lexicon = Lexicon(counts, self.states, options, guesser)
        self.transitions = estimate_transitions(counts, self.states, options)
        self._tag_names = np.array(counts.tags, object)[self.states.tags[:-1].numpy()]
        self.is_plain_bigram = options.order == 1 and len(self._tag_names) == len(counts.tags)
        self.move_to(torch.device("cpu"))

    @classmethod
    def fit(
        cls, sentences: Iterable[TaggedSentence], options: Options, tag_map: Mapping[str, str], drop_contacts: bool
    ) -> "Model":
        everything, public = count_corpus(sentences, options, tag_map, drop_contacts)
        counts = everything.first_words(public)
        # Contact details still teach the guesser what such words look like.
        guesser = Guesser.fit(everything, Features(counts)) if options.unknown == "guesser" else None
        return cls(options, counts, guesser)

    def move_to(self, device: torch.device) -> None:
        self.transitions = self.transitions.to(device)
        self._caches: dict[tuple[bool, bool], WordCache] = {}

    def decode(
        self,
        batches: Sequence[tuple[Sequence[Sequence[str]], np.ndarray]],
        *,
        prune: bool | None,
        beam: int | None,
        backend: Backend,
        confidence: bool,
    ) -> Iterator[list[str] | list[tuple[str, float]]]:
        """For each batch of sentences and their lengths, all the words' tags in a row.

        With `confidence`, each tag is paired with its posterior probability.
        """
        options, pairs = self.options, self.transitions.pairs
        prune = options.prune if prune is None else bool(prune)
        fused = use_fused(backend, pairs)
        if (prune, fused) not in self._caches:
            self._caches[prune, fused] = WordCache(self.lexicon, len(self.counts.tags), pairs.device, prune, fused)
        cache = self._caches[prune, fused]
        search = partial(decode_lattice, beam=beam)
        if self.is_plain_bigram and options.unknown in ("classes", "add-alpha") and not prune and beam is None:
            search = partial(decode_dense)

        jobs = (
            partial(search, cache.lattice(*batch), self.transitions, backend=backend, confidence=confidence)
            for batch in batches
        )
        if fused and len(batches) > 1:
            from torchhmm.ops.fused.runtime import one_ahead

            # Strings need the GIL and kernels do not, so one batch is decoded while the next is looked up.
            results = one_ahead(jobs)
        else:
            results = (job() for job in jobs)
        for states, posteriors in results:
            tags = self._tag_names.take(states.cpu().numpy()).tolist()
            yield tags if posteriors is None else list(zip(tags, posteriors.tolist(), strict=True))
