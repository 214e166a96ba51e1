"""Checks the arguments of `inside`, and brings them to one form."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.checks import check_floating, check_lengths


class DenseGrammar(NamedTuple):
    """The checked arguments of `inside`."""

    terminals: Tensor
    """[B, T, P], with zeros in the padding."""
    rules: Tensor
    """[1 or B, N, N + P, N + P]"""
    root: Tensor
    """[1 or B, N]"""
    lengths: Tensor
    """[B], on the device of the rest."""

    def detach(self) -> "DenseGrammar":
        return DenseGrammar(self.terminals.detach(), self.rules.detach(), self.root.detach(), self.lengths)

    def select(self, rows: Tensor) -> "DenseGrammar":
        """Some rows of the batch. Rules and a root that all rows share stay shared."""
        batch = len(self.lengths)
        return DenseGrammar(
            terminals=self.terminals[rows],
            rules=self.rules if len(self.rules) < batch else self.rules[rows],
            root=self.root if len(self.root) < batch else self.root[rows],
            lengths=self.lengths[rows],
        )


def make_grammar(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor | None) -> DenseGrammar:
    """Checks the arguments of `inside`, and gives them one dtype and a batch axis each."""
    _check_scores(terminals, rules, root)
    batch, steps, _ = terminals.shape
    lengths = torch.full((batch,), steps) if lengths is None else torch.as_tensor(lengths)
    is_not_integer = lengths.is_floating_point() or lengths.dtype == torch.bool
    if lengths.shape != (batch,) or (batch > 0 and is_not_integer):
        raise ValueError(f"lengths must be {batch} integers, got {lengths.dtype} of shape {list(lengths.shape)}")
    check_lengths(lengths, steps)
    dtype = torch.float64 if torch.float64 in (terminals.dtype, rules.dtype, root.dtype) else torch.float32
    lengths = lengths.to(terminals.device, torch.int64)
    is_padding = torch.arange(steps, device=terminals.device) >= lengths[:, None]
    return DenseGrammar(
        terminals=terminals.to(dtype).masked_fill(is_padding[..., None], 0),
        rules=rules.to(dtype).reshape(-1, *rules.shape[-3:]),
        root=root.to(dtype).reshape(-1, root.shape[-1]),
        lengths=lengths,
    )


def _check_scores(terminals: Tensor, rules: Tensor, root: Tensor) -> None:
    check_floating("terminals", terminals)
    check_floating("rules", rules)
    check_floating("root", root)
    if terminals.dim() != 3 or terminals.shape[2] == 0:
        raise ValueError(f"terminals must have shape [B, T, P] with P at least 1, got {list(terminals.shape)}")
    batch, _, preterminals = terminals.shape
    if root.dim() not in (1, 2) or root.shape[:-1] not in ((), (1,), (batch,)) or root.shape[-1] == 0:
        raise ValueError(
            f"root must have shape [N] or [B, N] with B = {batch} and N at least 1, got {list(root.shape)}"
        )
    nonterminals = root.shape[-1]
    symbols = nonterminals + preterminals
    shape = (nonterminals, symbols, symbols)
    if rules.shape not in (shape, (1, *shape), (batch, *shape)):
        raise ValueError(
            f"rules must have shape [N, N+P, N+P] = {list(shape)}, or that after B = {batch}; got {list(rules.shape)}"
        )
