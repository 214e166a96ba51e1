"""The job behind `torchhmm tag`."""

import codecs
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchhmm.ops.backend import Backend, fused_available
from torchhmm.ops.transfer import send_bytes, send_bytes_ahead
from torchhmm.storage.text import Block, TextFile
from torchhmm.streaming.work import Answer, Work
from torchhmm.tagging.files.gpu_blocks import DeviceBlocks
from torchhmm.tagging.model import Batch, Decoded, Decoding
from torchhmm.tagging.tagger import Tagger, model_of
from torchhmm.text.corpus import OWN_OUTPUT_FORMATS, CorpusFile, write_records
from torchhmm.text.formats.record import Labels, Record

if TYPE_CHECKING:
    from torchhmm.tagging.files.cpu_blocks import FusedBlocks

# Below this many words, the torch path is done before Numba could even be loaded.
_WORDS_WORTH_FUSING = 20_000
_BYTES_PER_WORD = {"conllu": 50, "penn": 30, "jsonl": 15, "conll": 12}
# A GPU needs millions of words in a block. As Python objects those would fill the host, so records come in parts.
_DEVICE_BLOCK_BYTES = 1 << 25
_MAX_RECORDS_BYTES = 1 << 22


def backend_for(backend: Backend, words: float, prune: bool | None) -> Backend:
    """A process that lives for one small job does not wait for the kernels to load."""
    return "torch" if backend == "auto" and words < _WORDS_WORTH_FUSING and prune is not False else backend


@dataclass
class TaggingJob:
    tagger: Tagger
    decoding: Decoding
    conllu_column: str = "upos"
    output_format: str | None = None
    """By default the first file decides."""
    pos_tagger: Tagger | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    """Options of `CorpusFile`."""
    block_bytes: int = 1 << 20
    """On the CPU."""
    _files: int = 0

    def __post_init__(self) -> None:
        self._device = model_of(self.tagger).device
        self._on_device = DeviceBlocks(self.conllu_column)
        if self._device.type != "cpu":
            self.block_bytes = _DEVICE_BLOCK_BYTES

    def open(self, file: TextFile, is_last: bool) -> Work:
        corpus = CorpusFile(file, needs_tags=False, **self.reading)
        is_first = self._files == 0
        self._files += 1
        usual = corpus.format if corpus.format in OWN_OUTPUT_FORMATS else "brackets" if self.tagger.scheme else "slash"
        written = self.output_format = self.output_format or usual
        is_copy = written == corpus.format

        def answer(block: Block, bytes_read: int, sent: tuple[Block, Tensor] | None = None) -> Answer:
            # A block that holds a bad record comes back in parts, which were not sent ahead.
            on_device = sent[1] if sent is not None and sent[0] is block else None
            data, tally = self._answer(corpus, block, bytes_read, written, on_device)
            if is_first and is_copy and block.line == 1 and written == "conllu" and file.decoder.has_utf8_mark:
                data = codecs.BOM_UTF8 + data
            if is_copy and not is_last:
                data = b"".join([data, corpus.closing(block)])
            return Answer(data, tally)

        def preload(block: Block) -> Callable[[Block, int], Answer]:
            return partial(answer, sent=(block, send_bytes_ahead(block.data, self._device)))

        return Work(
            file,
            corpus.cuts,
            answer,
            passes_as_json=written == "jsonl" and not is_copy,
            preload=preload if self._converts_on_device(corpus.format, written) else None,
        )

    @property
    def _needs_only_words(self) -> bool:
        return not self.decoding.confidence and not self.tagger.inputs

    def _converts_on_device(self, format: str, output_format: str) -> bool:
        return self._device.type != "cpu" and self._needs_only_words and self._on_device.converts(format, output_format)

    def _decode(self, backend: Backend, batch: Batch) -> Decoded:
        return next(model_of(self.tagger).decode([batch], self.decoding._replace(backend=backend)))

    @cached_property
    def _fused(self) -> "FusedBlocks":
        from torchhmm.tagging.files.cpu_blocks import FusedBlocks

        return FusedBlocks(partial(self._decode, self.decoding.backend), self.conllu_column)

    def _answer(
        self, corpus: CorpusFile, block: Block, bytes_read: int, output_format: str, on_device: Tensor | None = None
    ) -> Answer:
        """From bytes to bytes where that can be done, and otherwise by way of records."""
        words_read = bytes_read / _BYTES_PER_WORD.get(corpus.format, 5)
        backend = backend_for(self.decoding.backend, words_read, self.decoding.prune)
        for tagger in filter(None, (self.tagger, self.pos_tagger)):
            model_of(tagger).forget_inexact_cache()
        answer = None
        if self._converts_on_device(corpus.format, output_format):
            data = send_bytes(block.data, self._device) if on_device is None else on_device
            answer = self._on_device.answer(block, data, corpus.format, partial(self._decode, backend))
        elif self._device.type == "cpu" and backend != "torch" and self._needs_only_words and fused_available():
            answer = self._fused.answer(block, corpus.format, output_format)
        if answer is not None:
            return answer
        if len(block.data) > _MAX_RECORDS_BYTES and (halves := corpus.cuts.halves(block, is_broken=False)):
            first, second = (self._answer(corpus, half, bytes_read, output_format) for half in halves)
            return first.then(second)
        return self._answer_records(corpus, block, output_format, backend)

    def _answer_records(self, corpus: CorpusFile, block: Block, output_format: str, backend: Backend) -> Answer:
        prune, beam, _, confidence = self.decoding
        records = list(corpus.records(block))
        if self.pos_tagger is not None:
            for record, tags in zip(records, _answers(self.pos_tagger.tag, records, backend=backend), strict=True):
                record.inputs = [tags]
        decode = self.tagger.tag_with_confidence if confidence else self.tagger.tag
        labels = (
            Labels([tag for tag, _ in found], [posterior for _, posterior in found], self.conllu_column)
            if confidence
            else Labels(found, None, self.conllu_column)
            for found in _answers(decode, records, prune=prune, beam=beam, backend=backend)
        )
        return Answer.of(write_records(records, labels, output_format), sum(len(record.words) for record in records))


def _answers(decode: Callable[..., list[list[Any]]], records: list[Record], **decoding: Any) -> Iterator[list[Any]]:
    """For each record, an answer for each of its words."""
    sentences = [record.sentences() for record in records]
    answers = iter(decode(chain.from_iterable(sentences), **decoding))
    return (list(chain.from_iterable(islice(answers, len(own)))) for own in sentences)
