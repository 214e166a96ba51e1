"""Turns the posteriors of a chart's rows into those of labelled brackets."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import Posteriors
from torchhmm.parsing.grammar.compiled import Compiled

SpanPosteriors = dict[tuple[str, int, int], float]
"""For each (label, start, end), how many such brackets a parse is expected to have."""


class _Brackets(NamedTuple):
    """The brackets that one step opens, and how often it is expected over each of some spans."""

    labels: tuple[str, ...]
    spans: ndarray
    masses: ndarray


def labelled_spans(compiled: Compiled, posteriors: Posteriors, lengths: ndarray) -> list[SpanPosteriors]:
    """One table for each sentence."""
    inside = posteriors.inside.cpu().numpy()
    marginals = posteriors.marginals.cpu().numpy()
    span_table = Spans(lengths).table().tolist()

    totals: list[SpanPosteriors] = [defaultdict(float) for _ in lengths]
    for labels, spans, masses in chain(_of_bottoms(compiled, marginals), _of_links(compiled, inside, marginals)):
        is_possible = masses > 0
        for span, mass in zip(spans[is_possible].tolist(), masses[is_possible].tolist(), strict=True):
            sentence, start, width = span_table[span]
            for label in labels:
                totals[sentence][label, start, start + width] += mass
    return list(map(dict, totals))


def _of_bottoms(compiled: Compiled, marginals: ndarray) -> Iterator[_Brackets]:
    """All the steps of a bottom open the same brackets, so the marginals of its row are theirs."""
    steps = (compiled.grammar.steps[index] for index in [*compiled.binary, *compiled.lexical])
    labels_by_symbol = {step.parent: step.labels for step in steps}
    every_span = np.arange(marginals.shape[1])
    for symbol, labels in labels_by_symbol.items():
        yield _Brackets(labels=labels, spans=every_span, masses=marginals[compiled.bottom_rows[symbol]])


def _of_links(compiled: Compiled, inside: ndarray, marginals: ndarray) -> Iterator[_Brackets]:
    """A link's mass is its parent's outside score, times the link's probability, times its child's inside score."""
    chains = compiled.chains
    top_rows = compiled.rows[chains.tops]
    is_used = marginals[top_rows] > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        top_outside = np.where(is_used, np.log(marginals[top_rows]) - inside[top_rows], -np.inf)

    def outside_of(symbol: int) -> tuple[ndarray, ndarray]:
        """Its spans, and its log outside scores. It may stand anywhere in a chain, so they are summed over the tops."""
        from_tops = chains.log_totals[:, chains.places[symbol]]
        is_above = from_tops > -np.inf
        spans = np.flatnonzero(is_used[is_above].any(0))
        return spans, np.logaddexp.reduce(top_outside[is_above][:, spans] + from_tops[is_above, None])

    outside = {symbol: outside_of(symbol) for symbol in chains.tops}
    for link, link_score in zip(chains.links, chains.link_log_totals, strict=True):
        spans, parent_outside = outside[link.parent]
        masses = np.exp(parent_outside + link_score + inside[compiled.rows[link.child], spans])
        yield _Brackets(labels=compiled.grammar.steps[link.step].labels, spans=spans, masses=masses)
