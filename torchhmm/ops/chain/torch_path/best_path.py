"""Viterbi's torch path."""

from functools import reduce
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import PackedMoves, is_sparse
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import SearchResult
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY, finite_or_zero, widest_float

_MIN_TILE_STATES = 48
_VECTOR_LANES = 16
# Up to this many positions times pairs of states, operator calls cost more than finding every back-pointer.
_CPU_POINTER_CELLS = 1 << 18
_DEVICE_POINTER_CELLS = 1 << 24


class MaxPass:
    """The forward pass over a packing with at least one position. It keeps maxima, and no back-pointers."""

    def __init__(self, chain: Chain, packing: Packing) -> None:
        best = packing.pack(chain.emissions)
        sparse = is_sparse(chain)
        states = best.shape[1]
        spare_lanes = -states % _VECTOR_LANES
        if spare_lanes and states > 2 * _VECTOR_LANES and chain.is_shared and not sparse:
            # Impossible states fill the last vector, which is quicker than a scalar loop over what is left.
            best = pad(best, (0, spare_lanes), value=LOG_ZERO)
            chain = _with_padded_moves(chain, spare_lanes)
        self.moves = PackedMoves(chain, packing, best.dtype, sparse)
        self.has_one_dense_table = self.moves.sources is None and not self.moves.picks
        if self.has_one_dense_table:
            # Stored state by state, a step's sums come out as [K, n, K], and their maximum runs along whole slabs.
            best = best.T.contiguous().T
        self.best = best
        """[N, K]: the best score of a prefix that ends in each state."""
        steps = packing.steps(best)
        self.earlier = packing.continuing(steps)
        """For each step but the last: [n, K], the part of `best` for the rows that go on."""
        self.shifts = best.new_zeros(len(packing.rows))
        """[R]: what was subtracted from each row on the way."""
        if chain.start is not None:
            steps[0].add_(chain.start)
        self._run_steps(packing, steps)
        final = best.index_select(0, packing.last)
        self.final = final if chain.end is None else final.add_(chain.end)
        """[R, K]: the best score of a whole path that ends in each state, less `shifts`."""

    def _run_steps(self, packing: Packing, steps: tuple[Tensor, ...]) -> None:
        """Each of `steps` holds its emissions, and gets the score of the best way into each state added to them."""
        moves = self.moves
        if self.has_one_dense_table:
            slabs = _continuing_slabs(self.best, packing)
            table = moves.tables.contiguous().unsqueeze(1)
        # Many states are taken in tiles, so that the sums need no more room than the emissions.
        tile_states = max(len(steps), _MIN_TILE_STATES)
        is_tiled = moves.tables.shape[-2] > tile_states
        for previous, current in enumerate(steps[1:]):
            if not self.has_one_dense_table:
                current.add_((moves.spread(self.earlier[previous]) + moves.at(previous)).amax(1))
            elif is_tiled:
                current.add_(_max_by_tiles(slabs[previous], table, tile_states))
            else:
                current.add_((slabs[previous] + table).amax(0))
            steps_taken = previous + 2
            if steps_taken % RECENTRE_EVERY == 0:
                peaks = finite_or_zero(current.amax(1))
                current.sub_(peaks.unsqueeze(1))
                self.shifts[: len(peaks)] += peaks


def _with_padded_moves(chain: Chain, extra_states: int) -> Chain:
    """The chain with transition, start and end scores for more states. Its emissions are not padded."""
    return chain.with_scores(
        emissions=chain.emissions,
        transitions=pad(chain.transitions, (0, extra_states, 0, extra_states)),
        start=None if chain.start is None else pad(chain.start, (0, extra_states)),
        end=None if chain.end is None else pad(chain.end, (0, extra_states)),
    )


def _continuing_slabs(best: Tensor, packing: Packing) -> tuple[Tensor, ...]:
    """For each step, a [K, n, 1] view of `best` [N, K] for the rows that go on. One operator call makes them all."""
    continuing_and_ending: list[int] = []
    for size, next_size in pairwise([*packing.sizes, 0]):
        continuing_and_ending += (next_size, size - next_size)
    return best.T.unsqueeze(2).split_with_sizes(continuing_and_ending, 1)[::2]


def _max_by_tiles(slab: Tensor, table: Tensor, tile_states: int) -> Tensor:
    """`(slab + table).amax(0)`, for a few of the states on that axis at a time."""
    tiles = zip(slab.split(tile_states), table.split(tile_states), strict=True)
    tile_maxima = ((before + moves).amax(0) for before, moves in tiles)
    return reduce(torch.maximum, tile_maxima)


def best_path(chain: Chain, packing: Packing) -> SearchResult:
    """The search of the rows in `packing`. The others come back as empty ones."""
    if not packing.sizes:
        return packing.unpack(packing.sources, -1), chain.emissions.new_zeros(len(chain.emissions)), False
    with torch.inference_mode():  # where views and operators cost less
        forward = MaxPass(chain, packing)
        scores, last_states = forward.final.max(1)
        states = _trace_back(forward, packing, last_states)
        is_possible = scores > LOG_ZERO
        is_lagging = _lagging_rows(forward, packing, states)
        states = states.where(is_possible.index_select(0, packing.ranks), -1)
        can_widen = scores.dtype is not widest_float(scores) and not scores.is_meta
        any_lagging = can_widen and bool(is_lagging.logical_and_(is_possible).any())
        if any_lagging:
            scores.masked_fill_(is_lagging, torch.nan)
    return packing.unpack(states, -1), packing.unsort(scores + forward.shifts), any_lagging


def _lagging_rows(forward: MaxPass, packing: Packing, states: Tensor) -> Tensor:
    """[R] bool: whether the path of `states` [N] was too far behind the best prefix at a step that was recentred."""
    is_lagging = torch.zeros_like(forward.shifts, dtype=torch.bool)
    step_starts = [0, *accumulate(packing.sizes)]
    for step in range(RECENTRE_EVERY - 1, len(packing.sizes), RECENTRE_EVERY):
        positions = slice(step_starts[step], step_starts[step + 1])
        on_path = forward.best[positions].gather(1, states[positions, None]).squeeze(1)
        is_lagging[: packing.sizes[step]] |= on_path < -MAX_LAG
    return is_lagging


def _trace_back(forward: MaxPass, packing: Packing, last_states: Tensor) -> Tensor:
    """[N]: the states on the best paths, from each row's last one [R]."""
    positions, states = forward.best.shape
    max_cells = _CPU_POINTER_CELLS if last_states.is_cpu else _DEVICE_POINTER_CELLS
    if forward.has_one_dense_table and positions * states * states <= max_cells:
        return _trace_by_doubling(forward, packing, last_states)
    return _trace_by_steps(forward, packing, last_states)


def _trace_by_steps(forward: MaxPass, packing: Packing, last_states: Tensor) -> Tensor:
    """Finds the argmax again, along the one path that needs it."""
    moves = forward.moves
    sizes = packing.sizes
    states = last_states[: sizes[-1]]
    latest_first = [states]
    for step in reversed(range(len(sizes) - 1)):
        ways = moves.into(states, forward.earlier[step], step).argmax(1)
        states = moves.source(ways, states)
        if sizes[step] > sizes[step + 1]:  # some rows end here
            states = torch.cat([states, last_states[sizes[step + 1] : sizes[step]]])
        latest_first.append(states)
    return torch.cat(latest_first[::-1])


def _trace_by_doubling(forward: MaxPass, packing: Packing, last_states: Tensor) -> Tensor:
    """Takes O(log T) operator calls: all back-pointers at once, and then jumps that double in length."""
    if len(packing.previous) == 0:
        return last_states
    before = forward.best.T.index_select(1, packing.previous)
    ways = before.unsqueeze(2) + forward.moves.tables.unsqueeze(1)
    return follow_pointers(_first_argmax(ways), packing, last_states)


def follow_pointers(pointers: Tensor, packing: Packing, last_states: Tensor) -> Tensor:
    """[N] states, from each row's last one [R] and from `pointers` [N - R, K] to the state before each.

    A *cell* is a position and a state, as an index into the flattened [N, K].
    """
    states = pointers.shape[1]
    path_cells = torch.add(last_states, packing.last, alpha=states)
    cells_before = torch.add(pointers, packing.previous.unsqueeze(1), alpha=states)
    # A row's first position points at itself.
    first_cells = torch.arange(len(packing.rows) * states, device=path_cells.device)
    jumps = torch.cat([first_cells, cells_before.flatten()])
    for doubling in range((packing.longest - 1).bit_length()):
        if doubling > 0:
            jumps = jumps.index_select(0, jumps)
        path_cells = torch.cat([path_cells, jumps.index_select(0, path_cells)])
    path = path_cells.new_empty(len(packing.sources))
    return path.index_copy_(0, path_cells // states, path_cells % states)


def _first_argmax(ways: Tensor) -> Tensor:
    """[K, n, K] → [n, K]. On the CPU, pooling has a vector loop for this, and argmax has none."""
    if not ways.is_cpu:
        return ways.argmax(0)
    channels_last = ways.reshape(1, len(ways), 1, -1).permute(0, 3, 1, 2)
    _, indices = max_pool2d(channels_last, (len(ways), 1), return_indices=True)
    return indices.view(ways.shape[1:])
