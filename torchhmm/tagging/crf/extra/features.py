"""The features that come from gazetteers and from a user's function. Each is known by its name.

Their rows of weights follow those of the templates' features.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np
import torch

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.crf.extra.function import FeatureFunction, WordFeatures, call, check_function, name_of
from torchhmm.tagging.crf.extra.gazetteers import Gazetteers, GazetteerSources, read_gazetteers
from torchhmm.tagging.crf.extra.uses import Uses
from torchhmm.tagging.model import Sentences
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.text.numbering import Numbering, numbers_of
from torchhmm.text.words import normal_form

# This keeps a function's names apart from the gazetteers'.
_OF_FUNCTION = "user:"


class Sources(NamedTuple):
    """What gives words their extra features."""

    gazetteers: Gazetteers
    function: FeatureFunction | None
    function_name: str | None
    """Set if there is a function, even while a loaded model waits to be given it again."""

    @classmethod
    def of(
        cls, gazetteers: GazetteerSources | None, function: FeatureFunction | None, encoding: str | None = None
    ) -> "Sources | None":
        """From the arguments of `Tagger.fit`. None if they add nothing."""
        phrases = read_gazetteers(gazetteers, encoding)
        if function is None:
            return cls(gazetteers=phrases, function=None, function_name=None) if phrases.phrases else None
        check_function(function)
        return cls(gazetteers=phrases, function=function, function_name=name_of(function))

    def features(self, columns: Sequence[Sequence[str]]) -> list[WordFeatures]:
        """Each word's features, from one sentence's words and inputs in normal form."""
        words = columns[0]
        features = [[(name, 1.0) for name in names] for names in self.gazetteers.features(words)]
        if self.function is not None and words:
            for word_features, returned in zip(features, call(self.function, columns), strict=True):
                word_features.extend((_OF_FUNCTION + name, value) for name, value in returned)
        return features


class ExtraFeatures:
    """The extra features that a model has weights for."""

    def __init__(self, sources: Sources, names: list[str], first_row: int) -> None:
        self.sources = sources
        self.names = names
        self.first_row = first_row
        self._rows = numbers_of(names, first_row)

    @classmethod
    def from_file(cls, file: ModelFile, first_row: int) -> "ExtraFeatures | None":
        gazetteer_names = file.metadata.get("gazetteers", [])
        function_name = file.metadata.get("feature_function")
        are_names = isinstance(gazetteer_names, list) and all(isinstance(name, str) for name in gazetteer_names)
        if not are_names or not isinstance(function_name, str | None):
            raise ValueError("its extra features are malformed")
        if not gazetteer_names and function_name is None:
            return None
        phrases = {name: file.strings(f"gazetteers.{index}") for index, name in enumerate(gazetteer_names)}
        sources = Sources(gazetteers=Gazetteers(phrases), function=None, function_name=function_name)
        return cls(sources, file.strings("extra_features"), first_row)

    def metadata(self) -> dict[str, object]:
        entries: dict[str, object] = {}
        if self.sources.gazetteers.phrases:
            entries["gazetteers"] = list(self.sources.gazetteers.phrases)
        if self.sources.function_name is not None:
            entries["feature_function"] = self.sources.function_name
        return entries

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"extra_features": pack_strings(self.names)}
        for index, phrases in enumerate(self.sources.gazetteers.phrases.values()):
            arrays[f"gazetteers.{index}"] = pack_strings(phrases)
        return arrays

    def with_function(self, function: FeatureFunction) -> "ExtraFeatures":
        check_function(function)
        return ExtraFeatures(self.sources._replace(function=function), self.names, self.first_row)

    def uses(self, columns: list[Sentences]) -> Uses:
        """Those of all the sentences' words, on the CPU."""
        if self.sources.function is None and self.sources.function_name is not None:
            raise InputError(
                f"this tagger was trained with the feature function {excerpt(self.sources.function_name)}, and a "
                "model file holds no code; give it again, as in torchhmm.load(path).with_features(function)"
            )
        sentences = (
            [list(map(normal_form, strings)) for strings in sentence] for sentence in zip(*columns, strict=True)
        )
        return Uses.of(chain.from_iterable(map(self.sources.features, sentences)), self._rows.get)

    def digest(self, uses: Uses) -> str:
        """A hash that is equal for equal features of a corpus."""
        hashed = hashlib.sha256(json.dumps([self.names, self.sources.gazetteers.phrases]).encode())
        for tensor in uses:
            hashed.update(tensor.numpy().tobytes())
        return hashed.hexdigest()


def select_extra_features(
    corpus: TrainingSet, sources: Sources, first_row: int, most: int, earlier: Sequence[str] = ()
) -> tuple[ExtraFeatures, Uses]:
    """The `most` commonest of the corpus's extra features, and its words' uses of them.

    The `earlier` features, of a model that is being updated, are all kept too, and come first.
    """
    numbering: Numbering[str] = Numbering(earlier)
    uses = Uses.of(_corpus_features(corpus, sources), numbering.number)
    names = numbering.values()
    counts = torch.bincount(uses.rows, minlength=len(names))
    commonest_new = len(earlier) + counts[len(earlier) :].argsort(descending=True, stable=True)[:most]
    kept = torch.cat([torch.arange(len(earlier)), commonest_new])

    new_rows = torch.zeros(len(names), dtype=torch.int32)
    new_rows[kept] = torch.arange(first_row, first_row + len(kept), dtype=torch.int32)
    rows = new_rows[uses.rows]
    is_kept = rows > 0
    sizes = torch.bincount(uses.users()[is_kept], minlength=len(uses.sizes))
    features = ExtraFeatures(sources, [names[number] for number in kept.tolist()], first_row)
    return features, Uses.of_sizes(rows[is_kept], uses.values[is_kept], sizes)


def _corpus_features(corpus: TrainingSet, sources: Sources) -> Iterator[WordFeatures]:
    """Each word's features, less those that spell out a contact detail which the model may not keep."""
    strings = [iter(column.strings()) for column in (corpus.words, *corpus.inputs)]
    are_private = iter((corpus.words.ids >= corpus.public_words).tolist())
    for length in corpus.lengths.tolist():
        columns = [list(islice(column, length)) for column in strings]
        contacts = [word.casefold() for word in compress(columns[0], islice(are_private, length))]
        for features in sources.features(columns):
            if contacts:
                yield [pair for pair in features if not any(contact in pair[0].casefold() for contact in contacts)]
            else:
                yield features
