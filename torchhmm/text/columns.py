"""A column of strings, such as the words or the tags of a corpus, kept as numbers."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.text.numbering import Numbering, numbers_of


class Column(NamedTuple):
    """One string for each of N rows."""

    values: list[str]
    """The distinct strings."""
    ids: Tensor
    """[N] int64: each row's index into `values`."""

    @classmethod
    def of(cls, strings: Iterable[str]) -> "Column":
        """Numbers the strings in the order in which they are met."""
        numbering: Numbering[str] = Numbering()
        ids = torch.from_numpy(numbering.number_all(strings))
        return cls(values=numbering.values(), ids=ids)

    def strings(self) -> Iterable[str]:
        """Each row's string."""
        return map(self.values.__getitem__, self.ids.tolist())

    def counts(self, weights: Tensor | None = None) -> Tensor:
        """[len(values)]: how often each string occurs. A row counts once, or as often as `weights` [N] says."""
        if weights is not None:
            weights = weights.double()
        return torch.bincount(self.ids, weights, minlength=len(self.values)).long()

    def ranked(
        self, weights: Tensor, rename: Callable[[str], str] = str, last: Callable[[str], bool] = lambda _: False
    ) -> "Column":
        """The same rows, numbered anew with the commonest string first, and ties in alphabetical order.

        Args:
            weights: [N], how often each row counts.
            rename: applied to every string first. Strings that get the same name are merged.
            last: true of the names that are to follow all others, however common they are.
        """
        names = list(map(rename, self.values))
        totals: defaultdict[str, int] = defaultdict(int)
        for name, frequency in zip(names, self.counts(weights).tolist(), strict=True):
            totals[name] += frequency
        ranked_names = sorted(totals, key=lambda name: (last(name), -totals[name], name))
        ranks = numbers_of(ranked_names)
        new_ids = torch.tensor([ranks[name] for name in names])
        return Column(values=ranked_names, ids=new_ids[self.ids])
