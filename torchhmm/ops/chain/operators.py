"""The chain as custom operators, for torch.compile, torch.export and torch.jit.trace.

A traced Python loop would be fixed to one length. Each operator is one node in the graph, and runs the same
code as an eager call.
"""

from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op
from torch.utils import _pytree

from torchhmm.ops.chain import autograd
from torchhmm.ops.chain.dispatch import decode, sums_of
from torchhmm.ops.chain.inputs import detached
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.torch_path.several_paths import best_paths

_CHAIN = "Tensor emissions, Tensor transitions, Tensor? start, Tensor? end, Tensor? lengths, Tensor? mask, int? offset"

# torch.export.save needs a name for every result type.
for _result in (BestPaths, Posteriors):
    _pytree._register_namedtuple(_result, serialized_type_name=f"torchhmm.{_result.__name__}")


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _operator(name: str, arguments: str, results: int) -> Any:
    schema = f"({arguments}, {_CHAIN}) -> ({', '.join(['Tensor'] * results)})"
    return custom_op(f"torchhmm::{name}", mutates_args=(), schema=schema)


@_operator("viterbi", "str route", 2)
def viterbi(route: str, *fields: Any) -> tuple[Tensor, ...]:
    return tuple(result.contiguous() for result in decode(detached(fields), route, is_traced=True))


@viterbi.register_fake
def _(route: str, emissions: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return emissions.new_empty(emissions.shape[:2], dtype=torch.int64), emissions.new_empty(emissions.shape[:1])


@_operator("kbest", "int k", 2)
def kbest(k: int, *fields: Any) -> tuple[Tensor, ...]:
    return best_paths(detached(fields), k)


@kbest.register_fake
def _(k: int, emissions: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    batch, steps, _ = emissions.shape
    return emissions.new_empty(batch, k, steps, dtype=torch.int64), emissions.new_empty(batch, k)


@_operator("forward_backward", "str route", 3)
def forward_backward(route: str, *fields: Any) -> tuple[Tensor, ...]:
    results = autograd.posteriors(detached(fields), route, is_traced=True)
    return tuple(result.contiguous() for result in results)


@forward_backward.register_fake
def _(route: str, emissions: Tensor, transitions: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    rows = emissions.shape[:1]
    counts = (*rows, *transitions.shape) if transitions.dim() == 2 else transitions.shape
    return emissions.new_empty(emissions.shape), emissions.new_empty(counts), emissions.new_empty(rows)


@_operator("chain_sum", "str route, Tensor? tags", 1)
def chain_sum(route: str, tags: Tensor | None, *fields: Any) -> Tensor:
    return sums_of(detached(fields), route, tags, is_traced=True).value()


@chain_sum.register_fake
def _(route: str, tags: Tensor | None, emissions: Tensor, *rest: Any) -> Tensor:
    return emissions.new_empty(emissions.shape[:1])


@_operator("chain_sum_backward", "Tensor weights, str route, Tensor? tags", 4)
def chain_sum_backward(weights: Tensor, route: str, tags: Tensor | None, *fields: Any) -> tuple[Tensor, ...]:
    sums = sums_of(detached(fields), route, tags, is_traced=True)
    emissions, *others = sums.expectations(weights).gradients()
    # The small ones may share memory, which an operator's results must not.
    return emissions.contiguous(), *(counts.clone(memory_format=torch.contiguous_format) for counts in others)


@chain_sum_backward.register_fake
def _(weights: Tensor, route: str, tags: Tensor | None, emissions: Tensor, transitions: Tensor, *rest: Any) -> Any:
    shapes = (emissions.shape, transitions.shape, emissions.shape[2:], emissions.shape[2:])
    return tuple(emissions.new_empty(shape) for shape in shapes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.route, *tensors, ctx.offset = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
    return autograd.only_wanted(ctx, 2, chain_sum_backward(weights, ctx.route, *ctx.saved_tensors, ctx.offset))


chain_sum.register_autograd(_backward, setup_context=_save)


@_operator("forward_backward_backward", "Tensor marginals, Tensor counts, Tensor totals", 2)
def forward_backward_backward(*arguments: Any) -> tuple[Tensor, ...]:
    """Refuses only when it runs, since a compiler traces the backward pass of results that never get one."""
    raise RuntimeError("the gradient of forward_backward is not available under torch.compile; call it outside")


@forward_backward_backward.register_fake
def _(marginals: Tensor, counts: Tensor, totals: Tensor, emissions: Tensor, transitions: Tensor, *rest: Any) -> Any:
    return emissions.new_empty(emissions.shape), emissions.new_empty(transitions.shape)


def _refuse(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
    emissions, transitions = forward_backward_backward(*weights, *ctx.saved_tensors, ctx.offset)
    return autograd.only_wanted(ctx, 1, [emissions, transitions, emissions.sum((0, 1)), emissions.sum((0, 1))])


forward_backward.register_autograd(_refuse, setup_context=_save)
