"""Matrix products that keep all their digits, whatever precision the user has let torch use."""

from torch import Tensor

from torchhmm.ops.numerics import float_for_products


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, never in TF32: for results that are small differences of such products."""
    wide = float_for_products(right)
    return (left.to(wide) @ right.to(wide)).to(right.dtype)
