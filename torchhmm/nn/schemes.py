"""Which moves the span-labelling schemes allow."""

from collections.abc import Sequence

import torch
from torch import Tensor

_PREFIXES = {"BIO": "BI", "BIOES": "BIES"}


def legal_moves(labels: Sequence[str], scheme: str) -> tuple[Tensor, Tensor, Tensor]:
    """Boolean [K, K] moves, [K] first labels and [K] last labels, for names such as "O" and "B-PER"."""
    if not isinstance(scheme, str) or scheme.upper() not in _PREFIXES:
        raise ValueError(f"scheme must be 'BIO' or 'BIOES', got {scheme!r}")
    scheme = scheme.upper()
    for label in labels:
        if not isinstance(label, str) or not (
            label == "O" or (label[:1] in list(_PREFIXES[scheme]) and label[1:2] in ("", "-", "_"))
        ):
            raise ValueError(
                f"label {label!r} does not fit {scheme}: expected O, "
                f"or one of {', '.join(_PREFIXES[scheme])} and a type, as in B-PER"
            )
    if len(set(labels)) < len(labels):
        raise ValueError("labels must all differ")
    continues = torch.tensor([label[0] in "IE" for label in labels])
    is_open = torch.tensor([label[0] in "BI" for label in labels])
    may_close = ~is_open if scheme == "BIOES" else torch.ones_like(is_open)
    same_type = torch.tensor([[label[2:] == following[2:] for following in labels] for label in labels])
    return torch.where(continues, is_open[:, None] & same_type, may_close[:, None]), ~continues, may_close
