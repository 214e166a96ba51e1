"""Helpers for flat tensors that hold ranges or groups of different sizes."""

import torch
from torch import Tensor

# A term keeps this many binary places below its group's largest, which leaves room for 2²³ terms in an int64.
_FIXED_POINT = float(1 << 40)


def expand(counts: Tensor, firsts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """Spell out the ranges `firsts[i]` to `firsts[i] + counts[i]`, whose sizes add up to `total`.

    Returns [total] each: the range that an element belongs to, and the element.
    """
    owners = torch.repeat_interleave(counts, output_size=total)
    shifts = firsts + counts - counts.cumsum(0, dtype=counts.dtype)
    elements = torch.arange(total, dtype=counts.dtype, device=counts.device)
    return owners, shifts.index_select(0, owners).add_(elements)


def pick(values: Tensor, indices: Tensor) -> Tensor:
    """`values[indices]`. This is quicker than indexing, and MPS has no `take`."""
    return values.index_select(0, indices.flatten()).view(*indices.shape, *values.shape[1:])


def range_sums(values: Tensor, ends: Tensor) -> Tensor:
    """The int64 sums of consecutive ranges of integers, each of which stops before one of `ends`."""
    running = torch.nn.functional.pad(values.cumsum(0), (1, 0))
    return running.index_select(0, ends).diff(prepend=running[:1])


def order_free_sum(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[count]: the sum of the `values` [n], none of them negative, in each of their `groups` [n].

    A GPU adds scattered terms in no fixed order, which would change a float's last digits from run to run. So there
    the terms are added as integers.
    """
    if values.is_cpu:
        return values.new_zeros(count).scatter_add_(0, groups, values)
    tiny = torch.finfo(values.dtype).tiny
    peaks = values.new_full((count,), tiny).scatter_reduce_(0, groups, values, "amax")
    terms = (values / peaks.index_select(0, groups)).mul_(_FIXED_POINT).round_().long()
    sums = terms.new_zeros(count).scatter_add_(0, groups, terms)
    return sums.to(values.dtype).div_(_FIXED_POINT).mul_(peaks)


def within_budget(costs: Tensor, budget: int) -> list[int]:
    """The sizes of consecutive groups of items that cost about `budget` each."""
    groups = costs.cumsum(0) // budget
    _, sizes = groups.unique_consecutive(return_counts=True)
    return sizes.tolist()
