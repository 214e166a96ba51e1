"""The part of `mlpg` that reads values: it checks them, plans the solving, and solves."""

from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.checks import check_lengths
from torchhmm.ops.mlpg.autograd import Generate
from torchhmm.ops.mlpg.checks import check_values
from torchhmm.ops.mlpg.solving import Plan
from torchhmm.ops.mlpg.stiffness import find_stiff_systems
from torchhmm.ops.mlpg.windows import Edges, Rows, Windows, live_frames


def generate(
    means: Tensor, variances: Tensor, lengths: Tensor | None, mask: Tensor | None, windows: Windows,
    edges: Edges, is_full: bool, backend: Backend,
) -> Tensor:  # fmt: skip
    """The arguments' shapes are already checked, and the means and the variances have one type."""
    batch, steps, features = means.shape
    size = features // len(windows.taps)
    rows = Rows.of(windows, live_frames(means, lengths, mask), edges)
    has_cpu_kernels = use_fused(backend, means)
    if means.numel() == 0:
        check_lengths(lengths, steps)
        return means[..., :size] + variances.sum() * 0  # keeps both in the graph
    if is_full:
        spreads = variances.expand(batch, steps, features, features)
    else:
        spreads = variances.expand(means.shape).unflatten(2, (-1, size))
    if is_full or has_cpu_kernels:  # these solvers check the variances themselves
        check_lengths(lengths, steps)
        stiff = None
    else:
        stiff = find_stiff_systems(rows, spreads, check_values(means, variances, rows.live, lengths))
    plan = Plan(rows=rows, is_full=is_full, stiff=stiff, backend=backend)
    return Generate.apply(plan, means.unflatten(2, (-1, size)), spreads).to(means.dtype)
