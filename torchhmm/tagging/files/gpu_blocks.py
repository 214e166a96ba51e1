"""Tags a block from bytes to bytes on the model's device, in the commonest pairs of formats."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import fused_available
from torchhmm.ops.transfer import fetch_bytes, send
from torchhmm.storage.text import Block
from torchhmm.streaming.work import Answer
from torchhmm.tagging.model import Batch, Decoded
from torchhmm.text.formats.conllu import COLUMNS
from torchhmm.text.formats.record import MAX_SENTENCE_WORDS
from torchhmm.text.gpu import conllu, pretokenized
from torchhmm.text.gpu.text import Spans, is_plain_utf8

if TYPE_CHECKING:
    from torchhmm.text.fused_reader import TextReader


class DeviceBlocks:
    """The twin of `FusedBlocks` for any device but the CPU."""

    def __init__(self, conllu_column: str) -> None:
        self._column = COLUMNS.get(conllu_column)

    def converts(self, format: str, output_format: str) -> bool:
        """Whether `answer` can turn that format into the other. Raw text needs the CPU's kernel to tokenize it."""
        if output_format == "slash":
            return format == "pretokenized" or (format == "text" and fused_available())
        return output_format == format == "conllu" and self._column is not None

    def answer(self, block: Block, data: Tensor, format: str, decode: Callable[[Batch], Decoded]) -> Answer | None:
        """`data` is the block's bytes, on the device.

        None leaves the block to the readers of records, which can read anything, and find the line of any mistake.
        """
        if len(data) == 0 or not is_plain_utf8(data):
            return None
        cells = None
        if format == "text":
            words, lengths = self._tokenize(block, data)
        elif format == "pretokenized":
            words, lengths = pretokenized.read(data)
        else:
            treebank = None if self._column is None else conllu.read(data, self._column)
            if treebank is None:
                return None
            words = treebank.words
            lengths = treebank.lengths
            cells = treebank.cells

        host_lengths = lengths.cpu().numpy()
        if not 0 < host_lengths.max(initial=0) <= MAX_SENTENCE_WORDS:
            return None
        decoded = decode(Batch(columns=[], lengths=host_lengths, packed=words))
        names = decoded.names.tolist()
        numbers = send(decoded.numbers, data.device)
        if cells is None:
            written = pretokenized.write(words, lengths, names, numbers)
        else:
            written = conllu.rewrite(cells, names, numbers)
        return Answer.of(fetch_bytes(written), len(numbers))

    @cached_property
    def _text_reader(self) -> "TextReader":
        from torchhmm.text.fused_reader import TextReader

        return TextReader()

    def _tokenize(self, block: Block, data: Tensor) -> tuple[Spans, Tensor]:
        """The words and the sentences' lengths. The host tokenizes, and sends only where the words lie."""
        words = self._text_reader.read(np.frombuffer(block.data, np.uint8))
        starts, ends = send(torch.from_numpy(words.spans), data.device).long().unbind(1)
        lengths = send(torch.from_numpy(words.lengths), data.device)
        return Spans(data=data, starts=starts, ends=ends), lengths
