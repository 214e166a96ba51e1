"""A trained voice: for each stream of features, its trees and the densities at their leaves."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import Gaussians
from torchhmm.speech.forests import Forest
from torchhmm.speech.options import COEFFICIENTS, STATES, WINDOWS
from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.questions import Question, answer_questions
from torchhmm.speech.trees import Trees
from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.model_file import ModelFile, pack_strings


class _Layout(NamedTuple):
    trees: int
    features: int
    predicted: int
    """The values that a forest gives: the features' means, and for pitch then the probability of being voiced."""
    code_type: type[np.signedinteger]
    """In which a forest keeps them."""


LAYOUTS = {
    "spectrum": _Layout(STATES, features=WINDOWS * COEFFICIENTS, predicted=WINDOWS * COEFFICIENTS, code_type=np.int8),
    "pitch": _Layout(STATES, features=WINDOWS, predicted=WINDOWS + 1, code_type=np.int16),
    "duration": _Layout(1, features=STATES, predicted=STATES, code_type=np.int16),
}
_FORMAT_WITH_FORESTS = 2


class Mixtures(NamedTuple):
    """n mixtures of M diagonal Gaussians over F features."""

    weights: Tensor
    """[n, M]. For pitch, the one weight is the probability of being voiced."""
    means: Tensor
    """[n, M, F]"""
    variances: Tensor
    """[n, M, F]"""

    @classmethod
    def of_single(cls, gaussians: Gaussians) -> "Mixtures":
        """Mixtures of one component each, from [n, F] Gaussians."""
        means, variances = gaussians
        return cls(weights=torch.ones_like(means[:, :1]), means=means[:, None], variances=variances[:, None])

    @property
    def components(self) -> int:
        return self.weights.shape[1]

    def select(self, rows: Tensor) -> "Mixtures":
        return Mixtures(weights=self.weights[rows], means=self.means[rows], variances=self.variances[rows])

    def to(self, device: torch.device, dtype: torch.dtype) -> "Mixtures":
        return Mixtures(
            weights=self.weights.to(device, dtype),
            means=self.means.to(device, dtype),
            variances=self.variances.to(device, dtype),
        )

    def collapsed(self) -> Gaussians:
        """The [n, F] mean and variance of each whole mixture."""
        weights = self.weights[..., None]
        means = (weights * self.means).sum(1)
        spreads = self.variances + (self.means - means[:, None]).square()
        return Gaussians(means=means, variances=(weights * spreads).sum(1))


class Stream(NamedTuple):
    trees: Trees
    leaves: Mixtures
    forest: Forest | None = None
    """If there is one, each leaf's mixture is moved to the mean that the forest predicts."""

    def densities_for(self, answers: ndarray) -> Mixtures:
        """For each phone in turn, the density that each tree gives. `answers` are [phones, questions]."""
        densities = self.leaves.select(self.trees.leaves(answers).flatten())
        if self.forest is None:
            return densities
        means, voicing = self.forest.predict(answers).tensor_split([densities.means.shape[2]], 1)
        weights = voicing if voicing.numel() else densities.weights
        shares = densities.weights / densities.weights.sum(1, keepdim=True)
        offsets = densities.means - (shares[..., None] * densities.means).sum(1, keepdim=True)
        return Mixtures(weights=weights, means=means[:, None] + offsets, variances=densities.variances)

    @property
    def questions(self) -> ndarray:
        """The numbers of those that it asks, with repeats."""
        if self.forest is None:
            return self.trees.questions
        return np.concatenate([self.trees.questions, self.forest.trees.questions])

    def renumbered(self, kept_questions: ndarray) -> "Stream":
        forest = self.forest
        if forest is not None:
            forest = forest._replace(trees=forest.trees.renumbered(kept_questions))
        return Stream(trees=self.trees.renumbered(kept_questions), leaves=self.leaves, forest=forest)


@dataclass(frozen=True)
class VoiceModel:
    phones: list[str]
    questions: list[Question]
    reads_contexts: bool
    """False if the questions are about neighbouring phones alone, whatever the labels' own contexts say."""
    streams: dict[str, Stream]
    """Those of "spectrum", "pitch" and "duration"."""
    global_variance: Tensor
    """[25]: the mean over utterances of each coefficient's variance outside pauses."""

    @property
    def format_version(self) -> int:
        """The oldest that can hold it."""
        return 1 if self.streams["spectrum"].forest is None else _FORMAT_WITH_FORESTS

    def states_of(self, labels: Labels) -> dict[str, Mixtures]:
        """For each stream, the densities of the utterance's states in order; for duration, those of its phones."""
        for line, phone in zip(labels.lines, labels.phones, strict=True):
            try:
                check_choice("phone", phone, self.phones)
            except InputError as error:
                raise error_at(labels.name, line, str(error)) from None
        answers = answer_questions(self.questions, contexts_of(labels, reads_contexts=self.reads_contexts))
        return {name: stream.densities_for(answers) for name, stream in self.streams.items()}

    def without_unused_questions(self) -> "VoiceModel":
        used = np.unique(np.concatenate([stream.questions for stream in self.streams.values()]))
        streams = {name: stream.renumbered(used) for name, stream in self.streams.items()}
        return replace(self, questions=[self.questions[number] for number in used], streams=streams)

    @classmethod
    def from_file(cls, file: ModelFile) -> "VoiceModel":
        # Each question is saved as a list of its number and its patterns.
        questions = [tuple(json.loads(entry)[1:]) for entry in file.strings("questions")]
        phones = file.metadata["phones"]
        reads_contexts = bool(file.metadata["reads_contexts"])
        are_phones = isinstance(phones, list) and set(map(type, phones)) == {str}
        are_patterns = all(isinstance(pattern, str) and pattern for question in questions for pattern in question)
        if not are_phones or not are_patterns:
            raise ValueError("its phones or questions are malformed")
        streams = {name: _read_stream(file, name, len(questions)) for name in LAYOUTS}
        global_variance = torch.tensor(file.array("global_variance", np.float32, COEFFICIENTS)).clamp(min=0)
        return cls(phones, questions, reads_contexts, streams, global_variance)

    def arrays(self) -> dict[str, ndarray]:
        """What a model file holds besides its metadata."""
        entries = [json.dumps([number, *question]) for number, question in enumerate(self.questions)]
        arrays = {"questions": pack_strings(entries), "global_variance": self.global_variance.numpy()}
        for name, stream in self.streams.items():
            arrays[f"{name}.trees"] = stream.trees.nodes
            arrays[f"{name}.weights"] = stream.leaves.weights.numpy()
            arrays[f"{name}.means"] = stream.leaves.means.numpy()
            arrays[f"{name}.variances"] = stream.leaves.variances.numpy()
            if stream.forest is not None:
                arrays |= stream.forest.arrays(f"{name}.forest")
        return arrays


def contexts_of(labels: Labels, *, reads_contexts: bool) -> list[str]:
    """The text that a model's questions are put to, for each phone."""
    return labels.contexts if reads_contexts and not labels.is_plain else labels.phone_contexts()


def _read_stream(file: ModelFile, name: str, question_count: int) -> Stream:
    layout = LAYOUTS[name]
    trees = Trees(nodes=file.array(f"{name}.trees", np.int32, None, 3), roots=layout.trees)
    trees.check(question_count)
    components = file.metadata["options"]["mixtures"] if name == "spectrum" else 1
    weights = file.array(f"{name}.weights", np.float32, trees.leaf_count, components)
    means = file.array(f"{name}.means", np.float32, trees.leaf_count, components, layout.features)
    variances = file.array(f"{name}.variances", np.float32, trees.leaf_count, components, layout.features)
    if not ((weights > 0).all() and (variances > 0).all()):
        raise ValueError(f"its {name} densities are out of range")
    leaves = Mixtures(weights=torch.tensor(weights), means=torch.tensor(means), variances=torch.tensor(variances))
    if file.format_version < _FORMAT_WITH_FORESTS:
        return Stream(trees=trees, leaves=leaves)
    forest = Forest.from_file(file, f"{name}.forest", layout.trees, layout.predicted, layout.code_type)
    forest.trees.check(question_count)
    return Stream(trees=trees, leaves=leaves, forest=forest)
