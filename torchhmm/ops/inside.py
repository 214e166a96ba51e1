"""The inside algorithm with dense rules, as neural PCFGs use it (Kim, Dyer and Rush 2019).

With N nonterminals and P preterminals, a sentence of T words costs O(T³ N² + T² N³ + T N (N + P)²).
"""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, float_for_products
from torchhmm.ops.semirings import Log, Semiring

# The fast form multiplies rescaled probabilities, and loses terms below the smallest normal number.
# That is below rounding error in every cell that stays above this floor.
_FLOORS = {torch.float32: 1e-24, torch.float64: 1e-280}


class DenseGrammar(NamedTuple):
    terminals: Tensor
    """[B, T, P], with zeros in the padding."""
    rules: Tensor
    """[1 or B, N, N + P, N + P]"""
    root: Tensor
    """[1 or B, N]"""
    lengths: Tensor
    """[B], on the device of the rest."""

    def select(self, rows: Tensor) -> "DenseGrammar":
        return DenseGrammar(*(own if len(own) < len(self.lengths) else own[rows] for own in self))


def inside(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor | None = None) -> Tensor:
    """[B]: the log of the summed scores of all binary trees. Differentiable.

    The root is a nonterminal, so a row of fewer than two words has no tree: it scores -inf, with zero gradient.

    Args:
        terminals: [B, T, P], each preterminal's score for each word.
        rules: [N, N + P, N + P] or [B, N, N + P, N + P], by parent, left child and right child; nonterminals first.
        root: [N] or [B, N].
        lengths: [B]; by default T.
    """
    grammar = make_grammar(terminals, rules, root, lengths)
    with nullcontext() if terminals.is_meta else torch.autocast(terminals.device.type, enabled=False):
        if terminals.shape[1] < 2 or len(terminals) == 0:
            return sum_over_trees(Log(), grammar)
        totals, is_safe = _rescaled(grammar)
        if is_safe.is_meta or is_safe.all():
            return totals
        # Run apart, so that no infinity from one form can reach a gradient of the other.
        safe, unsafe = is_safe.nonzero().squeeze(1), (~is_safe).nonzero().squeeze(1)
        totals = totals.new_zeros(len(totals)).index_copy(0, unsafe, sum_over_trees(Log(), grammar.select(unsafe)))
        return totals.index_copy(0, safe, _rescaled(grammar.select(safe))[0]) if len(safe) else totals


def make_grammar(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor | None) -> DenseGrammar:
    for name, scores in (("terminals", terminals), ("rules", rules), ("root", root)):
        if not isinstance(scores, Tensor) or not scores.is_floating_point():
            raise TypeError(
                f"{name} must be a floating-point tensor, got {getattr(scores, 'dtype', type(scores).__name__)}"
            )
    if terminals.dim() != 3 or terminals.shape[2] == 0:
        raise ValueError(f"terminals must have shape [B, T, P] with P at least 1, got {list(terminals.shape)}")
    batch, steps, preterminals = terminals.shape
    if root.dim() not in (1, 2) or root.shape[:-1] not in ((), (1,), (batch,)) or root.shape[-1] == 0:
        raise ValueError(
            f"root must have shape [N] or [B, N] with B = {batch} and N at least 1, got {list(root.shape)}"
        )
    shape = (root.shape[-1], *[root.shape[-1] + preterminals] * 2)
    if rules.shape not in (shape, (1, *shape), (batch, *shape)):
        raise ValueError(
            f"rules must have shape [N, N+P, N+P] = {list(shape)}, or that after B = {batch}; got {list(rules.shape)}"
        )
    lengths = torch.full((batch,), steps) if lengths is None else torch.as_tensor(lengths)
    if lengths.shape != (batch,) or (batch and (lengths.is_floating_point() or lengths.dtype == torch.bool)):
        raise ValueError(f"lengths must be {batch} integers, got {lengths.dtype} of shape {list(lengths.shape)}")
    if not lengths.is_meta and ((lengths < 0) | (lengths > steps)).any():
        raise ValueError(f"lengths must lie between 0 and T = {steps}, got {lengths.min()} to {lengths.max()}")
    dtype = torch.float64 if torch.float64 in (terminals.dtype, rules.dtype, root.dtype) else torch.float32
    lengths = lengths.to(terminals.device, torch.int64)
    is_padding = torch.arange(steps, device=terminals.device) >= lengths[:, None]
    terminals = terminals.to(dtype).masked_fill(is_padding[..., None], 0)
    return DenseGrammar(terminals, rules.to(dtype).reshape(-1, *shape), root.to(dtype).reshape(-1, shape[0]), lengths)


def sum_over_trees(semiring: Semiring, grammar: DenseGrammar, spans: Tensor | None = None) -> Tensor:
    """The definition, for `Log` or `Max`. `spans` [B, T, T, N] adds a score for a label from a first word to a last."""
    terminals, rules, root, lengths = grammar
    batch, steps, size = *terminals.shape[:2], root.shape[1]
    symbols = {1: slice(size, None)}
    chart = {1: terminals}
    for width in range(2, steps + 1):
        count, sums = steps - width + 1, []
        # The split points fall into up to three groups, by whether each child is a single word.
        for splits in ([1], [width - 1], range(2, width - 1))[: width - 1]:
            lefts = torch.stack([chart[split][:, :count] for split in splits], 2)
            rights = torch.stack([chart[width - split][:, split:] for split in splits], 2)
            pairs = semiring.sum(lefts[..., None] + rights[..., None, :], 2)
            block = rules[:, None, :, symbols.get(splits[0], slice(size)), symbols.get(width - splits[0], slice(size))]
            sums.append(semiring.sum((block + pairs[:, :, None]).flatten(3), 3))
        chart[width] = semiring.sum(torch.stack(sums), 0)
        if spans is not None:
            chart[width] = chart[width] + spans.diagonal(width - 1, 1, 2).transpose(1, 2)
    # Keeps every input in the graph, even when no row has a tree.
    nothing = sum(own.flatten()[:0].sum() for own in (terminals, rules, root if spans is None else spans)) + LOG_ZERO
    wholes = [chart[width][:, 0] if width > 1 else nothing.expand(batch, size) for width in range(max(steps, 1) + 1)]  # type: ignore[union-attr]
    return semiring.lower(
        semiring.sum(torch.stack(wholes)[lengths, torch.arange(batch, device=lengths.device)] + root, 1)
    )


def _rescaled(grammar: DenseGrammar) -> tuple[Tensor, Tensor]:
    """[B] totals, and whether each can be trusted. Cells are probabilities over a log scale for each span."""
    dtype, lengths = float_for_products(grammar.terminals), grammar.lengths
    terminals, rules, root = (scores.to(dtype) for scores in (grammar.terminals, grammar.rules, grammar.root))
    batch, steps, size = *terminals.shape[:2], root.shape[1]
    peaks = finite_or_zero(rules.detach().amax((1, 2, 3)))[:, None, None]
    of_phrases, of_words = (rules - peaks[..., None]).exp().split_with_sizes([size, terminals.shape[2]], 2)
    (both_phrases, word_last), (word_first, both_words) = (
        own.split_with_sizes([size, terminals.shape[2]], 3) for own in (of_phrases, of_words)
    )
    word_scales = finite_or_zero(terminals.detach().amax(2, keepdim=True))
    words = (terminals - word_scales).exp()

    def contract(values: Tensor, table: Tensor) -> Tensor:
        """[B, n, X] with [1 or B, Y, X]"""
        return values @ (table[0] if len(table) == 1 else table).mT

    # A word's side of each rule is summed once, leaving for each position a matrix from the other child to the parent.
    before = contract(words, word_first.mT.flatten(1, 2)).unflatten(2, (size, size))
    after = contract(words, word_last.flatten(1, 2)).unflatten(2, (size, size))
    both_phrases = both_phrases.flatten(2)
    cells: dict[int, Tensor] = {}
    scales, least = {1: word_scales}, []
    # The left and the right parts at each split point, grown by one column for each width. Words are left out of cells.
    left_scales = right_scales = word_scales[..., :0]
    lefts = rights = words.new_zeros(batch, steps - 2, 0, size)
    for width in range(2, steps + 1):
        count = steps - width + 1
        left_scales = torch.cat([left_scales, scales[width - 1]], 2)[:, :-1]
        right_scales = torch.cat([scales[width - 1], right_scales], 2)[:, 1:]
        logs = left_scales + right_scales
        reference = logs.amax(2, keepdim=True)
        factors = (logs - reference).exp_()
        if width == 2:
            halves = contract(words[:, 1:], both_words.flatten(1, 2)).unflatten(2, (size, -1))
            total = (halves * words[:, :-1, None]).sum(3)
        else:
            total = (before[:, :count] * (cells[width - 1][:, 1:] * factors[..., :1])[:, :, None]).sum(3)
            total = total + (after[:, width - 1 :] * (cells[width - 1][:, :count] * factors[..., -1:])[:, :, None]).sum(
                3
            )
        if width > 3:
            lefts = torch.cat([lefts[:, :-1], cells[width - 2][:, :count, None]], 2)
            rights = torch.cat([cells[width - 2][:, 2:, None], rights[:, 1:]], 2)
            total = total + contract(((lefts * factors[..., 1:-1, None]).mT @ rights).flatten(2), both_phrases)
        low, high = total.detach().aminmax(dim=2, keepdim=True)
        high = high.clamp(min=_FLOORS[total.dtype])
        cells[width], scales[width] = total / high, reference + high.log() + peaks
        least.append(pad(low[..., 0], (width - 1, 0), value=1.0))
    is_padding = torch.arange(steps, device=lengths.device) >= lengths[:, None]
    is_safe = ((torch.stack(least).amin(0) >= _FLOORS[terminals.dtype]) | is_padding).all(1)
    chosen = (lengths - 2).clamp(min=0), torch.arange(batch, device=lengths.device)
    whole, scale = (torch.stack([own[width][:, 0] for width in range(2, steps + 1)])[chosen] for own in (cells, scales))
    is_short = lengths[:, None] < 2
    scores = (whole.masked_fill(is_short, 1.0).log() + scale + root).masked_fill(is_short, LOG_ZERO)
    return Log().sum(scores, 1).to(grammar.terminals.dtype), is_safe
