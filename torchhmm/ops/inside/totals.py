"""Sums each row's trees in the fast form, and again in log form for a row that underflowed."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.inside.log_form import sum_over_trees
from torchhmm.ops.inside.rescaled import rescaled_chart
from torchhmm.ops.semirings import Log


def without_autocast(like: Tensor) -> AbstractContextManager[object]:
    """Keeps the matrix products on the device of `like` in full precision."""
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)


def log_totals(grammar: DenseGrammar) -> Tensor:
    """[B], differentiable."""
    terminals = grammar.terminals
    with without_autocast(terminals):
        if terminals.shape[1] < 2 or len(terminals) == 0:
            return sum_over_trees(Log(), grammar)
        totals, is_safe, _ = rescaled_chart(grammar)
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
    safe_totals = rescaled_chart(grammar.select(safe_rows)).totals
    return totals.index_copy(0, safe_rows, safe_totals)
