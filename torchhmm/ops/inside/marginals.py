"""The posterior of each labelled span, as a derivative of the total: in the fast form, or else in log form."""

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.inside.log_form import sum_over_trees
from torchhmm.ops.inside.rescaled import rescaled_chart
from torchhmm.ops.inside.totals import without_autocast
from torchhmm.ops.semirings import Log
from torchhmm.ops.tracing import recording_gradients

# The log form keeps a term for every rule over every span. It takes as many rows at once as have this many, or one.
_LOG_FORM_TERMS = 1 << 26


def span_marginals(grammar: DenseGrammar) -> Tensor:
    """[B, T, T, N], by first word and last word. The scores must be detached."""
    batch, steps, preterminals = grammar.terminals.shape
    nonterminals = grammar.root.shape[1]
    if steps < 2 or batch == 0:
        return grammar.terminals.new_zeros(batch, steps, steps, nonterminals)
    with recording_gradients(), without_autocast(grammar.terminals):
        marginals, is_safe = _in_rescaled_form(grammar)
        if is_safe.is_meta:
            return marginals
        unsafe_rows = (~is_safe).nonzero().squeeze(1)
        rules_per_span = nonterminals**2 * (nonterminals + 2 * preterminals)
        terms_per_row = steps**2 // 2 * rules_per_span + steps * nonterminals * preterminals**2
        rows_at_once = max(_LOG_FORM_TERMS // terms_per_row, 1)
        for start in range(0, len(unsafe_rows), rows_at_once):
            rows = unsafe_rows[start : start + rows_at_once]
            marginals.index_copy_(0, rows, _in_log_form(grammar.select(rows)))
    return marginals


def _in_rescaled_form(grammar: DenseGrammar) -> tuple[Tensor, Tensor]:
    """The marginals, and [B] whether each row's can be trusted.

    A cell times the log total's derivative by it is its posterior, whatever factor was taken out of it.
    No derivative by the shared rules is taken, so a row that underflows cannot spoil another.
    """
    # A copy, since autograd cannot track a tensor that was made in inference mode.
    terminals = grammar.terminals.clone().requires_grad_()
    chart = rescaled_chart(grammar._replace(terminals=terminals))
    gradients = torch.autograd.grad(chart.totals.sum(), list(chart.cells.values()))
    batch, steps, _ = terminals.shape
    marginals = terminals.new_zeros(batch, steps, steps, grammar.root.shape[1])
    for (width, cells), gradient in zip(chart.cells.items(), gradients, strict=True):
        marginals.diagonal(width - 1, 1, 2).mT.copy_(cells.detach() * gradient)
    return marginals, chart.is_safe


def _in_log_form(grammar: DenseGrammar) -> Tensor:
    """Adds a score of zero to every labelled span. The log total's derivative by that score is the span's posterior."""
    batch, steps, _ = grammar.terminals.shape
    span_scores = grammar.terminals.new_zeros(batch, steps, steps, grammar.root.shape[1], requires_grad=True)
    totals = sum_over_trees(Log(), grammar, span_scores)
    return torch.autograd.grad(totals.sum(), span_scores)[0]
