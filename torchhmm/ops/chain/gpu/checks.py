"""The inputs on which the chain's kernels check themselves."""

import torch

from torchhmm.ops.chain.gpu.arguments import VARIANTS
from torchhmm.ops.chain.gpu.sums import GpuSums
from torchhmm.ops.chain.gpu.viterbi import best_path
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.torch_path import routing as torch_path
from torchhmm.ops.kernels.trust import SelfCheck, require_agreement
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY


def _awkward_chain(dtype: torch.dtype, is_banded: bool, steps: int) -> Chain:
    """More states than a tile holds, ties, forbidden moves and holes. One row is empty, and one needs float64."""
    generator = torch.Generator().manual_seed(0)
    states = 130 if is_banded else 34

    def whole_numbers(*shape: int) -> torch.Tensor:
        return torch.randint(-3, 3, shape, generator=generator).to(dtype)

    emissions = whole_numbers(3, steps, states)
    transitions = whole_numbers(states, 5 if is_banded else states)
    # State 0 leads nowhere. It is far ahead at the end of row 0, where the best path therefore lags.
    transitions[0] = LOG_ZERO
    emissions[0, -1, 0] += 2 * MAX_LAG
    end = whole_numbers(states)
    end[0] = LOG_ZERO
    mask = torch.ones(3, steps, dtype=torch.bool)
    mask[1, ::2] = False
    emissions[~mask] = torch.nan
    return Chain(
        emissions=emissions,
        transitions=transitions,
        start=whole_numbers(states),
        end=end,
        lengths=torch.tensor([steps, 6, 0]),
        mask=mask,
        offset=-2 if is_banded else None,
    )


def _compare_viterbi(device: torch.device, dtype: torch.dtype, is_banded: bool) -> None:
    chain = _awkward_chain(dtype, is_banded, RECENTRE_EVERY)
    require_agreement(best_path(chain.to(device)), torch_path.decode(chain))


def _compare_sums(device: torch.device, dtype: torch.dtype, is_banded: bool) -> None:
    chain = _awkward_chain(dtype, is_banded, 6)
    weights = torch.tensor([0.5, -2.0, 1.0], dtype=dtype)
    tags = None if is_banded else torch.arange(1, 19).view(3, 6)
    sums = GpuSums(chain.to(device), None if tags is None else tags.to(device))
    actual = sums.expectations(weights.to(device))
    expected = torch_path.sums_of(chain, tags).expectations(weights)
    require_agreement([*actual.gradients(), actual.values], [*expected.gradients(), expected.values])


VITERBI_CHECK = SelfCheck(name="chain Viterbi", compare=_compare_viterbi, variants=VARIANTS)
SUMS_CHECK = SelfCheck(name="chain forward-backward", compare=_compare_sums, variants=VARIANTS)
