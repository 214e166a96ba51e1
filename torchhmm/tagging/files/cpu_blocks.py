"""Tags a block from bytes to bytes, in the commonest pairs of formats."""

from collections.abc import Callable

import numpy as np

from torchhmm.storage.text import Block
from torchhmm.streaming.work import Answer
from torchhmm.tagging.model import Batch, Decoded
from torchhmm.text.cpu import conllu, pretokenized
from torchhmm.text.cpu.pretokenized import Tags, Words
from torchhmm.text.cpu.word_table import pack
from torchhmm.text.formats.conllu import COLUMNS
from torchhmm.text.formats.record import MAX_SENTENCE_WORDS, on_one_line
from torchhmm.text.formats.slash import NO_BREAKS
from torchhmm.text.fused_reader import TextReader


class FusedBlocks:
    def __init__(self, decode: Callable[[Batch], Decoded], conllu_column: str) -> None:
        self._decode, self._column, self._text = decode, COLUMNS.get(conllu_column), TextReader()

    def answer(self, block: Block, format: str, output_format: str) -> Answer | None:
        """None leaves the block to the readers of records, which also find the line of any mistake."""
        block.check()
        data, cells = np.frombuffer(block.data, np.uint8), None
        if output_format == "slash" and format in ("text", "pretokenized"):
            words = self._text.read(data) if format == "text" else Words(*pretokenized.read(data))
        elif output_format == format == "conllu" and self._column is not None:
            is_strict, spans, lengths, cells = conllu.read(data, self._column)
            words = Words(spans, lengths)
            if not is_strict:
                return None
        else:
            return None
        if not 0 < words.lengths.max(initial=0) <= MAX_SENTENCE_WORDS:
            return None
        names, tag_numbers, _ = self._decode(Batch([], words.lengths, pack(data, words.spans)))
        numbers = tag_numbers.int().numpy()
        if cells is None:
            written = pretokenized.write(data, *words, numbers, *Tags.of([name.translate(NO_BREAKS) for name in names]))
        else:
            written = conllu.rewrite(data, cells, numbers, *Tags.of(list(map(on_one_line, names))))
        return Answer.of(written.tobytes(), len(numbers))
