"""Runs a checked chain: as custom operators when traced, through autograd when needed, and otherwise directly."""

import torch
from torch import Tensor

from torchhmm.ops.chain import operators, portable
from torchhmm.ops.chain.autograd import ChainSum, ForwardBackward, needs_gradient, plain_value
from torchhmm.ops.chain.dispatch import decode, posteriors, sums_of
from torchhmm.ops.chain.inputs import Chain, detached
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.torch_path.several_paths import best_paths
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import is_tracing, is_transformed, refusal_of_transforms


def best_path_of(chain: Chain, route: str) -> BestPaths:
    if not is_tracing() and not is_transformed():
        return decode(chain, route)
    if torch.onnx.is_in_onnx_export():
        return portable.best_path(chain)
    paths, scores = operators.viterbi(route, *detached(chain))
    return BestPaths(paths, scores)


def best_paths_of(chain: Chain, k: int) -> BestPaths:
    check_count("k", k)
    if not is_tracing() and not is_transformed():
        return best_paths(chain, k)
    paths, scores = operators.kbest(k, *detached(chain))
    return BestPaths(paths, scores)


def total_of(chain: Chain, route: str, tags: Tensor | None = None, *, summed: bool = False) -> Tensor:
    """[B]: the log-partitions; or with `tags` [B, T], their negative log-probabilities. If `summed`, their sum."""
    if is_tracing():
        values = operators.chain_sum(route, tags, *chain)
    elif is_transformed():
        values = plain_value(chain, tags)
    elif needs_gradient(chain):
        values = ChainSum.apply(route, summed, tags, *chain)
    else:
        values = sums_of(chain, route, tags).value()
    return values.sum() if summed else values


def posteriors_of(chain: Chain, route: str) -> Posteriors:
    if is_tracing():
        marginals, transition_counts, log_partition = operators.forward_backward(route, *chain)
    elif is_transformed():
        raise refusal_of_transforms("forward-backward, which gives the marginals,")
    elif needs_gradient(chain):
        marginals, transition_counts, log_partition = ForwardBackward.apply(route, *chain)
    else:
        return posteriors(chain, route)
    return Posteriors(marginals, transition_counts, log_partition)
