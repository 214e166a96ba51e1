"""L-BFGS for a convex loss of many weights (Nocedal and Wright, Numerical Optimization, chapter 7).

With a history of m steps it holds 2m + 2 more tensors of the weights' size. `torch.optim.LBFGS` holds about twice as
many, and it imports torch's compiler.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Loss = Callable[[Tensor, Tensor], float]
"""Takes [N] weights and an [N] tensor to overwrite with the gradient, and returns the loss."""

# Wolfe's conditions: a step must lower the loss by this share of what the slope promised, and flatten the slope.
_LEAST_DECREASE = 1e-4
_MOST_SLOPE_LEFT = 0.9
_MAX_TRIALS = 12
_GROWTH = 10.0
# Along a direction that is flatter than this, there is nothing left to gain.
_FLAT_SLOPE = 1e-9


class _Step(NamedTuple):
    move: Tensor
    """[N]: how the weights changed."""
    gradient_change: Tensor
    """[N]"""
    curvature: float
    """The dot product of the two, which is positive."""


class _Trial(NamedTuple):
    """A point along a direction."""

    distance: float
    loss: float
    slope: float


def minimise(loss_with_gradient: Loss, weights: Tensor, iterations: int, history_size: int) -> None:
    """Moves `weights` [N] towards the minimum, in place. Stops early once rounding hides any further gain."""
    history: deque[_Step] = deque()
    # One block is used throughout, because large tensors that come and go leave holes in the heap.
    spare = list(weights.new_empty(2 * history_size + 2, len(weights)))
    gradient = spare.pop()
    loss = loss_with_gradient(weights, gradient)
    for _ in range(iterations):
        direction = _direction(gradient, history, out=spare.pop())
        start = _Trial(distance=0.0, loss=loss, slope=_dot(gradient, direction))
        if start.slope > -_FLAT_SLOPE:
            return
        # With no history to give the direction a scale, the first try is a short one.
        distance = 1.0 if history else min(1.0, 1 / float(torch.linalg.vector_norm(gradient, 1)))
        if len(history) == history_size:
            oldest = history.popleft()
            spare += [oldest.move, oldest.gradient_change]
        new_gradient = spare.pop()
        end = _search_line(loss_with_gradient, weights, new_gradient, direction, start, distance)
        if end is None:
            return
        move = direction.mul_(end.distance)
        gradient_change = gradient.neg_().add_(new_gradient)
        history.append(_Step(move, gradient_change, curvature=end.distance * (end.slope - start.slope)))
        loss = end.loss
        gradient = new_gradient


def _direction(gradient: Tensor, history: deque[_Step], out: Tensor) -> Tensor:
    """[N]: Newton's step, with the curvature that the history implies. This is the two-loop recursion."""
    direction = torch.neg(gradient, out=out)
    if not history:
        return direction
    shares = []
    for step in reversed(history):
        share = _dot(step.move, direction) / step.curvature
        direction.sub_(step.gradient_change, alpha=share)
        shares.append(share)
    latest = history[-1]
    direction.mul_(latest.curvature / _dot(latest.gradient_change, latest.gradient_change))
    for step, share in zip(history, reversed(shares), strict=True):
        correction = _dot(step.gradient_change, direction) / step.curvature
        direction.add_(step.move, alpha=share - correction)
    return direction


def _search_line(
    loss_with_gradient: Loss, weights: Tensor, gradient: Tensor, direction: Tensor, start: _Trial, distance: float
) -> _Trial | None:
    """Moves `weights` to a point that meets the strong Wolfe conditions, and leaves its gradient in `gradient`.

    If there is none to be found, the weights go back to the start.
    """
    too_short = start
    too_long = None
    moved = 0.0
    for _ in range(_MAX_TRIALS):
        weights.add_(direction, alpha=distance - moved)
        moved = distance
        loss = loss_with_gradient(weights, gradient)
        trial = _Trial(distance=distance, loss=loss, slope=_dot(gradient, direction))
        is_lower = loss <= start.loss + _LEAST_DECREASE * distance * start.slope
        if is_lower and abs(trial.slope) <= -_MOST_SLOPE_LEFT * start.slope:
            return trial
        if is_lower and trial.slope < 0:
            too_short = trial
        else:
            too_long = trial
        distance = _GROWTH * distance if too_long is None else _between(too_short, too_long)
    weights.sub_(direction, alpha=moved)
    return None


def _between(near: _Trial, far: _Trial) -> float:
    """The distance at which the cubic through two trials is lowest, or else the one halfway."""
    width = far.distance - near.distance
    halfway = near.distance + width / 2
    if not near.slope < 0 < far.slope:
        return halfway
    bend = near.slope + far.slope - 3 * (far.loss - near.loss) / width
    root = math.sqrt(bend * bend - near.slope * far.slope)
    lowest = far.distance - width * (far.slope + root - bend) / (far.slope - near.slope + 2 * root)
    return lowest if near.distance < lowest < far.distance else halfway


def _dot(first: Tensor, second: Tensor) -> float:
    # Under autocast, `@` would round both to half precision.
    return float(torch.dot(first, second))
