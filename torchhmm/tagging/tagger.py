"""The tagger as users meet it."""

import copy
import gc
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhmm.ops.backend import Backend
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, write_model
from torchhmm.storage.text import PathLike
from torchhmm.tagging.hmm.arrays import from_arrays, to_arrays, to_metadata
from torchhmm.tagging.hmm.counts import TaggedSentence
from torchhmm.tagging.hmm.model import Model
from torchhmm.tagging.metrics import Evaluation, score_tags
from torchhmm.tagging.options import resolve_options
from torchhmm.tagging.sentences import tokenize
from torchhmm.tagging.tag_maps import resolve_tag_map
from torchhmm.version import __version__

KIND = "tagger"
FORMAT_VERSION = 1

# Enough words to hide the cost of a call, and few enough that look-up and decoding can overlap.
_WORDS_AT_ONCE = 1 << 18


class TaggedToken(NamedTuple):
    """A token of raw text; `text[start:end]` is `word`."""

    word: str
    tag: str
    confidence: float
    start: int
    end: int


class Tagger:
    """A hidden Markov model that gives each word a tag. Make one with `Tagger.fit` or `torchhmm.load`."""

    def __init__(self, model: Model, training: dict[str, Any]) -> None:
        self._model, self._training = model, training

    @classmethod
    def fit(
        cls,
        sentences: Iterable[TaggedSentence],
        *,
        preset: str = "default",
        tag_map: Mapping[str, str] | PathLike | None = None,
        drop_contacts: bool = False,
        column: str | None = None,
        credit: str | None = None,
        **options: Any,
    ) -> "Tagger":
        """Train on sentences of (word, tag) pairs.

        Args:
            preset: a named set of options: "default", "most-frequent", "most-frequent-classes",
                "bigram-classes" or "bigram-add-alpha".
            tag_map: fine tags to coarse ones: a mapping, a two-column file, or "universal" for Penn tags.
                Tags that it does not list stay as they are.
            drop_contacts: keep e-mail addresses, URLs and phone numbers out of the vocabulary.
            column: where the tags came from, such as "xpos"; the command line then uses it by default.
            credit: the data's source and licence, to travel with the model.
            options: changes to the preset: order, smoothing, unknown, alpha, word_states, case_states, prune.
        """
        mapping = resolve_tag_map(tag_map)
        model = Model.fit(sentences, resolve_options(preset, options), mapping, drop_contacts)
        pairs = model.counts.state_pairs
        sentence_count = int(pairs.values[pairs.columns == pairs.width - 1].sum())
        training = {
            "sentences": sentence_count,
            "tokens": int(pairs.values.sum()) - sentence_count,
            "column": None if column is None else str(column),
            "tag_map": mapping,
            "drop_contacts": bool(drop_contacts),
            "credit": credit,
            "torchhmm_version": __version__,
        }
        return cls(model, training)

    def adapt(self, sentences: Iterable[Sequence[str]], *, iterations: int = 2, weight: float = 0.1) -> "Tagger":
        """A new tagger that has gone on training on unlabelled lists of words, by Baum-Welch.

        Args:
            weight: how much an unlabelled word counts beside a labelled one.
        """
        from torchhmm.tagging.hmm.adaptation import adapt

        if type(iterations) is not int or iterations < 1 or not 1e-6 <= weight <= 1e6:
            raise InputError(f"iterations must be at least 1 and weight positive, got {iterations!r} and {weight!r}")
        if self._model.options.order == 0:
            raise InputError("a model of order 0 has no context to learn from unlabelled text with; use order 1 or 2")
        text = _word_lists(sentences)
        if not any(map(len, text)):
            raise InputError("there are no unlabelled words to train on")
        model = adapt(self._model, text, iterations, weight, bool(self._training.get("drop_contacts")))
        record = {"tokens": sum(map(len, text)), "iterations": iterations, "weight": weight}
        return Tagger(model, self._training | {"unlabelled": record}).to(self._model.transitions.pairs.device)

    @property
    def tags(self) -> list[str]:
        """The tag set, commonest first."""
        return list(self._model.counts.tags)

    def knows(self, word: str) -> bool:
        """Whether the word is in the model's vocabulary."""
        return word in self._model.lexicon

    def tag(
        self,
        sentences: Iterable[Sequence[str]],
        *,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
    ) -> list[list[str]]:
        """The likeliest tags for each list of words.

        Args:
            prune: whether to consider only each word's plausible tags; by default as the model was trained.
            beam: keep only this many tags at each word. By default the search is exact.
            backend: "torch", "fused" (CPU kernels) or "auto". All give the same tags.
        """
        return self._decode(sentences, prune=prune, beam=beam, backend=backend, confidence=False)

    def tag_with_confidence(
        self,
        sentences: Iterable[Sequence[str]],
        *,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
    ) -> list[list[tuple[str, float]]]:
        """The tags of `tag`, each with its posterior probability given the whole sentence."""
        return self._decode(sentences, prune=prune, beam=beam, backend=backend, confidence=True)

    def tag_text(self, text: str, **decoding: Any) -> list[list[TaggedToken]]:
        """Split raw English text into sentences and tokens, and tag them. Options as for `tag`."""
        sentences = tokenize(text)
        tagged = self.tag_with_confidence([[token.word for token in tokens] for tokens in sentences], **decoding)
        return [
            [TaggedToken(word, *found, start, end) for (word, start, end), found in zip(tokens, tags, strict=True)]
            for tokens, tags in zip(sentences, tagged, strict=True)
        ]

    def evaluate(self, sentences: Iterable[TaggedSentence], **decoding: Any) -> Evaluation:
        """Score against sentences of (word, gold tag), mapped as in training. Options as for `tag`."""
        gold = [list(sentence) for sentence in sentences]
        predicted = self.tag([[word for word, _ in sentence] for sentence in gold], **decoding)
        tag_map = self._training["tag_map"]
        return score_tags(
            (tag_map.get(tag, tag), guess, self.knows(word))
            for sentence, guesses in zip(gold, predicted, strict=True)
            for (word, tag), guess in zip(sentence, guesses, strict=True)
        )

    def to(self, device: torch.device | str) -> "Tagger":
        """Decode on `device` from now on. Returns this tagger."""
        self._model.move_to(torch.device(device))
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it."""
        return {"kind": KIND, "format_version": FORMAT_VERSION, **copy.deepcopy(self._metadata())}

    def save(self, path: PathLike) -> None:
        write_model(path, self._to_file())

    def __repr__(self) -> str:
        counts = self._model.counts
        return f"<Tagger: order {self._model.options.order}, {len(counts.tags)} tags, {len(counts.words):,} words>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as its file would load: on the CPU, with nothing cached."""
        return tagger_from_file, (self._to_file(),)

    def _metadata(self) -> dict[str, Any]:
        return to_metadata(self._model) | {"training": self._training}

    def _to_file(self) -> ModelFile:
        return ModelFile(KIND, FORMAT_VERSION, self._metadata(), to_arrays(self._model))

    def _decode(self, sentences: Iterable[Sequence[str]], *, backend: Backend, **decoding: Any) -> list[list[Any]]:
        sentences = _word_lists(sentences)
        lengths = np.fromiter(map(len, sentences), np.int64, len(sentences))
        ends = np.concatenate([[0], lengths.cumsum()])
        cuts = sorted({*ends.searchsorted(np.arange(0, ends[-1], _WORDS_AT_ONCE)).tolist(), 0, len(sentences)})
        batches = [(sentences[first:stop], lengths[first:stop]) for first, stop in pairwise(cuts)]
        tagged = _empty_lists(len(sentences))
        answers = self._model.decode(batches, backend=backend, **decoding)
        for (first, stop), found in zip(pairwise(cuts), answers, strict=True):
            bounds = (ends[first : stop + 1] - ends[first]).tolist()
            for row, start, end in zip(tagged[first:stop], bounds, bounds[1:], strict=False):
                row += found[start:end]
        return tagged


def _word_lists(sentences: Iterable[Sequence[str]]) -> list[Sequence[str]]:
    listed: list[Sequence[str]] = [sentences] if isinstance(sentences, str) else list(sentences)
    if any(issubclass(kind, str | bytes) for kind in set(map(type, listed))):
        raise TypeError('each sentence must be a list of words, as in [["Time", "flies"]]; for raw text use tag_text')
    return listed


def _empty_lists(count: int) -> list[list[Any]]:
    """Made one by one and full, these would set the garbage collector sweeping, at a cost above the tagging's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return [[] for _ in range(count)]
    finally:
        if was_enabled:
            gc.enable()


def tagger_from_file(file: ModelFile) -> Tagger:
    training = file.metadata["training"]
    if not isinstance(training["column"], str | None) or not isinstance(training["tag_map"], dict):
        raise InputError("its training record is malformed")
    resolve_tag_map(training["tag_map"])
    return Tagger(from_arrays(file), training)
