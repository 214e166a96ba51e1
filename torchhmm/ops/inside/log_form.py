"""The definition of the inside algorithm with dense rules. It works in log scores, which cannot underflow."""

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Semiring


def sum_over_trees(semiring: Semiring, grammar: DenseGrammar, spans: Tensor | None = None) -> Tensor:
    """[B]: the sum over each row's trees, in the semiring `Log` or `Max`.

    `spans` [B, T, T, N] adds a score for each nonterminal, by the first and the last word that it covers.
    """
    batch, steps, _ = grammar.terminals.shape
    nonterminals = grammar.root.shape[1]
    # By width: the scores of the symbols over each span, [B, T - width + 1, P or N].
    chart = {1: grammar.terminals}
    for width in range(2, steps + 1):
        # The split points fall into up to three groups, by whether each child is a single word.
        groups = [range(1, 2), range(width - 1, width), range(2, width - 1)][: width - 1]
        sums = [_sum_over_splits(semiring, grammar.rules, chart, width, splits) for splits in groups]
        chart[width] = semiring.sum(torch.stack(sums), 0)
        if spans is not None:
            chart[width] = chart[width] + spans.diagonal(width - 1, 1, 2).transpose(1, 2)
    # An empty sum of each input keeps it in the graph, even when no row has a tree.
    inputs = (grammar.terminals, grammar.rules, grammar.root if spans is None else spans)
    terminals_zero, rules_zero, last_zero = (scores.flatten()[:0].sum() for scores in inputs)
    no_tree = terminals_zero + rules_zero + last_zero + LOG_ZERO
    too_short = no_tree.expand(batch, nonterminals)
    by_length = [too_short, too_short, *(chart[width][:, 0] for width in range(2, steps + 1))]
    wholes = torch.stack(by_length)[grammar.lengths, torch.arange(batch, device=grammar.lengths.device)]
    return semiring.lower(semiring.sum(wholes + grammar.root, 1))


def _sum_over_splits(semiring: Semiring, rules: Tensor, chart: dict[int, Tensor], width: int, splits: range) -> Tensor:
    """[B, spans, N]: the sum over the rules, and over some widths of the left child."""
    nonterminals = rules.shape[1]
    phrases = slice(nonterminals)
    words = slice(nonterminals, None)
    count = chart[1].shape[1] - width + 1
    lefts = torch.stack([chart[split][:, :count] for split in splits], 2)
    rights = torch.stack([chart[width - split][:, split:] for split in splits], 2)
    pairs = semiring.sum(lefts[..., None] + rights[..., None, :], 2)
    left_symbols = words if splits[0] == 1 else phrases
    right_symbols = words if splits[0] == width - 1 else phrases
    block = rules[:, None, :, left_symbols, right_symbols]
    return semiring.sum((block + pairs[:, :, None]).flatten(3), 3)
