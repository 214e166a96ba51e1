"""A trained model: its counts, and the tables that follow from them."""

from collections.abc import Iterable, Mapping, Sequence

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
        sentences: Sequence[Sequence[str]],
        lengths: np.ndarray,
        *,
        prune: bool | None,
        beam: int | None,
        backend: Backend,
        confidence: bool,
    ) -> list[str] | list[tuple[str, float]]:
        """All the words' tags in a row, paired with their posterior probabilities if `confidence` is set."""
        options = self.options
        prune = options.prune if prune is None else bool(prune)
        key = (prune, use_fused(backend, self.transitions.pairs))
        if key not in self._caches:
            self._caches[key] = WordCache(self.lexicon, len(self.counts.tags), self.transitions.pairs.device, *key)
        lattice = self._caches[key].lattice(sentences, lengths)
        is_plain_bigram = options.order == 1 and len(self._tag_names) == len(self.counts.tags)
        if is_plain_bigram and options.unknown in ("classes", "add-alpha") and not prune and beam is None:
            states, posteriors = decode_dense(lattice, self.transitions, backend, confidence)
        else:
            states, posteriors = decode_lattice(lattice, self.transitions, beam, backend, confidence)
        tags = self._tag_names.take(states.cpu().numpy()).tolist()
        return tags if posteriors is None else list(zip(tags, posteriors.tolist(), strict=True))
