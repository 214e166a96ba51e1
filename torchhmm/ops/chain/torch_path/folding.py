"""Long rows, cut into pieces that run side by side.

A piece needs the scores with which the piece before it ends, so it starts from a guess. But a chain soon forgets how
it started, and the pieces' ends are then right although their starts were not. So they run again from those ends, in
sweeps, until every piece ends where the next one started. That check makes the result exact, and a sweep costs no
more than the plain recurrence. A chain that never forgets, such as a left-to-right one, does not settle.
"""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.numerics import LONG_ROW, MAX_SWEEPS

# With more moves than this in one step, arithmetic costs more than operator calls, and sweeps would only add to it.
_CPU_STEP_MOVES = 1 << 13
_DEVICE_STEP_MOVES = 1 << 21
# A folded step holds the moves of all the pieces at once.
_MAX_FOLDED_MOVES = 1 << 33


def long_rows(chain: Chain, packing: Packing) -> np.ndarray | None:
    """[B, 1] bool: the rows that should not go step by step. None if there are none."""
    if len(packing.sizes) < LONG_ROW or chain.emissions.is_meta:
        return None
    lengths = packing.live.sum(1, keepdims=True)
    is_long = lengths >= LONG_ROW
    step_budget = _CPU_STEP_MOVES if chain.emissions.is_cpu else _DEVICE_STEP_MOVES
    moves = int(lengths[is_long].sum()) * chain.transitions.shape[-2:].numel()
    is_worth_it = moves <= min(step_budget * len(packing.sizes), _MAX_FOLDED_MOVES)
    return is_long if is_worth_it else None


class FoldedPacking(Packing):
    """Step 0 holds the rows' first positions. The rest of each row is cut into pieces, which share the other steps.

    Pieces are sorted longest first, so from step 1 on, those still running are the first few.
    """

    def __init__(self, live: np.ndarray, device: torch.device, piece_steps: int) -> None:
        """`live` [B, T] bool, in which no row has just one position."""
        self.live = live
        rows = np.flatnonzero(live.any(1))
        lengths = live.sum(1)[rows]

        # These arrays list the live positions row by row.
        row_starts = lengths.cumsum() - lengths
        ranks = np.arange(len(rows)).repeat(lengths)
        index_in_row = np.arange(len(ranks)) - row_starts[ranks]
        steps = np.where(index_in_row > 0, (index_in_row - 1) % piece_steps + 1, 0)
        left_in_row = lengths[ranks] - 1 - index_in_row
        piece_lengths = np.where(steps > 0, np.minimum(steps + left_in_row, piece_steps), 0)

        # `order` lists them in their packed order, and `places` says where each one goes.
        order = np.lexsort((-piece_lengths, steps))
        places = order.argsort()
        self.sizes = np.bincount(steps).tolist()
        self._send(
            device,
            rows=rows,
            ranks=ranks[order],
            sources=live.ravel().nonzero()[0][order],
            previous=places[order[len(rows) :] - 1],
            last=places[row_starts + lengths - 1],
        )
        self.longest = int(lengths.max())
        self.affordable_sweeps = MAX_SWEEPS
        """How many sweeps are worth trying before going step by step."""
        if device.type != "cpu":
            # Arithmetic is nearly free there, and this many sweeps make an eighth of the calls that the steps would.
            self.affordable_sweeps = max(self.longest // piece_steps // 8, MAX_SWEEPS)
        self.joints: Tensor = self.previous[: self.sizes[1]]
        """[pieces]: the position before each piece."""
