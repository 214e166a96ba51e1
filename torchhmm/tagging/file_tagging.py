"""The job behind `torchhmm tag`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from torchhmm.ops.backend import Backend, fused_available
from torchhmm.storage.text import Block, TextFile
from torchhmm.streaming.work import Answer, Work
from torchhmm.tagging.corpus import OWN_OUTPUT_FORMATS, CorpusFile, write_records
from torchhmm.tagging.formats.record import Labels, Record
from torchhmm.tagging.model import Decoding
from torchhmm.tagging.tagger import Tagger, model_of

if TYPE_CHECKING:
    from torchhmm.tagging.fused.blocks import FusedBlocks

# Below this many words, the torch path is done before Numba could even be loaded.
_WORDS_WORTH_FUSING = 20_000
_BYTES_PER_WORD = {"conllu": 50, "penn": 30, "jsonl": 15, "conll": 12}


def backend_for(backend: Backend, words: float, prune: bool | None) -> Backend:
    """A process that lives for one small job does not wait for the fused kernels."""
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
    _files: int = 0

    def open(self, file: TextFile, is_last: bool) -> Work:
        corpus = CorpusFile(file, needs_tags=False, **self.reading)
        is_first = self._files == 0
        self._files += 1
        usual = corpus.format if corpus.format in OWN_OUTPUT_FORMATS else "brackets" if self.tagger.scheme else "slash"
        written = self.output_format = self.output_format or usual
        is_copy = written == corpus.format

        def answer(block: Block, bytes_read: int) -> Answer:
            data, tally = self._answer(corpus, block, bytes_read, written)
            if is_first and is_copy and block.line == 1 and written == "conllu" and file.decoder.has_utf8_mark:
                data = "\ufeff".encode() + data
            return Answer(data + corpus.closing(block) if is_copy and not is_last else data, tally)

        return Work(file, corpus.cuts, answer, passes_as_json=written == "jsonl" and not is_copy)

    @cached_property
    def _fused(self) -> "FusedBlocks":
        from torchhmm.tagging.fused.blocks import FusedBlocks

        return FusedBlocks(lambda batch: next(model_of(self.tagger).decode([batch], self.decoding)), self.conllu_column)

    def _answer(self, corpus: CorpusFile, block: Block, bytes_read: int, output_format: str) -> Answer:
        prune, beam, backend, confidence = self.decoding
        backend = backend_for(backend, bytes_read / _BYTES_PER_WORD.get(corpus.format, 5), prune)
        for tagger in filter(None, (self.tagger, self.pos_tagger)):
            model_of(tagger).forget_inexact_cache()
        is_plain = backend != "torch" and not confidence and not self.tagger.inputs and fused_available()
        if is_plain and (answer := self._fused.answer(block, corpus.format, output_format)):
            return answer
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
