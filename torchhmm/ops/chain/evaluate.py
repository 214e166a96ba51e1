"""Runs a checked chain: as custom operators when traced, through autograd when needed, else directly."""

from torch import Tensor

from torchhmm.ops.chain import operators
from torchhmm.ops.chain.autograd import (
    ChainSum,
    ForwardBackward,
    is_transformed,
    needs_gradient,
    plain_value,
    posteriors,
)
from torchhmm.ops.chain.dispatch import decode, sums_of
from torchhmm.ops.chain.inputs import Chain, detached
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.torch_path.several_paths import best_paths
from torchhmm.ops.semirings import check_count


def best_path_of(chain: Chain, route: str) -> BestPaths:
    if operators.is_tracing():
        return BestPaths(*operators.viterbi(route, *detached(chain)))
    return BestPaths(*decode(chain, route))


def best_paths_of(chain: Chain, k: int) -> BestPaths:
    check_count("k", k)
    return BestPaths(*(operators.kbest(k, *detached(chain)) if operators.is_tracing() else best_paths(chain, k)))


def total_of(chain: Chain, route: str, tags: Tensor | None = None, *, summed: bool = False) -> Tensor:
    """[B], or their sum: the log-partitions; with `tags` [B, T], the negative log-probabilities of those."""
    if operators.is_tracing():
        values = operators.chain_sum(route, tags, *chain)
    elif is_transformed():
        values = plain_value(chain, tags)
    elif needs_gradient(chain):
        values = ChainSum.apply(route, summed, tags, *chain)
    else:
        values = sums_of(chain, route, tags).value()
    return values.sum() if summed else values


def posteriors_of(chain: Chain, route: str) -> Posteriors:
    if operators.is_tracing():
        return Posteriors(*operators.forward_backward(route, *chain))
    if needs_gradient(chain) or is_transformed():  # which autograd then refuses
        return Posteriors(*ForwardBackward.apply(route, *chain))
    return Posteriors(*posteriors(chain, route))
