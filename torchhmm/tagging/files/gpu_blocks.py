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
    def __init__(self, conllu_column: str) -> None:
        self._column = COLUMNS.get(conllu_column)

    def converts(self, format: str, output_format: str) -> bool:
        if output_format == "slash":
            return format == "pretokenized" or (format == "text" and fused_available())
        return output_format == format == "conllu" and self._column is not None

    def answer(self, block: Block, data: Tensor, format: str, decode: Callable[[Batch], Decoded]) -> Answer | None:
        """`data` is the block's bytes. None leaves it to the readers of records, which find the line of any mistake."""
        if len(data) == 0 or not is_plain_utf8(data):
            return None
        cells = None
        if format == "text":
            words, lengths = self._tokenize(block, data)
        elif format == "pretokenized":
            words, lengths = pretokenized.read(data)
        elif self._column is not None and (treebank := conllu.read(data, self._column)):
            words, lengths, cells = treebank
        else:
            return None
        host_lengths = lengths.cpu().numpy()
        if not 0 < host_lengths.max(initial=0) <= MAX_SENTENCE_WORDS:
            return None
        decoded = decode(Batch([], host_lengths, words))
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
        """On the host, which sends only where the words lie."""
        spans, lengths = self._text_reader.read(np.frombuffer(block.data, np.uint8))
        starts, ends = send(torch.from_numpy(spans), data.device).long().unbind(1)
        return Spans(data, starts, ends), send(torch.from_numpy(lengths), data.device)
