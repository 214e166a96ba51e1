"""A trained voice: for each stream, its trees and the densities at their leaves."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.speech.clustering import Trees
from torchhmm.speech.options import COEFFICIENTS, STATES
from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.questions import Question, answers
from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.model_file import ModelFile, pack_strings

# Each stream's trees, and its features.
_SHAPES = {"spectrum": (STATES, 3 * COEFFICIENTS), "pitch": (STATES, 3), "duration": (1, STATES)}


class Mixtures(NamedTuple):
    """n mixtures of M diagonal Gaussians."""

    weights: Tensor
    """[n, M]. For pitch, the one weight is the probability of being voiced."""
    means: Tensor
    """[n, M, F]"""
    variances: Tensor

    def select(self, rows: Tensor) -> "Mixtures":
        return Mixtures(*(own[rows] for own in self))

    def to(self, device: torch.device, dtype: torch.dtype) -> "Mixtures":
        return Mixtures(*(own.to(device, dtype) for own in self))

    def collapsed(self) -> tuple[Tensor, Tensor]:
        """[n, F]: the mean and variance of each whole mixture."""
        mean = (self.weights[..., None] * self.means).sum(1)
        return mean, (self.weights[..., None] * (self.variances + (self.means - mean[:, None]).square())).sum(1)


class Stream(NamedTuple):
    trees: Trees
    leaves: Mixtures


@dataclass(frozen=True)
class VoiceModel:
    phones: list[str]
    questions: list[Question]
    reads_contexts: bool
    """False if the questions are about neighbouring phones alone, whatever the labels' own contexts say."""
    streams: dict[str, Stream]
    global_variance: Tensor
    """[25]: the mean over utterances of each coefficient's variance outside pauses."""

    def states_of(self, labels: Labels) -> dict[str, Mixtures]:
        """For each stream, the densities of the utterance's states in order; for duration, of its phones."""
        for line, phone in zip(labels.lines, labels.phones, strict=True):
            try:
                check_choice("phone", phone, self.phones)
            except InputError as error:
                raise error_at(labels.name, line, str(error)) from None
        said = answers(self.questions, contexts_of(labels, self.reads_contexts))
        return {name: leaves.select(trees.leaves(said).flatten()) for name, (trees, leaves) in self.streams.items()}

    def without_unused_questions(self) -> "VoiceModel":
        used = np.unique(np.concatenate([[-1], *(stream.trees.nodes[:, 0] for stream in self.streams.values())]))
        streams = {}
        for name, (trees, leaves) in self.streams.items():
            nodes = np.column_stack([used.searchsorted(trees.nodes[:, 0]) - 1, trees.nodes[:, 1:]]).astype(np.int32)
            streams[name] = Stream(trees._replace(nodes=nodes), leaves)
        return replace(self, questions=[self.questions[index] for index in used[1:]], streams=streams)

    @classmethod
    def from_file(cls, file: ModelFile) -> "VoiceModel":
        questions, streams = [tuple(json.loads(own)[1:]) for own in file.strings("questions")], {}
        phones, reads_contexts = file.metadata["phones"], file.metadata["reads_contexts"]
        if (
            not isinstance(phones, list)
            or set(map(type, phones)) != {str}
            or not all(isinstance(part, str) and part for own in questions for part in own)
        ):
            raise ValueError("its phones or questions are malformed")
        for name, (roots, size) in _SHAPES.items():
            trees = Trees(file.array(f"{name}.trees", np.int32, None, 3), roots)
            trees.check(len(questions))
            shape = trees.leaf_count, file.metadata["options"]["mixtures"] if name == "spectrum" else 1
            arrays = [
                file.array(f"{name}.{part}", np.float32, *shape, *[size] * (part != "weights"))
                for part in Mixtures._fields
            ]
            if not ((arrays[0] > 0).all() and (arrays[2] > 0).all()):
                raise ValueError(f"its {name} densities are out of range")
            streams[name] = Stream(trees, Mixtures(*map(torch.tensor, arrays)))
        variance = torch.tensor(file.array("global_variance", np.float32, COEFFICIENTS)).clamp(min=0)
        return cls(phones, questions, bool(reads_contexts), streams, variance)

    def arrays(self) -> dict[str, np.ndarray]:
        listed = [json.dumps([number, *question]) for number, question in enumerate(self.questions)]
        arrays = {"questions": pack_strings(listed), "global_variance": self.global_variance.numpy()}
        for name, (trees, leaves) in self.streams.items():
            arrays |= {f"{name}.trees": trees.nodes} | {
                f"{name}.{part}": own.numpy() for part, own in leaves._asdict().items()
            }
        return arrays


def contexts_of(labels: Labels, reads_contexts: bool) -> list[str]:
    return labels.contexts if reads_contexts and not labels.is_plain else labels.phone_contexts()
