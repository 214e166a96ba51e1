"""Finds each row's best tree, by working out again how each of its phrases got its score.

A tie goes to the earliest split point, then to the lowest left and right nonterminal, then to the lowest preterminals.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.inside.max_form import BestChart, best_chart
from torchhmm.ops.numerics import LOG_ZERO


def best_trees(grammar: DenseGrammar) -> tuple[Tensor, Tensor]:
    """[B, T, T] labels by first word and last word, or -1; and [B] scores. The grammar's scores must be detached."""
    batch, steps, _ = grammar.terminals.shape
    if steps < 2 or batch == 0:
        return grammar.lengths.new_full((batch, steps, steps), -1), grammar.terminals.new_full((batch,), LOG_ZERO)
    chart = best_chart(grammar)
    rows = torch.arange(batch, device=grammar.lengths.device)
    last_words = (grammar.lengths - 1).clamp(min=0)
    scores, top_symbols = (chart.cells[rows, 0, last_words, :-1] + grammar.root).max(1)
    last_words = last_words.where(scores > LOG_ZERO, 0)
    tops = torch.stack([torch.zeros_like(rows), last_words, top_symbols], 1)
    phrases, children = _trace(grammar, chart, tops)
    return _labels(grammar, chart, phrases, children), scores


def _trace(grammar: DenseGrammar, chart: BestChart, tops: Tensor) -> tuple[Tensor, Tensor]:
    """Splits one phrase of every row at each step, from the `tops` [B, 3] down.

    A tree over n words has n - 1 phrases. In preorder, a left child comes next after its parent, and a right child as
    many places after it as the left child has words. So no stack is needed.

    Returns:
        [B, T - 1, 3], each phrase's first word, last word and symbol, which are 0 in a place that the tree leaves
        empty; and [B, T - 1, 2], its children's symbols, where N stands for a word.
    """
    batch, steps, _, symbols = chart.cells.shape
    word = symbols - 1
    rows = torch.arange(batch, device=tops.device)
    # The row and the column for a word change with each phrase. Two words have one way to split, so any score will do.
    rules = pad(grammar.rules[:, :, :word, :word], (0, 1, 0, 1)).expand(batch, -1, -1, -1)
    ways = torch.cartesian_prod(*(torch.arange(size, device=tops.device) for size in (steps - 1, symbols, symbols)))
    # Children that are words are all written to a last, spare place.
    spare = steps - 1
    phrases = pad(tops[:, None], (0, 0, 0, spare))
    children = []
    for place in range(steps - 1):
        first, last, parent = phrases[:, place].unbind(1)
        table = rules[rows, parent]
        table[:, word, :word] = chart.word_first[rows, first, parent]
        table[:, :word, word] = chart.word_last[rows, last, parent, :word]
        candidates = chart.cells[rows, first, :-1, :, None] + chart.cells[rows, 1:, last, None, :]
        # A rule of +inf or NaN must not win at a split point that lies outside the phrase.
        candidates.add_(table[:, None]).nan_to_num_(nan=LOG_ZERO, posinf=torch.inf, neginf=LOG_ZERO)
        best_ways = ways[candidates.flatten(1).argmax(1)]
        left_last, left, right = best_ways.unbind(1)
        right_first = left_last + 1
        left_place = torch.where(first < left_last, place + 1, spare)
        right_place = torch.where(right_first < last, right_first - first + place, spare)
        both_children = torch.stack([first, left_last, left, right_first, last, right], 1).view(batch, 2, 3)
        places = torch.stack([left_place, right_place], 1)
        phrases.scatter_(1, places[..., None].expand(-1, -1, 3), both_children)
        children.append(best_ways[:, 1:])
    return phrases[:, :spare], torch.stack(children, 1)


def _labels(grammar: DenseGrammar, chart: BestChart, phrases: Tensor, children: Tensor) -> Tensor:
    """[B, T, T], from what `_trace` gives. The preterminals of all the words are chosen here, at once."""
    batch, steps, _ = grammar.terminals.shape
    word = grammar.root.shape[1]
    rules = grammar.rules.expand(batch, -1, -1, -1)
    rows = torch.arange(batch, device=phrases.device)[:, None]
    first, last, parent = phrases.unbind(2)
    left, right = children.unbind(2)
    left_is_word = left == word
    right_is_word = right == word
    before_word = chart.word_last[rows, last, parent, word:]
    before_phrase = rules[:, :, word:].mT[rows, parent, right]
    left_scores = torch.where(right_is_word[..., None], before_word, before_phrase) + grammar.terminals[rows, first]
    left_tags = left_scores.argmax(2)
    left = torch.where(left_is_word, word + left_tags, left)
    right_tags = (rules[rows, parent, left, word:] + grammar.terminals[rows, last]).argmax(2)
    # What is not in the tree is written to a last, spare cell.
    is_phrase = first < last
    is_in_tree = torch.cat([is_phrase, is_phrase & left_is_word, is_phrase & right_is_word], 1)
    cells = torch.cat([first * steps + last, first * (steps + 1), last * (steps + 1)], 1).where(is_in_tree, steps**2)
    labels = phrases.new_full((batch, steps**2 + 1), -1)
    labels.scatter_(1, cells, torch.cat([parent, left_tags, right_tags], 1))
    return labels[:, :-1].unflatten(1, (steps, steps)).clone(memory_format=torch.contiguous_format)
