"""Finds which labelled spans the trees use, as the gradient of their total."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.inside.log_form import sum_over_trees
from torchhmm.ops.semirings import Log, Max
from torchhmm.ops.tracing import recording_gradients


class Uses(NamedTuple):
    """How much each label takes part in a row's total: its posterior, or for the best tree 0 or 1."""

    totals: Tensor
    """[B]"""
    nonterminals: Tensor
    """[B, T, T, N], by first word and last word."""
    preterminals: Tensor
    """[B, T, P]"""


def label_uses(grammar: DenseGrammar, *, best_only: bool) -> Uses:
    """Adds a score of zero to every labelled span. The gradient of the total by that score is the span's use."""
    with recording_gradients():
        # Copies, since autograd cannot work on tensors that were made in inference mode.
        grammar = DenseGrammar(
            terminals=grammar.terminals.detach().clone().requires_grad_(),
            rules=grammar.rules.detach().clone(),
            root=grammar.root.detach().clone(),
            lengths=grammar.lengths.clone(),
        )
        batch, steps, _ = grammar.terminals.shape
        span_scores = grammar.terminals.new_zeros(batch, steps, steps, grammar.root.shape[1], requires_grad=True)
        totals = sum_over_trees(Max() if best_only else Log(), grammar, span_scores)
        nonterminals, preterminals = torch.autograd.grad(totals.sum(), [span_scores, grammar.terminals])
    return Uses(totals=totals.detach(), nonterminals=nonterminals, preterminals=preterminals)
