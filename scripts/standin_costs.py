"""What work costs on the stand-in device, with Triton's interpreter taken out. The tests use this too.

The stand-in computes on the CPU but keeps a GPU's rules, and counts launches, waits and the host's time.
"""

import sys
from collections import Counter
from contextlib import nullcontext
from unittest.mock import patch

import torch

from torchhmm.ops.backend import triton_mode
from torchhmm.ops.chain import Banded, forward_backward, log_partition
from torchhmm.ops.lattice import Lattice, Transitions, lattice_viterbi


def cost(work, replays=None):
    """`standin.cost`, in which a kernel is one launch and takes none of the host's time.

    `replays` maps a kernel's name to a function that writes its answer in its place, given its arguments.
    """
    standin = sys.modules["standin"]
    taken_out = Counter()
    interpreter = nullcontext()
    if triton_mode() == "interpreted":
        from triton.runtime.interpreter import InterpretedFunction

        interpret = InterpretedFunction.run

        def run(kernel, *, grid, warmup, **arguments):
            replay = (replays or {}).get(f"{kernel.fn.__module__}.{kernel.fn.__name__}")
            answer = replay or (lambda **given: interpret(kernel, grid=grid, warmup=warmup, **given))
            taken_out.update(standin.cost(lambda: answer(**arguments))._asdict())
            taken_out["launches"] -= 1

        interpreter = patch.object(InterpretedFunction, "run", run)
    with interpreter:
        whole = standin.cost(work)
    return standin.Cost(**{name: amount - taken_out[name] for name, amount in whole._asdict().items()})


def _replay_lattice(*, rows, paths, scores, **tensors):
    lattice = Lattice(*(tensors[name].cpu() for name in Lattice._fields))
    transitions = Transitions(*(tensors[name].cpu() for name in Transitions._fields))
    best = lattice_viterbi(lattice, transitions)
    paths.copy_(best.states)
    scores.copy_(best.scores)


def _chain_of(emissions, table, end, is_banded, offset, **_):
    return {
        "emissions": emissions.cpu(),
        "transitions": Banded(table.cpu(), offset) if is_banded else table.cpu(),
        "end": end.cpu(),
    }


class _ChainReplay:
    """For a chain without tags, whose rows all have a weight of 1."""

    def forward(self, *, start, lengths, mask, values, is_sound, **others):
        self._chain = _chain_of(**others) | {"start": start.cpu(), "lengths": lengths.cpu(), "mask": mask.cpu()}
        values.copy_(log_partition(**self._chain))
        is_sound.fill_(True)

    def backward(self, *, marginals, move_counts, edge_counts, **_):
        assert self._chain["mask"].all()
        posteriors = forward_backward(**self._chain)
        marginals.copy_(posteriors.marginals)
        move_counts.copy_(posteriors.transition_counts)
        edge_counts.copy_(posteriors.marginals[:, [0, -1]])


def _replay_mlpg(*, means, variances, live, solved, **_):
    """For the usual windows and edges."""
    from torchhmm import mlpg

    solved.copy_(mlpg(means.cpu().flatten(2), variances.cpu().flatten(2), mask=live.cpu()).to(torch.float64))


_chain_replay = _ChainReplay()
REPLAYS = {
    "torchhmm.ops.lattice.gpu.viterbi._viterbi": _replay_lattice,
    "torchhmm.ops.chain.gpu.forward.forward_kernel": _chain_replay.forward,
    "torchhmm.ops.chain.gpu.backward.backward_kernel": _chain_replay.backward,
    "torchhmm.ops.mlpg.gpu.banded._solve_rows": _replay_mlpg,
}
"""For sizes that the interpreter would take hours over, the CPU's kernels supply the answers."""
