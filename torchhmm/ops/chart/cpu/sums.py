"""Twin of the inside and outside passes of `ops.chart.recurrence`."""

import math

import numpy as np
from numpy import ndarray
from torch import from_numpy

from torchhmm.ops.chart.cpu.fill import (
    LANES,
    LEAST_WEIGHT,
    Batch,
    Workspace,
    cell,
    fill_chart,
    first_span,
    make_workspace,
    run_sentences,
    stride_of,
)
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import ChartRules, Posteriors, RuleArrays, Weights, Words
from torchhmm.ops.kernels.cpu import as_array, kernel
from torchhmm.ops.kernels.vectors import fill, lane_max, lane_sum, load, load_part, multiply_add, store

# The share of the total that may pass through cells which were raised to stay in range.
_MOST_DOUBT = 1e-16


def sums(rules: ChartRules, weights: Weights, words: Words, smoothing: bool) -> Posteriors | None:
    """None if the scores range too widely for plain probabilities. Without `smoothing`, only the totals are filled."""
    logs = [as_array(own.double()) for own in weights]
    if any(((np.abs(own) > -math.log(LEAST_WEIGHT)) & (own > -np.inf)).any() for own in logs):
        return None
    spans = Spans(words.lengths)
    totals, shape = np.empty(len(words.lengths)), (rules.symbols, spans.count) if smoothing else (0, 0)
    inside, marginals = np.full(shape, -np.inf), np.zeros(shape)
    pieces = run_sentences(_rows, rules, words, spans, *map(np.exp, logs), totals, inside, marginals)
    if np.isnan(totals).any():
        return None
    counts = from_numpy(np.sum(pieces, 0)).tensor_split([len(rules.binary)])
    return Posteriors(from_numpy(totals), from_numpy(inside), from_numpy(marginals), Weights(*counts))


@kernel
def _rows(
    first: int,
    stop: int,
    rules: RuleArrays,
    batch: Batch,
    binary: ndarray,
    unary: ndarray,
    totals: ndarray,
    inside: ndarray,
    marginals: ndarray,
) -> ndarray:
    counts = np.zeros(len(binary) + len(unary))
    if first == stop:
        return counts
    space = make_workspace(rules.symbols, batch.lengths[first:stop].max(), 0.0)
    outside = np.empty(len(space.chart))
    for sentence in range(first, stop):
        length, base = batch.lengths[sentence], batch.first_spans[sentence]
        if not fill_chart(rules, binary, unary, batch, sentence, np.bool_(True), space):
            totals[sentence] = np.nan
            break
        total, stride = cell(space, length, rules.start, 0, length, 0.0), stride_of(length)
        totals[sentence] = np.log(total) + space.peaks[length]
        if len(inside) == 0 and space.floors.max() == 0:
            continue
        outside[: rules.symbols * stride] = 0
        if total > 0:
            outside[rules.start * stride + first_span(length, length)] = 1 / total
            _outside_pass(rules, binary, unary, length, space, outside, counts)
        doubt = 0.0
        for symbol in range(rules.symbols):
            for width in range(space.narrowest[symbol], space.widest[symbol] + 1):
                for start in range(length - width + 1):
                    span = first_span(length, width) + start
                    value = space.chart[symbol * stride + span]
                    if value > 0:
                        posterior = value * outside[symbol * stride + span]
                        doubt += posterior if value <= space.floors[width] else 0.0
                        if len(inside):
                            inside[symbol, base + span] = (
                                math.log(value) + space.peaks[start + width] - space.peaks[start]
                            )
                            marginals[symbol, base + span] = posterior
        if not doubt < _MOST_DOUBT:
            totals[sentence] = np.nan
            break
    return counts


@kernel
def _outside_pass(
    rules: RuleArrays, binary: ndarray, unary: ndarray, length: int, space: Workspace, outside: ndarray, counts: ndarray
) -> None:
    """`outside` is scaled so that its product with a cell is that cell's posterior."""
    chart, narrowest, widest, stride = space.chart, space.narrowest, space.widest, stride_of(length)
    for width in range(length, 0, -1):
        count, here = length - width + 1, first_span(length, width)
        for symbol in range(rules.symbols):
            is_alive = narrowest[symbol] <= width <= widest[symbol]
            # Nothing bounds the outside score of an empty cell, and it would overflow if handed on.
            for index in range(symbol * stride + here, symbol * stride + here + count * is_alive):
                outside[index] = outside[index] if chart[index] > 0 else 0.0
        for rule in range(len(unary)):
            parent, child = rules.unary[rule, 0] * stride + here, rules.unary[rule, 1]
            for start in range(0, count if narrowest[child] <= width <= widest[child] else 0, LANES):
                above, index = (
                    load_part(chart, outside, parent + start, count - start, 0.0) * unary[rule],
                    child * stride + here + start,
                )
                store(outside, index, load(outside, index, 1) + above)
                counts[len(binary) + rule] += lane_sum(above * load(chart, index, 1))
        for pair in range(len(rules.pairs) if width > 1 else 0):
            left, right = rules.pairs[pair, 0], rules.pairs[pair, 1]
            first, last = max(narrowest[left], width - widest[right]), min(widest[left], width - narrowest[right])
            for start in range(0, count if first <= last else 0, LANES):
                above, total = fill(chart, 0.0, 1), fill(chart, 0.0, 1)
                for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                    rule = rules.rules_by_pair[index]
                    above += (
                        load_part(chart, outside, rules.binary[rule, 0] * stride + here + start, count - start, 0.0)
                        * binary[rule]
                    )
                if lane_max(above) == 0:
                    continue
                for split in range(first, last + 1):
                    at_left = left * stride + first_span(length, split) + start
                    at_right = right * stride + first_span(length, width - split) + start + split
                    lefts, rights = load(chart, at_left, 1), load(chart, at_right, 1)
                    total = multiply_add(lefts, rights, total)
                    store(outside, at_left, multiply_add(above, rights, load(outside, at_left, 1)))
                    store(outside, at_right, multiply_add(above, lefts, load(outside, at_right, 1)))
                for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                    rule = rules.rules_by_pair[index]
                    own = load_part(chart, outside, rules.binary[rule, 0] * stride + here + start, count - start, 0.0)
                    counts[rule] += lane_sum(own * total) * binary[rule]
