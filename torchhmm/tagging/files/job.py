"""The job behind `torchhmm tag`."""

import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice
from typing import TYPE_CHECKING, TypedDict

from torch import Tensor

from torchhmm.ops.backend import Backend, fused_available
from torchhmm.ops.transfer import send_bytes, send_bytes_ahead
from torchhmm.storage.text import Block, TextFile
from torchhmm.streaming.work import Answer, Work
from torchhmm.tagging.files.gpu_blocks import DeviceBlocks
from torchhmm.tagging.files.labelling import Requests, label_records
from torchhmm.tagging.model import Batch, Decoded, Decoding
from torchhmm.tagging.tagger import Tagger, model_of
from torchhmm.text.corpus import OWN_OUTPUT_FORMATS, TAGGED_FORMATS, CorpusFile, partly_tagged_format, write_records
from torchhmm.text.formats.record import Record
from torchhmm.text.tokenizing.tokenizer import warn_if_unspaced

if TYPE_CHECKING:
    from torchhmm.tagging.files.cpu_blocks import FusedBlocks

# Below this many words, the torch path is done before Numba could even be loaded.
_WORDS_WORTH_FUSING = 20_000
# About how many bytes a file has for each word, by its format.
_BYTES_PER_WORD = {"conllu": 50, "penn": 30, "jsonl": 15, "conll": 12}
_BYTES_PER_WORD_OF_TEXT = 5
# A GPU needs millions of words in a block. As Python objects those would fill the host, so records come in parts.
_DEVICE_BLOCK_BYTES = 1 << 25
_MAX_RECORDS_BYTES = 1 << 22


class ReadingOptions(TypedDict, total=False):
    """The options of `CorpusFile` that a job may set."""

    format: str | None
    word_column: int | None
    input_columns: Sequence[str]


def backend_for(backend: Backend, words: float, prune: bool | None) -> Backend:
    """The backend for a job of that many words. A process that lives for one small job does not wait for the kernels.

    A search without pruning is so much more work that the kernels are worth loading for any job.
    """
    is_small = words < _WORDS_WORTH_FUSING and prune is not False
    return "torch" if backend == "auto" and is_small else backend


@dataclass
class TaggingJob:
    """A `Job` that tags each block of each file, and writes it in the output format."""

    tagger: Tagger
    decoding: Decoding
    conllu_column: str = "upos"
    """The column of CoNLL-U that gets the tags."""
    output_format: str | None = None
    """By default the first file decides."""
    pos_tagger: Tagger | None = None
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    requests: Requests = field(default_factory=Requests)
    block_bytes: int = 1 << 20
    """On the CPU."""
    _files_opened: int = 0

    def __post_init__(self) -> None:
        self._device = model_of(self.tagger).device
        self._device_blocks = DeviceBlocks(self.conllu_column)
        if self._device.type != "cpu":
            self.block_bytes = _DEVICE_BLOCK_BYTES

    def open(self, file: TextFile, is_last: bool) -> Work:
        corpus = self._corpus(file)
        if corpus.format == "text":
            warn_if_unspaced("".join(file.sample()), file.name)
        is_first = self._files_opened == 0
        self._files_opened += 1
        if not self.output_format:
            self.output_format = self._usual_output_format(corpus.format)
        output_format = self.output_format
        keeps_format = output_format == corpus.format
        keeps_utf8_mark = is_first and keeps_format and output_format == "conllu"

        def answer(block: Block, bytes_read: int, device_bytes: Tensor | None = None) -> Answer:
            tagged = self._answer(corpus, block, bytes_read, output_format, device_bytes)
            data = tagged.data
            if keeps_utf8_mark and block.line == 1 and file.decoder.has_utf8_mark:
                data = codecs.BOM_UTF8 + data
            if keeps_format and not is_last:
                data = b"".join([data, corpus.closing(block)])
            return Answer(data=data, tally=tagged.tally)

        def preload(sent_block: Block) -> Callable[[Block, int], Answer]:
            sent_bytes = send_bytes_ahead(sent_block.data, self._device)
            # A block that holds a bad record comes back in parts, which were not sent ahead.
            return lambda block, bytes_read: answer(block, bytes_read, sent_bytes if block is sent_block else None)

        return Work(
            file=file,
            cuts=corpus.cuts,
            answer=answer,
            passes_as_json=output_format == "jsonl" and not keeps_format,
            preload=preload if self._converts_on_device(corpus.format, output_format) else None,
        )

    def _corpus(self, file: TextFile) -> CorpusFile:
        if not self.requests.keeps_tags:
            return CorpusFile(file, needs_tags=False, **self.reading)
        format = self.reading.get("format")
        reading = self.reading | {"format": format if format in TAGGED_FORMATS else partly_tagged_format(file)}
        trained_column = self.tagger.info()["training"]["column"]
        usual_column = self.conllu_column if reading["format"] == "conllu" else trained_column
        return CorpusFile(file, needs_tags=True, allows_untagged=True, usual_column=usual_column, **reading)

    def _usual_output_format(self, input_format: str) -> str:
        if input_format in OWN_OUTPUT_FORMATS:
            return input_format
        if input_format == "json":
            return "jsonl"
        return "brackets" if self.tagger.scheme else "slash"

    @property
    def _needs_only_words(self) -> bool:
        # A CRF's gazetteers and feature function need the words as strings.
        reads_packed = getattr(model_of(self.tagger), "reads_packed", True)
        requests = self.requests
        has_requests = requests.lexicon or requests.keeps_tags or requests.kbest or requests.probabilities
        return reads_packed and not (has_requests or self.decoding.confidence or self.tagger.inputs)

    def _converts_on_device(self, format: str, output_format: str) -> bool:
        if self._device.type == "cpu" or not self._needs_only_words:
            return False
        return self._device_blocks.converts(format, output_format)

    def _uses_cpu_kernels(self, backend: Backend) -> bool:
        return self._device.type == "cpu" and backend != "torch" and self._needs_only_words and fused_available()

    def _decode(self, backend: Backend, batch: Batch) -> Decoded:
        return next(model_of(self.tagger).decode([batch], self.decoding._replace(backend=backend)))

    @cached_property
    def _fused_blocks(self) -> "FusedBlocks":
        from torchhmm.tagging.files.cpu_blocks import FusedBlocks

        return FusedBlocks(partial(self._decode, self.decoding.backend), self.conllu_column)

    def _answer(
        self, corpus: CorpusFile, block: Block, bytes_read: int, output_format: str, device_bytes: Tensor | None = None
    ) -> Answer:
        """From bytes to bytes where that can be done, and otherwise by way of records.

        `device_bytes` is the block, if it was sent to the device ahead.
        """
        words_read = bytes_read / _BYTES_PER_WORD.get(corpus.format, _BYTES_PER_WORD_OF_TEXT)
        backend = backend_for(self.decoding.backend, words_read, self.decoding.prune)
        # An answer may not depend on the blocks that this process happens to have seen.
        model_of(self.tagger).forget_inexact_cache()
        if self.pos_tagger is not None:
            model_of(self.pos_tagger).forget_inexact_cache()

        answer = None
        if self._converts_on_device(corpus.format, output_format):
            if device_bytes is None:
                device_bytes = send_bytes(block.data, self._device)
            answer = self._device_blocks.answer(block, device_bytes, corpus.format, partial(self._decode, backend))
        elif self._uses_cpu_kernels(backend):
            answer = self._fused_blocks.answer(block, corpus.format, output_format)
        if answer is not None:
            return answer

        if len(block.data) > _MAX_RECORDS_BYTES:
            halves = corpus.cuts.halves(block, is_broken=False)
            if halves:
                first, second = (self._answer(corpus, half, bytes_read, output_format) for half in halves)
                return first.then(second)
        return self._answer_records(corpus, block, output_format, backend)

    def _answer_records(self, corpus: CorpusFile, block: Block, output_format: str, backend: Backend) -> Answer:
        records = list(corpus.records(block))
        if self.pos_tagger is not None:
            _add_pos_tags(records, self.pos_tagger, backend)
        decoding = self.decoding._replace(backend=backend)
        labels = label_records(model_of(self.tagger), records, block.name, decoding, self.requests, self.conllu_column)
        written = write_records(records, labels, output_format)
        return Answer.of(written, sum(len(record.words) for record in records))


def _add_pos_tags(records: list[Record], pos_tagger: Tagger, backend: Backend) -> None:
    sentences = [sentence for record in records for sentence in record.sentences()]
    tags = chain.from_iterable(pos_tagger.tag(sentences, backend=backend))
    for record in records:
        record.inputs = [list(islice(tags, len(record.words)))]
