"""Embeddings, a convolution over characters (Ma and Hovy 2016), and LSTMs in both directions."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from torchhmm.ops.transfer import send
from torchhmm.tagging.neural.alphabet import FIRST_CHARACTER, PADDING, Alphabet, Spelt
from torchhmm.tagging.options import LstmOptions

_CHARACTER_EMBEDDING, _WINDOW, _INPUT_EMBEDDING = 32, 5, 32


class Network(nn.Module):
    vectors: Tensor

    def __init__(self, options: LstmOptions, alphabet: Alphabet, tags: int, vector_size: int) -> None:
        super().__init__()
        self.dropout_rate = options.dropout
        embedding, linear = partial(nn.Embedding, dtype=torch.float32), partial(nn.Linear, dtype=torch.float32)
        lstm = partial(nn.LSTM, dtype=torch.float32)
        self.word_embeddings = embedding(1 + len(alphabet.lowers), options.word_size)
        nn.init.normal_(self.word_embeddings.weight, std=0.1)
        self.character_embeddings = embedding(FIRST_CHARACTER + len(alphabet.characters), _CHARACTER_EMBEDDING)
        self.convolution = linear(_WINDOW * _CHARACTER_EMBEDDING, options.character_size)
        self.input_embeddings = nn.ModuleList(
            embedding(1 + len(values), _INPUT_EMBEDDING) for values in alphabet.inputs
        )
        # Left as they come, so that the words that training never sees keep their meaning.
        self.register_buffer("vectors", torch.zeros(1 + len(alphabet.vector_words), vector_size, dtype=torch.float32))
        self.word_width = options.word_size + options.character_size + vector_size
        widths = [
            self.word_width + _INPUT_EMBEDDING * len(alphabet.inputs),
            *[2 * options.hidden_size] * options.layers,
        ]
        self.rightward = nn.ModuleList(lstm(width, options.hidden_size) for width in widths[:-1])
        self.leftward = nn.ModuleList(lstm(width, options.hidden_size) for width in widths[:-1])
        self.output = linear(widths[-1], tags)

    def spelling(self, spelt: Spelt) -> Tensor:
        """[n, character_size + vector_size]: all but the learnt embeddings of n words.

        `spelt` is on the CPU, where picking the real characters makes nobody wait.
        """
        device = self.vectors.device
        is_real = spelt.characters != PADDING
        # Only the windows centred on a character are computed: most words are far shorter than the longest.
        windows = pad(spelt.characters, (_WINDOW // 2, _WINDOW // 2), value=PADDING).unfold(1, _WINDOW, 1)[is_real]
        responses = self.convolution(self.character_embeddings(send(windows, device)).flatten(1))
        sizes = is_real.sum(1)
        firsts = send(sizes.cumsum(0) - sizes, device)
        strongest = embedding_bag(torch.arange(len(windows), device=device), responses, firsts, mode="max")
        return torch.cat([strongest.tanh(), self.vectors.index_select(0, send(spelt.vectors, device))], 1)

    def forward(self, embedded: Tensor, lengths: Tensor) -> Tensor:
        """[B, T, K] scores from `embedded` [B, T, D] words, then inputs, and `lengths` [B]."""
        hidden = embedded.transpose(0, 1)
        steps, batch = hidden.shape[:2]
        # Reversing each row within its length keeps the padding last. Packed sequences would do the same,
        # but they miss the CPU's fused LSTM and are several times slower.
        device = hidden.device
        mirrored = (send(lengths, device) - 1 - torch.arange(steps, device=device)[:, None]) % steps
        mirrored = (mirrored * batch + torch.arange(batch, device=device)).flatten()

        def reverse(sequence: Tensor) -> Tensor:
            return sequence.flatten(0, 1).index_select(0, mirrored).unflatten(0, (steps, batch))

        for rightward, leftward in zip(self.rightward, self.leftward, strict=True):
            hidden = self._drop(hidden)
            hidden = torch.cat([rightward(hidden)[0], reverse(leftward(reverse(hidden))[0])], 2)
        return self.output(self._drop(hidden)).transpose(0, 1)

    def _drop(self, hidden: Tensor) -> Tensor:
        """Dropout of [T, B, D]. `nn.Dropout` draws its numbers several times slower on the CPU."""
        if not self.training:
            return hidden
        return hidden * torch.rand_like(hidden).ge_(self.dropout_rate).div_(1 - self.dropout_rate)
