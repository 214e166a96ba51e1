"""The input on which the lattice's kernel checks itself."""

import torch
from torch import Tensor

from torchhmm.ops.kernels.trust import SelfCheck, require_agreement
from torchhmm.ops.lattice.gpu.viterbi import viterbi
from torchhmm.ops.lattice.torch_path import best_path
from torchhmm.ops.lattice.types import Lattice, Transitions
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY

_STATES = 9
_GROUPS = 4
_CONTEXTS = 3


def _compare(device: torch.device, dtype: torch.dtype) -> None:
    """More sequences and nodes than a tile holds, with ties, forbidden moves and an empty sequence."""
    generator = torch.Generator().manual_seed(0)

    def integers(stop: int, *shape: int) -> Tensor:
        return torch.randint(stop, shape, generator=generator, dtype=torch.int32)

    lengths = torch.tensor([3, 0, RECENTRE_EVERY + 2, 1, 7, 2, RECENTRE_EVERY - 1, 5, 4, 9])
    offsets = torch.tensor([0, 1, 3, 6, 11])
    lattice = Lattice(
        lengths=lengths,
        symbols=integers(len(offsets) - 1, int(lengths.sum())),
        offsets=offsets,
        states=integers(_STATES - 1, 11),
        emissions=integers(3, 11).to(dtype),
    )
    pairs = integers(3, _STATES, _STATES).to(dtype)
    transitions = Transitions(
        pairs=pairs.masked_fill(integers(20, _STATES, _STATES) == 0, LOG_ZERO),
        groups=integers(_GROUPS, _STATES),
        contexts=integers(_CONTEXTS, _GROUPS, _GROUPS),
        triples=integers(3, _CONTEXTS, _GROUPS).to(dtype),
    )
    actual = viterbi(lattice.to(device), transitions.to(device))
    require_agreement(actual, best_path.viterbi(lattice, transitions, None))


VITERBI_CHECK = SelfCheck(name="lattice Viterbi", compare=_compare, variants=((torch.float32,), (torch.float64,)))
