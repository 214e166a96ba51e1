"""The transformer tagger's network: an encoder over pieces, and a linear layer over each word's mean state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, embedding_bag, pad

from torchhmm.learning.batching import group_by_length
from torchhmm.ops.transfer import send
from torchhmm.tagging.transformer.pieces import CASES, NO_PIECE, Splitter, SplitWords
from torchhmm.tagging.transformer.windows import cut_into_windows

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# Attention's cost grows with the square of the window, and a tag seldom depends on words further off.
_MAX_WINDOW = 512
# RoBERTa and its kin count positions from 2.
_RESERVED_POSITIONS = 2
# On a CPU, small groups of windows waste least on padding.
_CPU_PIECES_AT_ONCE = 512
_DEVICE_PIECES_AT_ONCE = 1 << 15


class Network(nn.Module):
    """Model files name the weights after these attributes.

    Args:
        encoder: becomes part of the network.
        splitter: the encoder's.
        input_sizes: how many values each further input has. Row 0 of its table is for any other value.
        tag_count: K.
        dropout: for the words' states. The encoder's config sets its own.
    """

    def __init__(
        self, encoder: "PreTrainedModel", splitter: Splitter, input_sizes: list[int], tag_count: int, dropout: float
    ) -> None:
        super().__init__()
        self.encoder = encoder
        width = encoder.get_input_embeddings().embedding_dim
        self.case_embeddings = _zero_embeddings(len(CASES), width)
        self.input_embeddings = nn.ModuleList(_zero_embeddings(1 + size, width) for size in input_sizes)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(encoder.config.hidden_size, tag_count, dtype=torch.float32)

        self._opening_size = len(splitter.opening)
        self._frame = splitter.opening + splitter.closing
        self._window_size = _window_of(encoder) - len(self._frame)
        if self._window_size < 1:
            raise ValueError("its encoder has too few positions")

    def forward(self, words: SplitWords, input_rows: Sequence[Tensor], lengths: Tensor) -> Tensor:
        """[N, K] float32 scores for the N words of sentences that lie one after another.

        The arguments are on the CPU, where laying out the pieces makes nobody wait.

        Args:
            words: N of them.
            input_rows: for each further input, [N] rows of its table.
            lengths: [B], in words, and none of them 0.
        """
        device = self.output.weight.device
        is_piece = words.pieces != NO_PIECE
        piece_counts = is_piece.sum(1)
        word_ends = piece_counts.cumsum(0)
        sentence_ends = word_ends[lengths.cumsum(0) - 1]
        sentence_lengths = sentence_ends.diff(prepend=sentence_ends.new_zeros(1))

        word_extras = self.case_embeddings(send(words.cases, device))
        for table, rows in zip(self.input_embeddings, input_rows, strict=True):
            word_extras = word_extras + table(send(rows, device))
        piece_extras = embedding(send(torch.repeat_interleave(piece_counts), device), word_extras)
        # One look-up serves the frame too, since each look-up makes a gradient as large as the whole table.
        pieces = torch.cat([words.pieces[is_piece].long(), torch.tensor(self._frame, dtype=torch.int64)])
        embedded = self.encoder.get_input_embeddings()(send(pieces, device))
        embedded = embedded + pad(piece_extras, (0, 0, 0, len(self._frame)))

        states, piece_rows = self._encode(embedded, sentence_lengths)
        word_starts = send(word_ends - piece_counts, device)
        word_states = embedding_bag(send(piece_rows, device), states.float(), word_starts, mode="mean")
        return self.output(self.dropout(word_states)).float()

    def _encode(self, embedded: Tensor, sentence_lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The encoder's states at every place of every window, and the [M] rows of them that the M pieces take.

        `embedded` has a row for each piece, and then for each piece of the frame.
        """
        device = embedded.device
        piece_count = len(embedded) - len(self._frame)
        windows = cut_into_windows(sentence_lengths, self._window_size)
        framed_lengths = windows.lengths + len(self._frame)
        budget = _CPU_PIECES_AT_ONCE if embedded.is_cpu else _DEVICE_PIECES_AT_ONCE

        states: list[Tensor] = []
        first_rows = torch.empty_like(windows.starts)
        for group in group_by_length(framed_lengths, budget):
            rows, mask = self._lay_out(windows.starts[group], windows.lengths[group], piece_count)
            first_rows[group] = sum(map(len, states)) + rows.shape[1] * torch.arange(len(group))
            encoded = self.encoder(
                inputs_embeds=embedding(send(rows, device), embedded), attention_mask=send(mask.long(), device)
            )
            states.append(encoded.last_hidden_state.flatten(0, 1))

        places = self._opening_size + torch.arange(piece_count) - windows.starts[windows.homes]
        return torch.cat(states), first_rows[windows.homes] + places

    def _lay_out(self, starts: Tensor, lengths: Tensor, piece_count: int) -> tuple[Tensor, Tensor]:
        """For some windows, [W, T] rows of the embeddings, each window within its frame; and their [W, T] mask."""
        lengths = lengths[:, None]
        places = torch.arange(int(lengths.max()) + len(self._frame))
        offsets = places - self._opening_size
        is_text = (offsets >= 0) & (offsets < lengths)
        frame_places = torch.where(offsets < 0, places, places - lengths)
        rows = torch.where(is_text, starts[:, None] + offsets, piece_count + frame_places)
        mask = places < lengths + len(self._frame)
        return rows * mask, mask


def _zero_embeddings(rows: int, width: int) -> nn.Embedding:
    """At first these add nothing, so that the encoder starts from the input that it was pretrained on."""
    return nn.Embedding.from_pretrained(torch.zeros(rows, width, dtype=torch.float32), freeze=False)


def _window_of(encoder: "PreTrainedModel") -> int:
    """How many pieces the encoder is given at once, with the frame."""
    positions = getattr(encoder.config, "max_position_embeddings", None)
    # Some encoders have no limit, and XLNet says so by -1.
    if positions is None or positions < 0:
        return _MAX_WINDOW
    return min(positions - _RESERVED_POSITIONS, _MAX_WINDOW)
