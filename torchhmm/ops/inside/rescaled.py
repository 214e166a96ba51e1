"""The fast form of the inside algorithm, which multiplies matrices of rescaled probabilities."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, float_for_products
from torchhmm.ops.semirings import Log

# Terms below the smallest normal number are lost.
# That is below rounding error in every cell that stays above this floor.
_FLOORS = {torch.float32: 1e-24, torch.float64: 1e-280}


class _Rescaled(NamedTuple):
    """A grammar as probabilities of at most 1, with the logs of the factors that were taken out of them."""

    words: Tensor
    """[B, T, P]"""
    word_scales: Tensor
    """[B, T, 1]"""
    rule_scales: Tensor
    """[1 or B, 1, 1]"""
    both_words: Tensor
    """[1 or B, N, P, P]: the rules whose children are both preterminals."""
    both_phrases: Tensor
    """[1 or B, N, N²]: the rules whose children are both nonterminals."""
    word_first: Tensor
    """[B, T, N, N]: by parent and right child, the rules whose left child is this word, summed over preterminals."""
    word_last: Tensor
    """[B, T, N, N]: likewise by parent and left child, where the right child is this word."""


class RescaledChart(NamedTuple):
    """What the fast form finds."""

    totals: Tensor
    """[B] log totals."""
    is_safe: Tensor
    """[B]: whether each row can be trusted."""
    cells: dict[int, Tensor]
    """By width from 2: the [B, spans, N] rescaled probabilities over each span."""


def _rescale(grammar: DenseGrammar, dtype: torch.dtype) -> _Rescaled:
    terminals = grammar.terminals.to(dtype)
    rules = grammar.rules.to(dtype)
    nonterminals = rules.shape[1]
    sizes = [nonterminals, terminals.shape[2]]
    rule_scales = finite_or_zero(rules.detach().amax((1, 2, 3)))[:, None, None]
    left_is_phrase, left_is_word = (rules - rule_scales[..., None]).exp().split_with_sizes(sizes, 2)
    both_phrases, phrase_then_word = left_is_phrase.split_with_sizes(sizes, 3)
    word_then_phrase, both_words = left_is_word.split_with_sizes(sizes, 3)
    word_scales = finite_or_zero(terminals.detach().amax(2, keepdim=True))
    words = (terminals - word_scales).exp()
    return _Rescaled(
        words=words,
        word_scales=word_scales,
        rule_scales=rule_scales,
        word_first=_contract(words, word_then_phrase.mT.flatten(1, 2)).unflatten(2, (nonterminals, nonterminals)),
        word_last=_contract(words, phrase_then_word.flatten(1, 2)).unflatten(2, (nonterminals, nonterminals)),
        both_words=both_words,
        both_phrases=both_phrases.flatten(2),
    )


def _contract(vectors: Tensor, table: Tensor) -> Tensor:
    """[B, n, Y], from `vectors` [B, n, X] and `table` [1 or B, Y, X]."""
    matrix = table[0] if len(table) == 1 else table
    return vectors @ matrix.mT


def rescaled_chart(grammar: DenseGrammar) -> RescaledChart:
    """For T of at least 2."""
    batch, steps, _ = grammar.terminals.shape
    dtype = float_for_products(grammar.terminals)
    root = grammar.root.to(dtype)
    rescaled = _rescale(grammar, dtype)
    # By width: the [B, spans, N] probabilities over each span, and the [B, spans, 1] logs of their factors.
    cells: dict[int, Tensor] = {}
    scales = {1: rescaled.word_scales}
    least_cells = []
    # The left and the right parts at each split point gain a column with each width. Single words have only scales.
    left_scales = right_scales = rescaled.word_scales[..., :0]
    lefts = rights = rescaled.words.new_zeros(batch, steps - 2, 0, root.shape[1])
    for width in range(2, steps + 1):
        left_scales = torch.cat([left_scales, scales[width - 1]], 2)[:, :-1]
        right_scales = torch.cat([scales[width - 1], right_scales], 2)[:, 1:]
        split_scales = left_scales + right_scales
        reference = split_scales.amax(2, keepdim=True)
        factors = (split_scales - reference).exp_()
        total = _two_words(rescaled) if width == 2 else _word_and_phrase(rescaled, cells[width - 1], factors)
        if width > 3:
            lefts = torch.cat([lefts[:, :-1], cells[width - 2][:, :-2, None]], 2)
            rights = torch.cat([cells[width - 2][:, 2:, None], rights[:, 1:]], 2)
            total = total + _two_phrases(rescaled, lefts, rights, factors)
        least, greatest = total.detach().aminmax(dim=2, keepdim=True)
        greatest = greatest.clamp(min=_FLOORS[total.dtype])
        cells[width] = total / greatest
        scales[width] = reference + greatest.log() + rescaled.rule_scales
        # Indexed by the span's last word, so that spans which reach into the padding can be left out.
        least_cells.append(pad(least[..., 0], (width - 1, 0), value=1.0))
    is_padding = torch.arange(steps, device=grammar.lengths.device) >= grammar.lengths[:, None]
    is_above_floor = torch.stack(least_cells).amin(0) >= _FLOORS[dtype]
    is_safe = (is_above_floor | is_padding).all(1)
    totals = _sum_at_root(cells, scales, root, grammar.lengths).to(grammar.terminals.dtype)
    return RescaledChart(totals=totals, is_safe=is_safe, cells=cells)


def _two_words(rescaled: _Rescaled) -> Tensor:
    """[B, T - 1, N]: the totals of the spans of two words."""
    nonterminals = rescaled.both_words.shape[1]
    with_right_word = _contract(rescaled.words[:, 1:], rescaled.both_words.flatten(1, 2))
    return (with_right_word.unflatten(2, (nonterminals, -1)) * rescaled.words[:, :-1, None]).sum(3)


def _word_and_phrase(rescaled: _Rescaled, phrases: Tensor, factors: Tensor) -> Tensor:
    """[B, spans, N]: the sum over the first and the last split point.

    `phrases` are the cells that are one word narrower, and `factors` [B, spans, split points] weigh the split points.
    """
    _, count, split_points = factors.shape
    right_phrases = phrases[:, 1:] * factors[..., :1]
    at_first_split = (rescaled.word_first[:, :count] * right_phrases[:, :, None]).sum(3)
    left_phrases = phrases[:, :count] * factors[..., -1:]
    at_last_split = (rescaled.word_last[:, split_points:] * left_phrases[:, :, None]).sum(3)
    return at_first_split + at_last_split


def _two_phrases(rescaled: _Rescaled, lefts: Tensor, rights: Tensor, factors: Tensor) -> Tensor:
    """[B, spans, N]: the sum over the other split points, whose parts are [B, spans, split points - 2, N]."""
    pairs = (lefts * factors[..., 1:-1, None]).mT @ rights
    return _contract(pairs.flatten(2), rescaled.both_phrases)


def _sum_at_root(cells: dict[int, Tensor], scales: dict[int, Tensor], root: Tensor, lengths: Tensor) -> Tensor:
    """[B] log totals, from the span that covers each whole row."""
    by_row = ((lengths - 2).clamp(min=0), torch.arange(len(lengths), device=lengths.device))
    wholes = torch.stack([cells[width][:, 0] for width in cells])[by_row]
    whole_scales = torch.stack([scales[width][:, 0] for width in cells])[by_row]
    is_short = lengths[:, None] < 2
    scores = wholes.masked_fill(is_short, 1.0).log() + whole_scales + root
    return Log().sum(scores.masked_fill(is_short, LOG_ZERO), 1)
