"""Viterbi's torch path."""

from functools import reduce
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import PackedMoves, is_sparse
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY, finite_or_zero, widest_float

_MIN_TILE = 48
_VECTOR = 16
# Up to this many positions times pairs of states, operator calls cost more than finding every back-pointer.
_CPU_POINTER_CELLS, _DEVICE_POINTER_CELLS = 1 << 18, 1 << 24


class MaxPass:
    """The forward pass over a packing with at least one position. It keeps maxima, and no back-pointers."""

    def __init__(self, chain: Chain, packing: Packing) -> None:
        best = packing.pack(chain.emissions)
        spare, sparse = -best.shape[1] % _VECTOR, is_sparse(chain)
        if spare and best.shape[1] > 2 * _VECTOR and chain.is_shared and not sparse:
            # Impossible states fill the last vector, which is quicker than a scalar loop over what is left.
            best = pad(best, (0, spare), value=LOG_ZERO)
            start, end = (None if edge is None else pad(edge, (0, spare)) for edge in (chain.start, chain.end))
            chain = chain._replace(transitions=pad(chain.transitions, (0, spare, 0, spare)), start=start, end=end)
        self.moves = moves = PackedMoves(chain, packing, best.dtype, sparse)
        self.is_plain = is_plain = moves.sources is None and not moves.picks
        if is_plain:
            # Stored state by state, the sums come out as [K, n, K], and their maximum runs along whole slabs.
            best = best.T.contiguous().T
            cuts = [size for before, after in pairwise([*packing.sizes, 0]) for size in (after, before - after)]
            slabs = best.T.unsqueeze(2).split_with_sizes(cuts, 1)[::2]  # each step's continuing rows
            table = moves.tables.contiguous().unsqueeze(1)
        self.best, steps = best, packing.steps(best)
        """[N, K]: the best score of a prefix that ends in each state."""
        self.earlier = packing.continuing(steps)
        """Per step but the last: [n, K], the best score of a prefix, for the rows that go on."""
        self.shifts = best.new_zeros(len(packing.rows))
        """[R]: what was subtracted from each row on the way."""
        # Many states are taken in tiles, so that the sums need no more room than the emissions.
        tile = max(len(steps), _MIN_TILE)
        is_tiled = moves.tables.shape[-2] > tile

        if chain.start is not None:
            steps[0].add_(chain.start)
        for index, current in enumerate(steps[1:]):
            if not is_plain:
                current.add_((moves.spread(self.earlier[index]) + moves.at(index)).amax(1))
            elif is_tiled:
                tiles = zip(slabs[index].split(tile), table.split(tile), strict=True)
                current.add_(reduce(torch.maximum, ((part + scores).amax(0) for part, scores in tiles)))
            else:
                current.add_((slabs[index] + table).amax(0))
            if (index + 2) % RECENTRE_EVERY == 0:
                peaks = finite_or_zero(current.amax(1))
                current.sub_(peaks.unsqueeze(1))
                self.shifts[: len(peaks)] += peaks
        final = best.index_select(0, packing.last)
        self.final = final if chain.end is None else final.add_(chain.end)
        """[R, K]: the best score of a whole path that ends in each state, less `shifts`."""


def best_path(chain: Chain, packing: Packing) -> tuple[Tensor, Tensor, bool]:
    """Paths, scores, and whether a path lagged too far for float32. Such a row scores NaN."""
    if not packing.sizes:
        return packing.unpack(packing.sources, -1), chain.emissions.new_zeros(len(chain.emissions)), False
    with torch.inference_mode():  # where views and operators cost less
        forward = MaxPass(chain, packing)
        scores, winners = forward.final.max(1)
        cells = forward.best.numel() * forward.best.shape[1]
        is_small = cells <= (_CPU_POINTER_CELLS if scores.is_cpu else _DEVICE_POINTER_CELLS)
        states = (_trace_by_doubling if forward.is_plain and is_small else _trace_by_steps)(forward, packing, winners)
        possible = scores > LOG_ZERO
        lagging, starts = torch.zeros_like(possible), [0, *accumulate(packing.sizes)]
        for index in range(RECENTRE_EVERY - 1, len(packing.sizes), RECENTRE_EVERY):
            step = slice(starts[index], starts[index + 1])
            lagging[: packing.sizes[index]] |= forward.best[step].gather(1, states[step, None]).squeeze(1) < -MAX_LAG
        states = states.where(possible.index_select(0, packing.ranks), -1)
        can_widen = scores.dtype is not widest_float(scores) and not scores.is_meta
        any_lagging = can_widen and bool(lagging.logical_and_(possible).any())
        if any_lagging:
            scores.masked_fill_(lagging, torch.nan)
    return packing.unpack(states, -1), packing.unsort(scores + forward.shifts), any_lagging


def _trace_by_steps(forward: MaxPass, packing: Packing, winners: Tensor) -> Tensor:
    """[N] states from the [R] last ones. It finds the argmax again along the one path that needs it."""
    moves, sizes = forward.moves, packing.sizes
    chosen = [winners[: sizes[-1]]]
    for index in reversed(range(len(sizes) - 1)):
        states = moves.source(moves.into(chosen[-1], forward.earlier[index], index).argmax(1), chosen[-1])
        ending = sizes[index] > sizes[index + 1]
        chosen.append(torch.cat([states, winners[sizes[index + 1] : sizes[index]]]) if ending else states)
    return torch.cat(chosen[::-1])


def _trace_by_doubling(forward: MaxPass, packing: Packing, winners: Tensor) -> Tensor:
    """The same in O(log T) operator calls: all back-pointers at once, then jumps that double in length."""
    if len(packing.previous) == 0:
        return winners
    ways = forward.best.T.index_select(1, packing.previous).unsqueeze(2) + forward.moves.tables.unsqueeze(1)
    return follow_pointers(_first_argmax(ways), packing, winners)


def follow_pointers(pointers: Tensor, packing: Packing, winners: Tensor) -> Tensor:
    """[N] states, from the [R] last ones and from `pointers` [N - R, K] to the state before each."""
    states, first = pointers.shape[1], len(packing.rows)
    cells = torch.add(winners, packing.last, alpha=states)
    cells_before = torch.add(pointers, packing.previous.unsqueeze(1), alpha=states)
    # A row's first position points at itself.
    jumps = torch.cat([torch.arange(first * states, device=cells.device), cells_before.flatten()])
    for doubling in range((packing.longest - 1).bit_length()):
        jumps = jumps.index_select(0, jumps) if doubling else jumps
        cells = torch.cat([cells, jumps.index_select(0, cells)])
    return cells.new_empty(len(packing.sources)).index_copy_(0, cells // states, cells % states)


def _first_argmax(ways: Tensor) -> Tensor:
    """[K, n, K] → [n, K]. On the CPU, pooling has a vector loop for this, and argmax has none."""
    if not ways.is_cpu:
        return ways.argmax(0)
    channels_last = ways.reshape(1, len(ways), 1, -1).permute(0, 3, 1, 2)
    return max_pool2d(channels_last, (len(ways), 1), return_indices=True)[1].view(ways.shape[1:])
