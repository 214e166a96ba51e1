"""The BiLSTM's network: embeddings, a convolution over characters (Ma and Hovy 2016), and LSTMs in both directions."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from torchhmm.ops.transfer import send
from torchhmm.tagging.neural.alphabet import FIRST_CHARACTER, PADDING, Alphabet, Spelt
from torchhmm.tagging.options import LstmOptions

_CHARACTER_EMBEDDING_SIZE = 32
_INPUT_EMBEDDING_SIZE = 32
# How many characters the convolution sees at once.
_WINDOW = 5


class Network(nn.Module):
    """Callers embed the words themselves, so that they can cache or hide them, and `forward` scores the result.

    A word's embedding is its row of `word_embeddings`, then its `spelling`, then its rows of `input_embeddings`.
    Model files name the weights after these attributes.
    """

    vectors: Tensor

    def __init__(self, options: LstmOptions, alphabet: Alphabet, tag_count: int, vector_size: int) -> None:
        super().__init__()
        self.dropout_rate = options.dropout
        # The weights are float32 whatever torch's default is.
        embedding = partial(nn.Embedding, dtype=torch.float32)
        linear = partial(nn.Linear, dtype=torch.float32)
        lstm = partial(nn.LSTM, dtype=torch.float32)

        self.word_embeddings = embedding(1 + len(alphabet.lowers), options.word_size)
        nn.init.normal_(self.word_embeddings.weight, std=0.1)
        self.character_embeddings = embedding(FIRST_CHARACTER + len(alphabet.characters), _CHARACTER_EMBEDDING_SIZE)
        self.convolution = linear(_WINDOW * _CHARACTER_EMBEDDING_SIZE, options.character_size)
        self.input_embeddings = nn.ModuleList(
            embedding(1 + len(values), _INPUT_EMBEDDING_SIZE) for values in alphabet.inputs
        )
        # Pretrained vectors are not trained further, so that the words that training never sees keep their meaning.
        self.register_buffer("vectors", torch.zeros(1 + len(alphabet.vector_words), vector_size, dtype=torch.float32))

        word_width = options.word_size + options.character_size + vector_size
        embedded_width = word_width + _INPUT_EMBEDDING_SIZE * len(alphabet.inputs)
        hidden_width = 2 * options.hidden_size
        layer_input_widths = [embedded_width] + [hidden_width] * (options.layers - 1)
        self.rightward = nn.ModuleList(lstm(width, options.hidden_size) for width in layer_input_widths)
        self.leftward = nn.ModuleList(lstm(width, options.hidden_size) for width in layer_input_widths)
        self.output = linear(hidden_width, tag_count)

    def spelling(self, spelt: Spelt) -> Tensor:
        """[n, character_size + vector_size]: what the convolution makes of n words, and their pretrained vectors.

        `spelt` is on the CPU, where picking the real characters makes nobody wait.
        """
        device = self.vectors.device
        is_real = spelt.characters != PADDING
        padded = pad(spelt.characters, (_WINDOW // 2, _WINDOW // 2), value=PADDING)
        # Only the windows centred on a character are computed: most words are far shorter than the longest.
        windows = padded.unfold(1, _WINDOW, 1)[is_real]
        responses = self.convolution(self.character_embeddings(send(windows, device)).flatten(1))

        sizes = is_real.sum(1)
        starts = send(sizes.cumsum(0) - sizes, device)
        strongest = embedding_bag(torch.arange(len(windows), device=device), responses, starts, mode="max")
        return torch.cat([strongest.tanh(), self.vectors.index_select(0, send(spelt.vectors, device))], 1)

    def forward(self, embedded: Tensor, lengths: Tensor) -> Tensor:
        """[B, T, K] scores, from the words' embeddings [B, T, D] and `lengths` [B]."""
        hidden = embedded.transpose(0, 1)
        steps, batch_size = hidden.shape[:2]
        # Reversing each row within its length keeps the padding last. Packed sequences would do the same,
        # but they miss the CPU's fused LSTM and are several times slower.
        device = hidden.device
        mirrored_steps = (send(lengths, device) - 1 - torch.arange(steps, device=device)[:, None]) % steps
        mirrored_cells = (mirrored_steps * batch_size + torch.arange(batch_size, device=device)).flatten()

        def reverse(sequence: Tensor) -> Tensor:
            return sequence.flatten(0, 1).index_select(0, mirrored_cells).unflatten(0, (steps, batch_size))

        for rightward, leftward in zip(self.rightward, self.leftward, strict=True):
            hidden = self._drop(hidden)
            from_left, _ = rightward(hidden)
            from_right, _ = leftward(reverse(hidden))
            hidden = torch.cat([from_left, reverse(from_right)], 2)
        return self.output(self._drop(hidden)).transpose(0, 1)

    def _drop(self, hidden: Tensor) -> Tensor:
        """Dropout of [T, B, D]. `nn.Dropout` draws its numbers several times slower on the CPU."""
        if not self.training:
            return hidden
        return hidden * torch.rand_like(hidden).ge_(self.dropout_rate).div_(1 - self.dropout_rate)
