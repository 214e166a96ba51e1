"""Reads the best derivations out of a max chart, widest spans first: the torch path."""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chart.recurrence import CELLS_AT_ONCE
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import ChartRules, Derivations, Weights, on_device
from torchhmm.ops.numerics import LOG_ZERO


def backtrace(rules: ChartRules, weights: Weights, spans: Spans, chart: Tensor) -> Derivations:
    """Ties go to the earlier rule, and then to the earlier split point."""
    wholes = on_device(spans.wholes, chart)
    scores = chart[rules.start].index_select(0, wholes)
    # Spans outside the derivation write to one spare row.
    choices = torch.full((spans.count + 1, 4), -1, device=chart.device)
    tops = choices[:, 0]
    tops[wholes] = torch.where(scores > LOG_ZERO, rules.start, -1)
    binary, unary = on_device(rules.binary, chart), on_device(rules.unary, chart)
    by_parent = [
        (on_device(own, chart), int(np.diff(own).max(initial=0))) for own in (rules.first_unary, rules.first_binary)
    ]

    def rules_of(symbols: Tensor, firsts: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """[m, most] rules, padded by repeating the last; and [m] whether there are any."""
        first, stop = firsts[symbols], firsts[symbols + 1]
        own = (first[:, None] + torch.arange(most, device=chart.device)).minimum(stop[:, None] - 1)
        return own.clamp_(min=0), (symbols >= 0) & (stop > first)

    for width in range(spans.longest, 0, -1):
        for row in spans.rows(width, max(CELLS_AT_ONCE // (by_parent[0][1] + by_parent[1][1] * width + 1), 1)):
            here = on_device(row.spans, chart)
            symbols = tops[here]
            if len(unary):
                own, applies = rules_of(symbols, *by_parent[0])
                best = own.gather(1, (chart[unary[own, 1], here[:, None]] + weights.unary[own]).argmax(1, True))[:, 0]
                choices[here, 1], symbols = best.where(applies, -1), unary[best, 1].where(applies, symbols)
            if width > 1 and len(binary):
                own, applies = rules_of(symbols, *by_parent[1])
                lefts, rights = on_device(row.lefts.T, chart), on_device(row.rights.T, chart)
                pairs = chart[binary[own, 1, None], lefts[:, None]] + chart[binary[own, 2, None], rights[:, None]]
                place = (pairs + weights.binary[own, None]).flatten(1).argmax(1, True)
                best, split = own.gather(1, place // (width - 1))[:, 0], place % (width - 1)
                choices[here, 2], choices[here, 3] = best.where(applies, -1), (split[:, 0] + 1).where(applies, -1)
                for side, parts in ((1, lefts), (2, rights)):
                    tops[parts.gather(1, split)[:, 0].where(applies, spans.count)] = binary[best, side]
    return Derivations(scores, choices[:-1])
