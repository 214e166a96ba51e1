"""The chain as custom operators, for torch.compile, torch.export, torch.jit.trace and vmap.

Each operator has a *fake*, which tells the compiler the shapes of its results and computes nothing.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.library import CustomOpDef, custom_op

from torchhmm.ops.chain.autograd import Context, Gradients, only_wanted, save_inputs, saved_inputs
from torchhmm.ops.chain.dispatch import decode, posteriors, sums_of
from torchhmm.ops.chain.inputs import ChainFields, detached, from_fields
from torchhmm.ops.chain.mapping import map_decoder
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.torch_path.several_paths import best_paths

try:
    from torch.utils import _pytree
except ImportError:
    _pytree = None  # type: ignore[assignment]

_CHAIN = "Tensor emissions, Tensor transitions, Tensor? start, Tensor? end, Tensor? lengths, Tensor? mask, int? offset"

# torch.export.save needs a name for every result type. Torch has no public way to give one.
if hasattr(_pytree, "_register_namedtuple"):
    for _result in (BestPaths, Posteriors):
        _pytree._register_namedtuple(_result, serialized_type_name=f"torchhmm.{_result.__name__}")


def _operator(name: str, arguments: str, *, results: int) -> Callable[[Callable[..., object]], CustomOpDef]:
    """Define an operator that takes `arguments` and then a chain's fields, and returns `results` tensors."""
    returns = ", ".join(["Tensor"] * results)
    return custom_op(f"torchhmm::{name}", mutates_args=(), schema=f"({arguments}, {_CHAIN}) -> ({returns})")


@_operator("viterbi", "str route", results=2)
def viterbi(route: str, *fields: *ChainFields) -> tuple[Tensor, Tensor]:
    best = decode(detached(from_fields(fields)), route, is_traced=True)
    return best.paths.contiguous(), best.scores.contiguous()


@viterbi.register_fake
def _fake_viterbi(route: str, emissions: Tensor, *rest: object) -> tuple[Tensor, Tensor]:
    batch, steps, _ = emissions.shape
    return emissions.new_empty(batch, steps, dtype=torch.int64), emissions.new_empty(batch)


@_operator("kbest", "int k", results=2)
def kbest(k: int, *fields: *ChainFields) -> tuple[Tensor, Tensor]:
    best = best_paths(detached(from_fields(fields)), k)
    return best.paths, best.scores


@kbest.register_fake
def _fake_kbest(k: int, emissions: Tensor, *rest: object) -> tuple[Tensor, Tensor]:
    batch, steps, _ = emissions.shape
    return emissions.new_empty(batch, k, steps, dtype=torch.int64), emissions.new_empty(batch, k)


viterbi.register_vmap(partial(map_decoder, viterbi))
kbest.register_vmap(partial(map_decoder, kbest))


@_operator("chain_sum", "str route, Tensor? tags", results=1)
def chain_sum(route: str, tags: Tensor | None, *fields: *ChainFields) -> Tensor:
    return sums_of(detached(from_fields(fields)), route, tags, is_traced=True).value()


@chain_sum.register_fake
def _fake_chain_sum(route: str, tags: Tensor | None, emissions: Tensor, *rest: object) -> Tensor:
    return emissions.new_empty(emissions.shape[0])


@_operator("chain_sum_backward", "Tensor weights, str route, Tensor? tags", results=4)
def chain_sum_backward(weights: Tensor, route: str, tags: Tensor | None, *fields: *ChainFields) -> tuple[Tensor, ...]:
    sums = sums_of(detached(from_fields(fields)), route, tags, is_traced=True)
    by_emissions, *small_gradients = sums.expectations(weights).gradients()
    # The small ones may share memory, which an operator's results must not.
    copies = [gradient.clone(memory_format=torch.contiguous_format) for gradient in small_gradients]
    return by_emissions.contiguous(), *copies


@chain_sum_backward.register_fake
def _fake_chain_sum_backward(
    weights: Tensor, route: str, tags: Tensor | None, emissions: Tensor, transitions: Tensor, *rest: object
) -> tuple[Tensor, ...]:
    states = emissions.shape[2]
    shapes = (emissions.shape, transitions.shape, (states,), (states,))
    return tuple(emissions.new_empty(shape) for shape in shapes)


def _save_for_chain_sum(ctx: Context, inputs: tuple[str, Tensor | None, *ChainFields], output: Tensor) -> None:
    ctx.route = inputs[0]
    save_inputs(ctx, from_fields(inputs[2:]), tags=inputs[1])


def _chain_sum_gradients(ctx: Context, weights: Tensor) -> Gradients:
    chain, tags = saved_inputs(ctx)
    return only_wanted(ctx, chain_sum_backward(weights, ctx.route, tags, *chain), leading=2)


chain_sum.register_autograd(_chain_sum_gradients, setup_context=_save_for_chain_sum)


@_operator("forward_backward", "str route", results=3)
def forward_backward(route: str, *fields: *ChainFields) -> tuple[Tensor, ...]:
    results = posteriors(detached(from_fields(fields)), route, is_traced=True)
    return tuple(result.contiguous() for result in results)


@forward_backward.register_fake
def _fake_forward_backward(route: str, emissions: Tensor, transitions: Tensor, *rest: object) -> tuple[Tensor, ...]:
    batch = emissions.shape[0]
    counts_shape = (batch, *transitions.shape) if transitions.dim() == 2 else transitions.shape
    return emissions.new_empty(emissions.shape), emissions.new_empty(counts_shape), emissions.new_empty(batch)


@_operator("forward_backward_backward", "Tensor marginals, Tensor counts, Tensor totals", results=2)
def forward_backward_backward(*arguments: object) -> tuple[Tensor, Tensor]:
    """Refuses only when it runs, since a compiler traces the backward pass of results that never get one."""
    raise RuntimeError("the gradient of forward_backward is not available under torch.compile; call it outside")


@forward_backward_backward.register_fake
def _fake_forward_backward_backward(
    marginals: Tensor, counts: Tensor, totals: Tensor, emissions: Tensor, transitions: Tensor, *rest: object
) -> tuple[Tensor, Tensor]:
    return emissions.new_empty(emissions.shape), emissions.new_empty(transitions.shape)


def _save_for_forward_backward(ctx: Context, inputs: tuple[str, *ChainFields], output: object) -> None:
    save_inputs(ctx, from_fields(inputs[1:]))


def _refuse_gradients(ctx: Context, *weights: Tensor) -> Gradients:
    """Every gradient depends on the operator that refuses, so that the compiler cannot leave it out."""
    chain, _ = saved_inputs(ctx)
    by_emissions, by_transitions = forward_backward_backward(*weights, *chain)
    by_start = by_emissions.sum((0, 1))
    by_end = by_emissions.sum((0, 1))
    return only_wanted(ctx, [by_emissions, by_transitions, by_start, by_end], leading=1)


forward_backward.register_autograd(_refuse_gradients, setup_context=_save_for_forward_backward)
