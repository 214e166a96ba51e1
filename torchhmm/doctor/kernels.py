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
    """What is wrong, in one line; None if the kernel agrees with the torch path."""


def why_no_kernels(device: torch.device) -> str | None:
    """None if the device has kernels."""
    try:
        use_fused("fused", torch.empty(0, device=device))
    except ValueError as error:
        cause, _, _remedy = str(error).partition(";")
        return cause
    return None


def check_kernels(device: torch.device) -> Iterator[Finding]:
    """Runs each kernel of a device that has kernels. A kernel that has never been used is compiled first."""
    checks: Iterable[SelfCheck] = _CPU_CHECKS
    if use_triton("fused", torch.empty(0, device=device)):
        from torchhmm.ops.self_checks import SELF_CHECKS

        checks = SELF_CHECKS
    for check in checks:
        yield Finding(kernel=check.name, fault=_first_fault(check, device))


def _first_fault(check: SelfCheck, device: torch.device) -> str | None:
    for variant in check.variants:
        if fault := fault_of(check, device, *variant):
            return fault
    return None


# The GPU kernels bring their own checks. For the CPU's, each function below solves a small problem on a given backend.


def _random_scores(*shape: int) -> Tensor:
    """The same on every call, so that both backends get the same problem."""
    generator = torch.Generator().manual_seed(len(shape))
    return torch.randn(shape, generator=generator)


def _solve_chain(backend: Backend, is_banded: bool) -> list[Tensor]:
    emissions = _random_scores(3, 40, 19)
    transitions = Banded(_random_scores(19, 3)) if is_banded else _random_scores(19, 19)
    lengths = torch.tensor([40, 0, 7])
    best_paths = viterbi(emissions, transitions, lengths, backend=backend)
    posteriors = forward_backward(emissions, transitions, lengths, backend=backend)
    return [*best_paths, *posteriors]


def _solve_lattice(backend: Backend) -> list[Tensor]:
    emissions = _random_scores(3, 40, 4)
    transitions = _random_scores(5, 5, 5)
    lengths = torch.tensor([40, 0, 7])
    best_paths = second_order_viterbi(emissions, transitions, lengths, backend=backend)
    posteriors = second_order_forward_backward(emissions, transitions, lengths, backend=backend)
    return [*best_paths, *posteriors]


def _parse_sentences(backend: Backend) -> list[Tensor]:
    parses = load("en-gum").parse(_SENTENCES, backend=backend)
    # Only tensors can be compared, so the trees become the bytes of their brackets.
    brackets = "".join(str(parse.tree) for parse in parses)
    bracket_bytes = torch.tensor(list(brackets.encode()))
    log_probs = torch.tensor([parse.log_prob for parse in parses])
    return [bracket_bytes, log_probs]


def _generate_trajectory(backend: Backend) -> list[Tensor]:
    means = _random_scores(2, 30, 9)
    variances = _random_scores(9).exp()
    lengths = torch.tensor([30, 4])
    return [mlpg(means, variances, lengths, backend=backend)]


def _search_mixtures(backend: Backend) -> list[Tensor]:
    log_weights = _random_scores(9, 2, 2).double()
    means = _random_scores(4, 3, 2).double()
    beam = 4
    return [search_sequence(log_weights, means, means.exp(), beam, backend)]


def _agreement_check(name: str, solve: Callable[[Backend], list[Tensor]]) -> SelfCheck:
    """A check that `solve` gives the same tensors with the kernels as on the torch path."""

    def compare(device: torch.device) -> None:
        require_agreement(solve("fused"), solve("torch"))

    # There is one variant, which has no fields.
    return SelfCheck(name=name, compare=compare, variants=((),))


_CPU_CHECKS = (
    _agreement_check("chain", partial(_solve_chain, is_banded=False)),
    _agreement_check("banded chain", partial(_solve_chain, is_banded=True)),
    _agreement_check("lattice", _solve_lattice),
    _agreement_check("chart and forest", _parse_sentences),
    _agreement_check("MLPG", _generate_trajectory),
    _agreement_check("mixture search", _search_mixtures),
)
