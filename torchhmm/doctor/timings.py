"""Times tagging and the CRF layer on several devices, and checks that all give the same answers."""

import time
from collections.abc import Callable, Iterator
from functools import partial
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
from torchhmm.streaming.driver import Run, drive
from torchhmm.streaming.work import Settings
from torchhmm.tagging.files.job import TaggingJob
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.model import Decoding
from torchhmm.tagging.tagger import model_of

WORDS = 2_000_000
_MIN_SENTENCE_WORDS = 5
_MAX_SENTENCE_WORDS = 35

_CRF_ROWS = 32
_CRF_STEPS = 50
_CRF_TAGS = 17

# Work is repeated until it has taken this long.
_MIN_SECONDS = 0.5

Answer = list[list[str]] | bytes | Tensor
Work = Callable[[], Answer]
"""What is timed. It brings its answer to the host, and so waits for the device."""


class Timing(NamedTuple):
    task: str
    seconds: list[float]
    """The median time on each device."""
    agrees: bool
    """Whether every device gave the first device's answer."""


class _CrfBatch(NamedTuple):
    crf: CRF
    emissions: Tensor
    tags: Tensor
    mask: Tensor


def time_tasks(devices: list[torch.device]) -> Iterator[Timing]:
    """Runs each task on each device, with that device's default backend."""
    sentences = _random_sentences()
    crf_shape = f"{_CRF_ROWS} x {_CRF_STEPS} x {_CRF_TAGS}"
    with TemporaryDirectory() as folder:
        text_path = Path(folder) / "text"
        text_path.write_text("".join(" ".join(words) + "\n" for words in sentences), "utf-8")
        tasks: dict[str, Callable[[torch.device], Work]] = {
            f"tag {WORDS:,} words, file to file": partial(_file_tagging, text_path),
            f"tag {WORDS:,} words in lists": partial(_list_tagging, sentences),
            f"CRF loss and backward, {crf_shape}": _crf_training,
            f"CRF decoding, {crf_shape}": _crf_decoding,
        }
        for name, prepare in tasks.items():
            yield _time_task(name, prepare, devices)


def _time_task(name: str, prepare: Callable[[torch.device], Work], devices: list[torch.device]) -> Timing:
    answers = []
    seconds = []
    for device in devices:
        work = prepare(device)
        # The first run compiles kernels and fills the tagger's word cache, so it is not timed.
        answers.append(work())
        seconds.append(_median_seconds(work))
    return Timing(task=name, seconds=seconds, agrees=all(_is_same(answer, answers[0]) for answer in answers))


def _median_seconds(work: Work) -> float:
    rounds: list[float] = []
    while sum(rounds) < _MIN_SECONDS:
        started = time.perf_counter()
        work()
        rounds.append(time.perf_counter() - started)
    return median(rounds)


def _is_same(answer: Answer, expected: Answer) -> bool:
    if isinstance(answer, Tensor) and isinstance(expected, Tensor):
        return answer.allclose(expected, rtol=1e-3, atol=1e-3)
    return answer == expected


def _random_sentences() -> list[list[str]]:
    """Words are drawn from the bundled model's vocabulary, as often as its training text had them."""
    model = model_of(load("en-upos"))
    assert isinstance(model, Hmm)
    generator = np.random.default_rng(0)
    vocabulary = np.array(model.counts.words, object)
    word_counts = model.counts.word_totals().numpy()
    words = generator.choice(vocabulary, WORDS, p=word_counts / word_counts.sum())
    most_sentences = WORDS // _MIN_SENTENCE_WORDS
    lengths = generator.integers(_MIN_SENTENCE_WORDS, _MAX_SENTENCE_WORDS + 1, most_sentences)
    ends = lengths.cumsum()
    return [sentence.tolist() for sentence in np.split(words, ends[ends < WORDS])]


def _list_tagging(sentences: list[list[str]], device: torch.device) -> Work:
    tagger = load("en-upos").to(device)
    return lambda: tagger.tag(sentences)


def _file_tagging(text_path: Path, device: torch.device) -> Work:
    tagger = load("en-upos").to(device)
    output_path = text_path.with_name("tagged")
    decoding = Decoding(prune=None, beam=None, backend="auto", confidence=False)
    run = Run(paths=[str(text_path)], output=str(output_path))
    settings = Settings(command="doctor", options={}, models=[])

    def tag_file() -> bytes:
        job = TaggingJob(tagger, decoding, reading={"format": "pretokenized"})
        drive(job, run, settings, Ranks())
        return output_path.read_bytes()

    return tag_file


def _crf_batch(device: torch.device) -> _CrfBatch:
    """The same random layer and inputs on every device."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        crf = CRF(_CRF_TAGS)
        emissions = torch.randn(_CRF_ROWS, _CRF_STEPS, _CRF_TAGS)
        tags = torch.randint(_CRF_TAGS, (_CRF_ROWS, _CRF_STEPS))
        lengths = torch.randint(_MIN_SENTENCE_WORDS, _CRF_STEPS + 1, (_CRF_ROWS, 1))
    mask = torch.arange(_CRF_STEPS) < lengths
    return _CrfBatch(
        crf=crf.to(device), emissions=emissions.to(device).requires_grad_(), tags=tags.to(device), mask=mask.to(device)
    )


def _crf_training(device: torch.device) -> Work:
    batch = _crf_batch(device)

    def emission_gradient() -> Tensor:
        loss = batch.crf(batch.emissions, batch.tags, batch.mask)
        gradients = torch.autograd.grad(loss, [*batch.crf.parameters(), batch.emissions])
        return gradients[-1].cpu()

    return emission_gradient


def _crf_decoding(device: torch.device) -> Work:
    batch = _crf_batch(device)
    return lambda: batch.crf.decode(batch.emissions, batch.mask).paths.cpu()
