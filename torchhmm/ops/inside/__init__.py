"""The inside algorithm with dense rules, as neural PCFGs use it (Kim, Dyer and Rush 2019).

`log_form` is the definition. `inside` first tries the much faster form in `rescaled`. Neither has a kernel.
N counts the nonterminals, which cover phrases, and P the preterminals, which cover a word.
"""

from contextlib import nullcontext

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar, make_grammar
from torchhmm.ops.inside.log_form import sum_over_trees
from torchhmm.ops.inside.rescaled import rescaled_totals
from torchhmm.ops.semirings import Log

__all__ = ["DenseGrammar", "inside", "make_grammar", "sum_over_trees"]


def inside(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The log of the summed scores of all binary trees over each sentence, as a neural PCFG needs it.

    A tree has one of P preterminals over each word, and one of N nonterminals over each phrase. Its score is the sum
    of its log scores, which need not be normalised. A sentence of T words costs O(T³ N² + T² N³ + T N (N + P)²).
    A row in which a score underflows is redone in a slower log form; that check reads one value on the host.
    See Kim, Dyer and Rush (2019).

    Args:
        terminals: [B, T, P], each preterminal's log score for each word.
        rules: [N, N + P, N + P] or [B, N, N + P, N + P] log scores, by parent, left child and right child.
            Among the children, the nonterminals come first.
        root: [N] or [B, N], the log score of each nonterminal at the top of the tree.
        lengths: [B] integers, the number of words in each row; by default T.

    Returns:
        [B] log totals, differentiable to any order; float32 unless an input is float64. The root is a nonterminal,
        so a row of fewer than two words has no tree: it scores -inf, with zero gradient.

    Raises:
        TypeError: if the scores are not floating-point tensors.
        ValueError: if the shapes disagree, or a length is not between 0 and T.

    Example:
        With one symbol of each kind and all scores 0, the total counts the trees: 5 over four words, 2 over three.

        >>> import torch, torchhmm
        >>> terminals = torch.zeros(2, 4, 1)
        >>> totals = torchhmm.inside(terminals, torch.zeros(1, 2, 2), torch.zeros(1), torch.tensor([4, 3]))
        >>> totals.exp().round().tolist()
        [5.0, 2.0]
    """
    grammar = make_grammar(terminals, rules, root, lengths)
    with nullcontext() if terminals.is_meta else torch.autocast(terminals.device.type, enabled=False):
        if terminals.shape[1] < 2 or len(terminals) == 0:
            return sum_over_trees(Log(), grammar)
        totals, is_safe = rescaled_totals(grammar)
        if is_safe.is_meta or is_safe.all():
            return totals
        return _totals_in_both_forms(grammar, is_safe)


def _totals_in_both_forms(grammar: DenseGrammar, is_safe: Tensor) -> Tensor:
    """The safe rows run again by themselves, so that no infinity from one form can reach a gradient of the other."""
    safe_rows = is_safe.nonzero().squeeze(1)
    unsafe_rows = (~is_safe).nonzero().squeeze(1)
    unsafe_totals = sum_over_trees(Log(), grammar.select(unsafe_rows))
    totals = grammar.terminals.new_zeros(len(is_safe)).index_copy(0, unsafe_rows, unsafe_totals)
    if len(safe_rows) == 0:
        return totals
    safe_totals, _ = rescaled_totals(grammar.select(safe_rows))
    return totals.index_copy(0, safe_rows, safe_totals)
