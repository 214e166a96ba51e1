"""The best score of each nonterminal over each span, by max-plus contractions that keep no back pointers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.numerics import LOG_ZERO

# The most sums that a contraction holds at once: few enough for a CPU's cache, and enough to keep a GPU busy.
_CPU_TERMS = 1 << 18
_DEVICE_TERMS = 1 << 24


class BestChart(NamedTuple):
    """The best scores over all spans, and the rules with each word already put in as a child."""

    cells: Tensor
    """[B, T, T, N + 1], by first word and last word; -inf where there is no such span.

    The last symbol stands for a word with any preterminal. It scores 0, since the tables below hold the word's score.
    """
    word_first: Tensor
    """[B, T, N, N]: by parent and right child, the best rule and preterminal with this word as the left child."""
    word_last: Tensor
    """[B, T, N, N + P]: likewise by parent and left child, where the right child is this word."""


def best_chart(grammar: DenseGrammar) -> BestChart:
    """For detached scores, and T of at least 2."""
    terminals, rules = grammar.terminals, grammar.rules
    batch, steps, _ = terminals.shape
    nonterminals = rules.shape[1]
    word_first = _put_in_words(terminals, rules[:, :, nonterminals:, :nonterminals].movedim(2, 1))
    word_last = _put_in_words(terminals, rules[..., nonterminals:].movedim(3, 1))
    both_phrases = rules[:, None, :, :nonterminals, :nonterminals].flatten(3)
    cells = terminals.new_full((batch, steps, steps, nonterminals + 1), LOG_ZERO)
    cells[..., nonterminals].diagonal(0, 1, 2).fill_(0.0)
    phrases = cells[..., :nonterminals]
    best = _max_plus(word_last[:, 1:, :, nonterminals:], terminals[:, :-1, None], 3)
    phrases.diagonal(1, 1, 2).mT.copy_(best)
    for width in range(3, steps + 1):
        narrower = best[:, :, None]
        at_first_split = _max_plus(word_first[:, : steps - width + 1], narrower[:, 1:], 3)
        at_last_split = _max_plus(word_last[:, width - 1 :, :, :nonterminals], narrower[:, :-1], 3)
        best = torch.maximum(at_first_split, at_last_split)
        if width > 3:
            pairs = _best_pairs(phrases, width).flatten(2)
            best = torch.maximum(best, _max_plus(both_phrases, pairs[:, :, None], 3))
        phrases.diagonal(width - 1, 1, 2).mT.copy_(best)
    return BestChart(cells=cells, word_first=word_first, word_last=word_last)


def _put_in_words(terminals: Tensor, rules: Tensor) -> Tensor:
    """[B, T, N, X], from `rules` [1 or B, P, N, X] by preterminal child, parent and other child."""
    return _max_plus(terminals[..., None, None], rules.contiguous()[:, None], 2)


def _best_pairs(phrases: Tensor, width: int) -> Tensor:
    """[B, spans, N, N]: for each left and right nonterminal, the best over the split points that leave two phrases."""
    batch, steps, _, nonterminals = phrases.shape
    row_stride, first_stride, last_stride, _ = phrases.stride()
    span_stride = first_stride + last_stride
    shape = (batch, steps - width + 1, width - 3, nonterminals)
    # Views: from one split point to the next, the left part ends a word later and the right part starts a word later.
    lefts = phrases[:, 0, 1].as_strided(shape, (row_stride, span_stride, last_stride, 1))
    rights = phrases[:, 2, width - 1].as_strided(shape, (row_stride, span_stride, first_stride, 1))
    return _max_plus(lefts[..., None], rights[..., None, :], 2)


def _max_plus(left: Tensor, right: Tensor, dim: int) -> Tensor:
    """`(left + right).amax(dim)`, without holding all the sums at once."""
    left, right = torch.broadcast_tensors(left, right)
    best = left.new_empty((*left.shape[:dim], 1, *left.shape[dim + 1 :]))
    _fill_in_pieces(best, left, right, dim)
    return best.squeeze(dim)


def _fill_in_pieces(best: Tensor, left: Tensor, right: Tensor, dim: int) -> None:
    """Cuts along the outermost axis that is kept, and along the next if one slice is still too large."""
    budget = _CPU_TERMS if best.is_cpu else _DEVICE_TERMS
    if left.numel() <= budget or best.numel() == 1:
        torch.amax(left + right, dim, keepdim=True, out=best)
        return
    axis = next(axis for axis, size in enumerate(best.shape) if size > 1)
    slices = max(budget * best.shape[axis] // left.numel(), 1)
    pieces = (tensor.split(slices, axis) for tensor in (best, left, right))
    for best_piece, left_piece, right_piece in zip(*pieces, strict=True):
        _fill_in_pieces(best_piece, left_piece, right_piece, dim)
