"""The comparison with the torch path that the kernel must pass before it is used."""

import torch

from torchhmm.ops.kernels.trust import SelfCheck, require_agreement
from torchhmm.ops.mlpg.gpu.banded import solve
from torchhmm.ops.mlpg.torch_path.cyclic import solve_normal_equations
from torchhmm.ops.mlpg.windows import Rows, Windows

# Lopsided, and with a band wider than one of the kernel's tiles.
_WIDE_WINDOWS = ((1.0,), (6, 3, (0.3, 0, 0, 0, 0, 0, -1.0, 0, 0, 0.5)))


def _compare(device: torch.device, dtype: torch.dtype) -> None:
    generator = torch.Generator().manual_seed(0)
    # One row has a gap, one has padding and one is empty.
    live = torch.arange(12) < torch.tensor([12, 3, 0])[:, None]
    live[0, 4] = False

    usual_rows = Rows.of(Windows.of(None), live, "drop")
    # More dimensions than a program has lanes.
    means, noise = torch.randn(2, *usual_rows.kept.shape, 35, dtype=dtype, generator=generator)
    is_dropped = ~usual_rows.kept[..., None]
    variances = noise.exp().masked_fill(is_dropped, torch.nan)
    _compare_solves(device, usual_rows, means.masked_fill(is_dropped, torch.nan), variances)

    wide_rows = Rows.of(Windows.of(_WIDE_WINDOWS), live, "zero")
    means, noise = torch.randn(2, *wide_rows.kept.shape, 19, dtype=dtype, generator=generator)
    shared_variances = noise[0, 0].exp()
    _compare_solves(device, wide_rows, means.masked_fill(~live[..., None, None], torch.nan), shared_variances)


def _compare_solves(device: torch.device, rows: Rows, means: torch.Tensor, variances: torch.Tensor) -> None:
    rows_on_device = Rows(windows=rows.windows, live=rows.live.to(device), kept=rows.kept.to(device))
    from_kernel = solve(rows_on_device, means.to(device), variances.to(device).expand(means.shape))
    from_torch = solve_normal_equations(rows, means, variances.expand(means.shape), torch.float64)
    require_agreement([from_kernel], [from_torch])


SELF_CHECK = SelfCheck(name="MLPG", compare=_compare, variants=((torch.float32,), (torch.float64,)))
