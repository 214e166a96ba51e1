"""Tags a block from bytes to bytes, with the CPU's kernels, in the commonest pairs of formats."""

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
    """Makes no Python object for a word. An answer of None leaves the block to the readers of records, which can read
    anything, and find the line of any mistake."""

    def __init__(self, decode: Callable[[Batch], Decoded], conllu_column: str) -> None:
        self._decode = decode
        self._column = COLUMNS.get(conllu_column)
        self._text_reader = TextReader()
        self._spellings: dict[Callable[[str], str], tuple[np.ndarray, Tags]] = {}

    def answer(self, block: Block, format: str, output_format: str) -> Answer | None:
        block.check()
        data = np.frombuffer(block.data, np.uint8)
        if output_format == "slash" and format == "text":
            return self._answer_with_slashes(data, self._text_reader.read(data))
        if output_format == "slash" and format == "pretokenized":
            spans, lengths = pretokenized.read(data)
            return self._answer_with_slashes(data, Words(spans=spans, lengths=lengths))
        if output_format == format == "conllu" and self._column is not None:
            return self._answer_conllu(data, self._column)
        return None

    def _answer_with_slashes(self, data: np.ndarray, words: Words) -> Answer | None:
        decoded = self._tag(data, words)
        if decoded is None:
            return None
        numbers = decoded.numbers.int().numpy()
        tags = self._spelt(decoded.names, _without_breaks)
        written = pretokenized.write(data, words.spans, words.lengths, numbers, tags.data, tags.offsets)
        return Answer.of(written.tobytes(), len(numbers))

    def _answer_conllu(self, data: np.ndarray, column: int) -> Answer | None:
        is_strict, spans, lengths, cells = conllu.read(data, column)
        if not is_strict:
            return None
        decoded = self._tag(data, Words(spans=spans, lengths=lengths))
        if decoded is None:
            return None
        numbers = decoded.numbers.int().numpy()
        tags = self._spelt(decoded.names, on_one_line)
        written = conllu.rewrite(data, cells, numbers, tags.data, tags.offsets)
        return Answer.of(written.tobytes(), len(numbers))

    def _spelt(self, names: np.ndarray, spell: Callable[[str], str]) -> Tags:
        """An HMM names thousands of states, and gives the same names for every block, so they are spelt once."""
        if spell not in self._spellings or self._spellings[spell][0] is not names:
            self._spellings[spell] = names, Tags.of(list(map(spell, names)))
        return self._spellings[spell][1]

    def _tag(self, data: np.ndarray, words: Words) -> Decoded | None:
        """None if there are no words, or if a sentence is too long."""
        if not 0 < words.lengths.max(initial=0) <= MAX_SENTENCE_WORDS:
            return None
        return self._decode(Batch(columns=[], lengths=words.lengths, packed=pack(data, words.spans)))


def _without_breaks(tag: str) -> str:
    return tag.translate(NO_BREAKS)
