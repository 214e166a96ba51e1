"""Which sequences of labels the span-labelling schemes allow."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_PREFIXES = {
    "BIO": ("B", "I"),
    "BIOES": ("B", "I", "E", "S"),
    "BILOU": ("B", "I", "L", "U"),
    "BMES": ("B", "M", "E", "S"),
}


class LegalMoves(NamedTuple):
    transitions: Tensor
    """[K, K] bool: whether label j may follow label i."""
    start: Tensor
    """[K] bool: whether a label may come first."""
    end: Tensor
    """[K] bool: whether a label may come last."""


def legal_moves(labels: Sequence[str], scheme: str) -> LegalMoves:
    """The moves that keep spans well formed, among K labels such as "O" and "B-PER"."""
    if not isinstance(scheme, str) or scheme.upper() not in _PREFIXES:
        raise ValueError(f"scheme must be 'BIO', 'BIOES', 'BILOU' or 'BMES', got {scheme!r}")
    scheme = scheme.upper()
    _check_labels(labels, scheme)
    continues_span = torch.tensor([label[0] in "IMEL" for label in labels])
    leaves_span_open = torch.tensor([label[0] in "BIM" for label in labels])
    # BIO has no label that closes a span, so there a span may stop after any label.
    may_stop = ~leaves_span_open if scheme != "BIO" else torch.ones_like(leaves_span_open)
    span_types = [label[2:] for label in labels]
    same_type = torch.tensor([[previous == following for following in span_types] for previous in span_types])
    may_continue = leaves_span_open[:, None] & same_type
    transitions = torch.where(continues_span, may_continue, may_stop[:, None])
    return LegalMoves(transitions=transitions, start=~continues_span, end=may_stop)


def _check_labels(labels: Sequence[str], scheme: str) -> None:
    prefixes = _PREFIXES[scheme]
    for label in labels:
        if not _is_label(label, prefixes):
            raise ValueError(
                f"label {label!r} does not fit {scheme}: expected O, "
                f"or one of {', '.join(prefixes)} and a type, as in B-PER"
            )
    if len(set(labels)) < len(labels):
        raise ValueError("labels must all differ")


def _is_label(label: object, prefixes: Sequence[str]) -> bool:
    if not isinstance(label, str):
        return False
    prefix = label[:1]
    separator = label[1:2]
    return label == "O" or (prefix in prefixes and separator in ("", "-", "_"))
