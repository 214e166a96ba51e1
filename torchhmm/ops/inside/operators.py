"""The inside algorithm as custom operators, for torch.compile and torch.export."""

from typing import Protocol

from torch import Tensor

from torchhmm.ops.checks import check_lengths
from torchhmm.ops.inside.grammar import DenseGrammar
from torchhmm.ops.inside.marginals import span_marginals
from torchhmm.ops.inside.totals import log_totals
from torchhmm.ops.inside.trace import best_trees
from torchhmm.ops.tracing import recomputed_gradients, waiting_operator

_GRAMMAR = "Tensor terminals, Tensor rules, Tensor root, Tensor lengths"


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


def _checked_grammar(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> DenseGrammar:
    """The lengths had no values to check while the graph was traced."""
    check_lengths(lengths, terminals.shape[1])
    return DenseGrammar(terminals, rules, root, lengths)


@waiting_operator("inside", f"({_GRAMMAR}) -> Tensor")
def inside(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> Tensor:
    return log_totals(_checked_grammar(terminals, rules, root, lengths)).contiguous()


@inside.register_fake
def _fake_inside(terminals: Tensor, *rest: Tensor) -> Tensor:
    return terminals.new_empty(terminals.shape[0])


@waiting_operator("inside_backward", f"(Tensor weights, {_GRAMMAR}) -> Tensor[]")
def inside_backward(weights: Tensor, terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> list[Tensor]:
    def totals_of(terminals: Tensor, rules: Tensor, root: Tensor) -> Tensor:
        return log_totals(DenseGrammar(terminals, rules, root, lengths))

    return recomputed_gradients(totals_of, [terminals, rules, root], weights)


@inside_backward.register_fake
def _fake_inside_backward(
    weights: Tensor, terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor
) -> list[Tensor]:
    return [scores.new_empty(scores.shape) for scores in (terminals, rules, root)]


def _save_inputs(ctx: _Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _gradients(ctx: _Context, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
    by_terminals, by_rules, by_root = inside_backward(weights, *ctx.saved_tensors)
    return by_terminals, by_rules, by_root, None


inside.register_autograd(_gradients, setup_context=_save_inputs)


@waiting_operator("span_marginals", f"({_GRAMMAR}) -> Tensor")
def marginals(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> Tensor:
    return span_marginals(_checked_grammar(terminals, rules, root, lengths).detach())


@marginals.register_fake
def _fake_marginals(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> Tensor:
    batch, steps, _ = terminals.shape
    return terminals.new_empty(batch, steps, steps, root.shape[1])


@waiting_operator("best_trees", f"({_GRAMMAR}) -> (Tensor, Tensor)")
def decode(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    return best_trees(_checked_grammar(terminals, rules, root, lengths).detach())


@decode.register_fake
def _fake_decode(terminals: Tensor, rules: Tensor, root: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    batch, steps, _ = terminals.shape
    return lengths.new_empty(batch, steps, steps), terminals.new_empty(batch)
