"""Times tagging and the CRF layer on a device, and sees that it gives the CPU's answers."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.loading import load
from torchhmm.nn.crf import CRF
from torchhmm.nn.distributed import Ranks
from torchhmm.ops.backend import Backend
from torchhmm.streaming.driver import Run, drive
from torchhmm.streaming.work import Settings
from torchhmm.tagging.files.job import TaggingJob
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.model import Decoding
from torchhmm.tagging.tagger import Tagger, model_of

WORDS = 2_000_000
_BATCH, _STEPS, _TAGS = 32, 50, 17
# Work is repeated until it has taken this long.
_SECONDS = 0.5

Answer = list[list[str]] | bytes | Tensor
Task = Callable[[torch.device, Backend], Callable[[], Answer]]
"""Makes the work ready for a device. The work brings its answer to the host, and so waits for the device."""


class Timing(NamedTuple):
    work: str
    seconds: list[float]
    """For each of the settings."""
    agrees: bool


def time_tasks(settings: list[tuple[torch.device, Backend]]) -> Iterator[Timing]:
    """Each answer is compared with that of the first setting."""
    sentences = _sentences()
    with TemporaryDirectory() as folder:
        text = Path(folder) / "text"
        text.write_text("".join(" ".join(words) + "\n" for words in sentences), "utf-8")
        tasks: dict[str, Task] = {
            f"tag {WORDS:,} words, file to file": lambda *setting: _file_tagging(text, *setting),
            f"tag {WORDS:,} words in lists": lambda *setting: _list_tagging(sentences, *setting),
            f"CRF loss and backward, {_BATCH} x {_STEPS} x {_TAGS}": _crf_training,
            f"CRF decoding, {_BATCH} x {_STEPS} x {_TAGS}": _crf_decoding,
        }
        for name, task in tasks.items():
            seconds, answers = zip(*(_time(task(*setting)) for setting in settings), strict=True)
            yield Timing(name, list(seconds), all(_is_same(answer, answers[0]) for answer in answers))


def _time(work: Callable[[], Answer]) -> tuple[float, Answer]:
    answer = work()  # compiles kernels, and meets the words
    rounds: list[float] = []
    while sum(rounds) < _SECONDS:
        started = time.perf_counter()
        work()
        rounds.append(time.perf_counter() - started)
    return median(rounds), answer


def _is_same(answer: Answer, expected: Answer) -> bool:
    if isinstance(answer, Tensor) and isinstance(expected, Tensor):
        return answer.allclose(expected, rtol=1e-3, atol=1e-3)
    return answer == expected


def _tagger(device: torch.device) -> Tagger:
    return load("en-upos").to(device)


def _sentences() -> list[list[str]]:
    """Of 5 to 35 words, drawn from the bundled model's vocabulary as often as its training text had them."""
    model = model_of(_tagger(torch.device("cpu")))
    assert isinstance(model, Hmm)
    chance = np.random.default_rng(0)
    totals = model.counts.word_totals().numpy()
    words = chance.choice(np.array(model.counts.words, object), WORDS, p=totals / totals.sum())
    ends = chance.integers(5, 36, WORDS // 5).cumsum()
    return [sentence.tolist() for sentence in np.split(words, ends[ends < WORDS])]


def _list_tagging(sentences: list[list[str]], device: torch.device, backend: Backend) -> Callable[[], Answer]:
    tagger = _tagger(device)
    return lambda: tagger.tag(sentences, backend=backend)


def _file_tagging(text: Path, device: torch.device, backend: Backend) -> Callable[[], Answer]:
    tagger = _tagger(device)
    output = text.with_name("tagged")

    def work() -> bytes:
        decoding = Decoding(prune=None, beam=None, backend=backend, confidence=False)
        job = TaggingJob(tagger, decoding, reading={"format": "pretokenized"})
        drive(job, Run([str(text)], str(output)), Settings("doctor", {}, []), Ranks())
        return output.read_bytes()

    return work


def _crf_batch(device: torch.device, backend: Backend) -> tuple[CRF, Tensor, Tensor, Tensor]:
    """A layer, with emissions, tags and a mask for it."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        crf = CRF(_TAGS, backend=backend)
        emissions = torch.randn(_BATCH, _STEPS, _TAGS)
        tags = torch.randint(_TAGS, (_BATCH, _STEPS))
        mask = torch.arange(_STEPS) < torch.randint(5, _STEPS + 1, (_BATCH, 1))
    return crf.to(device), emissions.to(device).requires_grad_(), tags.to(device), mask.to(device)


def _crf_training(device: torch.device, backend: Backend) -> Callable[[], Answer]:
    crf, emissions, tags, mask = _crf_batch(device, backend)
    return lambda: torch.autograd.grad(crf(emissions, tags, mask), [*crf.parameters(), emissions])[-1].cpu()


def _crf_decoding(device: torch.device, backend: Backend) -> Callable[[], Answer]:
    crf, emissions, _, mask = _crf_batch(device, backend)
    return lambda: crf.decode(emissions, mask).paths.cpu()
