"""AdaGrad that can touch only the rows of a table that a batch uses.

`torch.optim.Adagrad` would need a sparse tensor for that, which it coalesces at every step, and it cannot keep one
rate for a whole row.
"""

from torch import Tensor

from torchhmm.learning.row_gradients import RowGradient

# The sums of squares start here, which keeps a feature's first step in proportion to its error.
FIRST_SQUARES = 0.1


class AdaGrad:
    """Trains one tensor in place. A weight moves by `rate` × its gradient / the root of its summed squared gradients.

    With `rate_per_row`, the weights in a row of a table [R, D] share one sum of squares, which saves memory.
    """

    def __init__(self, weights: Tensor, rate: float, *, rate_per_row: bool = False) -> None:
        self._weights = weights.detach()
        self._rate = rate
        self._rate_per_row = rate_per_row
        shape = weights.shape[:1] if rate_per_row else weights.shape
        self._squares = self._weights.new_full(shape, FIRST_SQUARES)

    def state(self, name: str) -> dict[str, Tensor]:
        """What a step changes, for `Learner.state`. `name` is that of the weights."""
        return {name: self._weights, f"{name}.squares": self._squares}

    def step(self, gradient: Tensor) -> None:
        """`gradient` has the shape of the weights."""
        self._add_squares(self._squares, gradient)
        self._move(self._weights, gradient, self._squares.rsqrt())

    def step_rows(self, gradient: RowGradient) -> None:
        squares = self._squares.index_select(0, gradient.rows)
        self._add_squares(squares, gradient.values)
        self._squares.index_copy_(0, gradient.rows, squares)
        weights = self._weights.index_select(0, gradient.rows)
        self._move(weights, gradient.values, squares.rsqrt_())
        self._weights.index_copy_(0, gradient.rows, weights)

    def _add_squares(self, squares: Tensor, gradient: Tensor) -> None:
        if self._rate_per_row:
            squares.add_(gradient.square().sum(1))
        else:
            squares.addcmul_(gradient, gradient)

    def _move(self, weights: Tensor, gradient: Tensor, scales: Tensor) -> None:
        weights.addcmul_(gradient, scales[:, None] if self._rate_per_row else scales, value=-self._rate)
