"""Solves the stiffest blocks by Gentleman's (1973) rotations, which keep digits that the normal equations lose."""

from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.ops.kernels.vectors import Vector, fill, item, load, store
from torchhmm.ops.mlpg.cpu.normal import TOO_STIFF
from torchhmm.ops.mlpg.cpu.systems import (
    LANES,
    Block,
    Systems,
    Work,
    find_residuals,
    is_kept,
    is_live,
    read,
    stop_of,
    substitute_back,
)
from torchhmm.ops.mlpg.stiffness import ORTHOGONAL_REFINEMENTS

# The weight of an entry before any equation has reached it. Zero would be divided by.
_EMPTY = 1e-140


@kernel
def solve_rows(first_row: int, stop_row: int, systems: Systems, taps: ndarray, work: Work, outcomes: ndarray) -> None:
    """Solves the blocks whose `outcomes` say that they were too stiff."""
    for row in range(first_row, stop_row):
        stop = stop_of(systems.live, row)
        for number in range(outcomes.shape[1]):
            if outcomes[row, number] != TOO_STIFF:
                continue
            block = Block(row=row, stop=stop, dimension=number * LANES)
            for refinement in range(ORTHOGONAL_REFINEMENTS + 1):
                if refinement > 0:
                    find_residuals(systems, block, taps, work)
                _rotate_in(systems, block, taps, work, refinement > 0)
                substitute_back(systems, block, taps.shape[1], work.triangle, refinement > 0)


@stage
def _rotate_in(systems: Systems, block: Block, taps: ndarray, work: Work, is_correction: bool) -> None:
    """Adds each equation to the triangle. For a correction, the static means carry the residuals; the rest are 0."""
    windows, span = taps.shape
    triangle = work.triangle
    # A vector for each tap, and one for the right-hand side. The pulls are not needed until the next residuals.
    equation = work.pulls
    entry_size = (span + 1) * LANES
    for entry in range(block.stop + 2 * span - 2):
        for slot in range(span + 1):
            store(triangle, entry * entry_size + slot * LANES, fill(triangle, 0.0 if slot else _EMPTY))
    for frame in range(block.stop):
        for window in range(windows):
            if not is_kept(systems, block, frame, window):
                continue
            variance = read(systems.variances, block, frame, window, triangle)
            if not is_correction:
                mean = read(systems.means, block, frame, window, triangle)
            elif window == 0:
                mean = variance * load(work.residuals, (frame + systems.left) * LANES)
            else:
                mean = fill(triangle, 0.0)
            store(equation, span * LANES, mean)
            first_tap = span
            for tap in range(span - 1, -1, -1):
                coefficient = item(taps, window * span + tap) if is_live(systems, block, frame + tap) else 0.0
                store(equation, tap * LANES, fill(triangle, coefficient))
                first_tap = tap if coefficient != 0 else first_tap
            weight = fill(triangle, 1.0) / variance
            for tap in range(first_tap, span):
                weight = _rotate(triangle, (frame + tap) * entry_size, equation, tap, span, weight)


@stage
def _rotate(triangle: ndarray, at: int, equation: ndarray, tap: int, span: int, weight: Vector) -> Vector:
    """Eliminates one tap of the equation against the triangle's entry `at`. Returns the weight of what is left."""
    pivot = load(equation, tap * LANES)
    weight_before = load(triangle, at)
    weight_after = weight_before + weight * pivot * pivot
    entry_share = weight_before / weight_after
    equation_share = weight * pivot / weight_after
    store(triangle, at, weight_after)
    for later in range(tap + 1, span + 1):
        slot = span if later == span else later - tap
        in_entry = load(triangle, at + slot * LANES)
        in_equation = load(equation, later * LANES)
        store(triangle, at + slot * LANES, entry_share * in_entry + equation_share * in_equation)
        store(equation, later * LANES, in_equation - pivot * in_entry)
    return weight * entry_share
