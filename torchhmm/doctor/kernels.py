"""Checks each kernel of a device against the torch path."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.loading import load
from torchhmm.ops.backend import Backend, use_fused, use_triton
from torchhmm.ops.chain import Banded, forward_backward, viterbi
from torchhmm.ops.kernels.trust import SelfCheck, fault_of, require_agreement
from torchhmm.ops.lattice.second_order import second_order_forward_backward, second_order_viterbi
from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.mlpg.search import search_sequence

_SENTENCES = [["Time", "flies", "like", "an", "arrow", "."], ["They", "can", "book", "that", "flight"]]


class Finding(NamedTuple):
    kernel: str
    fault: str | None
    """None if it agrees with the torch path."""


def why_no_kernels(device: torch.device) -> str | None:
    try:
        use_fused("fused", torch.empty(0, device=device))
    except ValueError as error:
        return str(error).partition(";")[0]
    return None


def check_kernels(device: torch.device) -> Iterator[Finding]:
    """For a device that has kernels. They are compiled as they come, if this is their first use."""
    checks: Iterable[SelfCheck] = _CPU_CHECKS
    if use_triton("fused", torch.empty(0, device=device)):
        from torchhmm.ops.self_checks import SELF_CHECKS

        checks = SELF_CHECKS
    for check in checks:
        faults = (fault_of(check, device, *variant) for variant in check.variants)
        yield Finding(check.name, next(filter(None, faults), None))


def _scores(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape)))


def _chain(backend: Backend, is_banded: bool) -> list[Tensor]:
    transitions = Banded(_scores(19, 3)) if is_banded else _scores(19, 19)
    chain = (_scores(3, 40, 19), transitions, torch.tensor([40, 0, 7]))
    return [*viterbi(*chain, backend=backend), *forward_backward(*chain, backend=backend)]


def _lattice(backend: Backend) -> list[Tensor]:
    chain = (_scores(3, 40, 4), _scores(5, 5, 5), torch.tensor([40, 0, 7]))
    return [*second_order_viterbi(*chain, backend=backend), *second_order_forward_backward(*chain, backend=backend)]


def _parses(backend: Backend) -> list[Tensor]:
    parses = load("en-gum").parse(_SENTENCES, backend=backend)
    brackets = "".join(str(parse.tree) for parse in parses)
    return [torch.tensor(list(brackets.encode())), torch.tensor([parse.log_prob for parse in parses])]


def _trajectory(backend: Backend) -> list[Tensor]:
    return [mlpg(_scores(2, 30, 9), _scores(9).exp(), torch.tensor([30, 4]), backend=backend)]


def _search(backend: Backend) -> list[Tensor]:
    means = _scores(4, 3, 2).double()
    return [search_sequence(_scores(9, 2, 2).double(), means, means.exp(), 4, backend)]


def _agreeing(name: str, results: Callable[[Backend], list[Tensor]]) -> SelfCheck:
    return SelfCheck(name, lambda _: require_agreement(results("fused"), results("torch")), variants=((),))


_CPU_CHECKS = (
    _agreeing("chain", partial(_chain, is_banded=False)),
    _agreeing("banded chain", partial(_chain, is_banded=True)),
    _agreeing("lattice", _lattice),
    _agreeing("chart and forest", _parses),
    _agreeing("MLPG", _trajectory),
    _agreeing("mixture search", _search),
)
