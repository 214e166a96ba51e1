"""The inside algorithm with dense rules, as neural PCFGs use it (Kim, Dyer and Rush 2019).

`log_form` is the definition. `totals` and `marginals` first try the much faster form in `rescaled`.
`trace` reads the best tree from the chart of `max_form`. None has a kernel.
N counts the nonterminals, which cover phrases, and P the preterminals, which cover a word.
"""

import torch
from torch import Tensor

from torchhmm.ops.inside import operators
from torchhmm.ops.inside.grammar import DenseGrammar, make_grammar
from torchhmm.ops.inside.log_form import sum_over_trees
from torchhmm.ops.inside.marginals import span_marginals
from torchhmm.ops.inside.totals import log_totals
from torchhmm.ops.inside.trace import best_trees
from torchhmm.ops.tracing import explaining_transforms, is_transformed

__all__ = ["DenseGrammar", "best_trees_of", "inside", "make_grammar", "marginals_of", "sum_over_trees", "totals_of"]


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
    return totals_of(make_grammar(terminals, rules, root, lengths))


def totals_of(grammar: DenseGrammar) -> Tensor:
    """`inside`, for arguments that are already checked."""
    if torch.compiler.is_compiling() and not is_transformed():
        return operators.inside(grammar.terminals, grammar.rules, grammar.root, grammar.lengths)
    with explaining_transforms("inside"):
        return log_totals(grammar)


def marginals_of(grammar: DenseGrammar) -> Tensor:
    """[B, T, T, N]: the posterior of each nonterminal, by first word and last word. It has no gradient."""
    if torch.compiler.is_compiling():
        return operators.marginals(*grammar.detach())
    with explaining_transforms("PCFG.marginals"):
        return span_marginals(grammar.detach())


def best_trees_of(grammar: DenseGrammar) -> tuple[Tensor, Tensor]:
    """The [B, T, T] labels and the [B] scores of the best trees. They have no gradient."""
    if torch.compiler.is_compiling():
        return operators.decode(*grammar.detach())
    with explaining_transforms("PCFG.decode"):
        return best_trees(grammar.detach())
