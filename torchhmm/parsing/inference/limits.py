"""Which sentences get a chart, and in what batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchhmm.learning.options import check_whole
from torchhmm.ops.backend import Backend
from torchhmm.parsing.inference.chart_model import ChartModel, Sentences
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB

# A sentence that would need more than this, and more than the whole budget, counts as too long.
_MOST_MB_FOR_ONE = 2048


@dataclass(frozen=True)
class Limits:
    max_length: int = MAX_LENGTH
    memory: int = MEMORY_MB
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        check_whole("max_length", self.max_length, 0, 10**6)
        check_whole("memory", self.memory, 1, 10**9)

    def exclude(self, model: ChartModel, words: Sequence[str]) -> bool:
        return len(words) > self.max_length or model.bytes_for(len(words)) > max(self.memory, _MOST_MB_FOR_ONE) << 20

    def batches(self, model: ChartModel, sentences: Sentences) -> Iterator[list[int]]:
        """Indices of the sentences that need a chart, in groups of like length that fit the budget."""
        batch: list[int] = []
        size = 0
        for index in sorted(range(len(sentences)), key=lambda index: len(sentences[index])):
            if sentences[index] and not self.exclude(model, sentences[index]):
                needed = model.bytes_for(len(sentences[index]))
                if batch and size + needed > self.memory << 20:
                    yield batch
                    batch, size = [], 0
                batch.append(index)
                size += needed
        if batch:
            yield batch
