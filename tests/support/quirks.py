"""What real GPUs do and the stand-in device does not. Tensors on other devices are left alone.

Each context manager holds in the backward pass, and in the threads that are started inside it.
"""

import threading
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten

_COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
_MISSING_ON_MPS = {aten.take, aten.put, aten.put_, aten._linalg_eigh, aten._linalg_svd, aten.linalg_pinv}
_WIDE_TYPES = (torch.float64, torch.complex128)
# The places of the factors among each product's arguments. What is added to the product is not rounded.
_FACTORS = {
    **dict.fromkeys([aten.mm, aten.bmm, aten.mv, aten.dot], (0, 1)),
    **dict.fromkeys([aten.addmm, aten.addbmm, aten.baddbmm, aten.addmv], (1, 2)),
    **dict.fromkeys([aten.addmm_, aten.addbmm_, aten.baddbmm_, aten.addmv_], (1, 2)),
}
_BITS_LOST_BY_TF32 = 13


def like_mps():
    """No `take`, `put_`, eigenvalues, singular values, float64 or complex128; and `is_mps` is true."""
    is_mps = patch.object(torch.Tensor, "is_mps", property(_is_on_standin))
    return _intercepted(_run_like_mps, is_mps)


def with_tf32():
    """Allows TF32. For as long as it is allowed, matrix products keep 10 bits of their float32 factors."""
    return _intercepted(_run_with_tf32, _matmul_precision("high"))


def unordered_sums(seed):
    """Scattered floating-point sums add their terms in a new order each time, as CUDA's atomics do."""
    generator = torch.Generator().manual_seed(seed)

    def run(operator, arguments, keywords):
        shuffled_sum = _SHUFFLED_SUMS.get(operator.overloadpacket)
        if shuffled_sum is None or not _is_on_standin(arguments[0]):
            return operator(*arguments, **keywords)
        return shuffled_sum(operator, generator, *arguments, **keywords)

    return _intercepted(run)


class _Interceptor(TorchDispatchMode):
    def __init__(self, run):
        super().__init__()
        self.run = run

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        keywords = keywords or {}
        # In inference mode, operators such as `matmul` arrive whole, and would hide those that they are made of.
        if torch.is_inference_mode_enabled() and operator.has_kernel_for_dispatch_key(_COMPOSITE):
            with _Interceptor(self.run):
                return operator._op_dk(_COMPOSITE, *arguments, **keywords)
        return self.run(operator, arguments, keywords)


@contextmanager
def _intercepted(run, setting=None):
    start_thread = threading.Thread.start

    def start_intercepted(thread):
        work = thread.run

        def intercepted_work():
            with _Interceptor(run):
                work()

        thread.run = intercepted_work
        start_thread(thread)

    with setting or nullcontext(), patch.object(threading.Thread, "start", start_intercepted), _Interceptor(run):
        yield


def _is_on_standin(value):
    return isinstance(value, torch.Tensor) and value.device.type == "standin"


def _run_like_mps(operator, arguments, keywords):
    if operator.overloadpacket in _MISSING_ON_MPS and _is_on_standin(arguments[0]):
        raise NotImplementedError(f"MPS has no {operator}")
    results = operator(*arguments, **keywords)
    values = (*arguments, *results) if isinstance(results, tuple | list) else (*arguments, results)
    wide = [value for value in values if isinstance(value, torch.Tensor) and value.dtype in _WIDE_TYPES]
    # Depending on torch's version, widening on the way to the CPU raises or writes nothing.
    is_widened_copy = operator is aten._to_copy.default and _is_on_standin(arguments[0]) and bool(wide)
    if is_widened_copy or any(map(_is_on_standin, wide)):
        raise TypeError(f"MPS has no {wide[0].dtype}, which {operator} met or made")
    return results


@contextmanager
def _matmul_precision(precision):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def _run_with_tf32(operator, arguments, keywords):
    places = _FACTORS.get(operator.overloadpacket)
    if places and torch.get_float32_matmul_precision() != "highest":
        arguments = [_as_tf32(value) if place in places else value for place, value in enumerate(arguments)]
    return operator(*arguments, **keywords)


def _as_tf32(factor):
    if not _is_on_standin(factor) or factor.dtype != torch.float32:
        return factor
    last_place = 1 << _BITS_LOST_BY_TF32
    rounded = (factor.view(torch.int32) + last_place // 2) & -last_place
    return torch.where(factor.isfinite(), rounded.view(torch.float32), factor)


def _shuffled(generator, axis, *tensors):
    order = torch.randperm(tensors[0].shape[axis], generator=generator).to(tensors[0].device)
    return [tensor.index_select(axis, order) for tensor in tensors]


def _scatter(operator, generator, totals, axis, index, terms, *rest, **keywords):
    is_sum = not rest or rest[0] in ("sum", "mean")
    if is_sum and index.dim() > 0:
        used_terms = terms[tuple(slice(size) for size in index.shape)]
        index, terms = _shuffled(generator, axis, index, used_terms)
    return operator(totals, axis, index, terms, *rest, **keywords)


def _index_add(operator, generator, totals, axis, index, terms, **keywords):
    if terms.dim() > 0:
        terms, places = _shuffled(generator, 0, terms.movedim(axis, 0), index.reshape(-1))
        index, terms = places, terms.movedim(0, axis)
    return operator(totals, axis, index, terms, **keywords)


def _index_put(operator, generator, totals, indices, terms, accumulate=False, *rest, **keywords):
    if not accumulate:
        return operator(totals, indices, terms, accumulate, *rest, **keywords)
    cells = aten.index(torch.arange(totals.numel(), device=totals.device).view(totals.shape), indices)
    cells, terms = _shuffled(generator, 0, cells.flatten(), terms.to(totals.device).expand(cells.shape).flatten())
    sums = totals.flatten().index_add(0, cells, terms).view(totals.shape)
    return sums if operator.overloadpacket is aten.index_put else totals.copy_(sums)


def _bincount(operator, generator, groups, weights=None, *rest, **keywords):
    if weights is not None:
        groups, weights = _shuffled(generator, 0, groups, weights)
    return operator(groups, weights, *rest, **keywords)


_SHUFFLED_SUMS = {
    **dict.fromkeys([aten.scatter_add, aten.scatter_add_, aten.scatter_reduce, aten.scatter_reduce_], _scatter),
    **dict.fromkeys([aten.index_add, aten.index_add_], _index_add),
    **dict.fromkeys([aten.index_put, aten.index_put_, aten._index_put_impl_], _index_put),
    aten.bincount: _bincount,
}
