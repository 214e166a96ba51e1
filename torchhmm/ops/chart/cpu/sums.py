"""The inside and outside passes, in plain probabilities."""

import math

import numpy as np
from numpy import ndarray
from torch import from_numpy

from torchhmm.ops.chart.cpu.fill import LEAST_WEIGHT, fill_chart
from torchhmm.ops.chart.cpu.workspace import (
    LANES,
    Batch,
    WeightArrays,
    Workspace,
    cell,
    first_span,
    log_weights,
    make_workspace,
    run_sentences,
    split_range,
    stride_of,
)
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import CHILD, PARENT, ChartRules, Posteriors, RuleArrays, Weights, Words
from torchhmm.ops.kernels.cpu import kernel, stage, subroutine
from torchhmm.ops.kernels.vectors import fill, lane_max, lane_sum, load, load_part, multiply_add, store

# The share of the total that may pass through cells which were raised to stay in range.
_MOST_DOUBT = 1e-16


def inside_outside(rules: ChartRules, weights: Weights, words: Words, *, totals_only: bool) -> Posteriors | None:
    """None if the scores range too widely for plain probabilities. With `totals_only`, only `log_partition` holds."""
    logs = log_weights(weights)
    if _is_out_of_range(logs.binary) or _is_out_of_range(logs.unary):
        return None
    probabilities = WeightArrays(binary=np.exp(logs.binary), unary=np.exp(logs.unary))
    spans = Spans(words.lengths)
    totals = np.empty(len(words.lengths))
    shape = (0, 0) if totals_only else (rules.symbols, spans.count)
    inside = np.full(shape, -np.inf)
    marginals = np.zeros(shape)
    counts_by_piece = run_sentences(_sum_sentences, rules, words, spans, probabilities, totals, inside, marginals)
    if np.isnan(totals).any():
        return None
    binary_counts, unary_counts = from_numpy(np.sum(counts_by_piece, 0)).tensor_split([len(rules.binary)])
    return Posteriors(
        log_partition=from_numpy(totals),
        inside=from_numpy(inside),
        marginals=from_numpy(marginals),
        counts=Weights(binary=binary_counts, unary=unary_counts),
    )


def _is_out_of_range(logs: ndarray) -> bool:
    is_extreme = np.abs(logs) > -math.log(LEAST_WEIGHT)
    return bool((is_extreme & (logs > -np.inf)).any())


@kernel
def _sum_sentences(
    first: int,
    stop: int,
    rules: RuleArrays,
    batch: Batch,
    weights: WeightArrays,
    totals: ndarray,
    inside: ndarray,
    marginals: ndarray,
) -> ndarray:
    """Returns the rules' counts, binary ones first. It gives up at a sum that cannot be trusted, whose total is NaN."""
    counts = np.zeros(len(weights.binary) + len(weights.unary))
    if first == stop:
        return counts
    summing = np.bool_(True)
    space = make_workspace(rules.symbols, batch.lengths[first:stop].max(), 0.0)
    outside = np.empty(len(space.chart))
    for sentence in range(first, stop):
        length = batch.lengths[sentence]
        if not fill_chart(rules, weights, batch, sentence, summing, space):
            totals[sentence] = np.nan
            break
        total = cell(space, length, rules.start, 0, length, 0.0)
        totals[sentence] = np.log(total) + space.log_scales[length]
        # Even for totals alone, only the outside pass can tell whether the raised cells matter.
        if len(inside) == 0 and space.floors.max() == 0:
            continue
        stride = stride_of(length)
        outside[: rules.symbols * stride] = 0
        if total > 0:
            outside[rules.start * stride + first_span(length, length)] = 1 / total
            _outside_pass(rules, weights, length, space, outside, counts)
        doubt = _write_posteriors(space, outside, length, batch.first_spans[sentence], inside, marginals)
        if not doubt < _MOST_DOUBT:
            totals[sentence] = np.nan
            break
    return counts


@stage
def _write_posteriors(
    space: Workspace, outside: ndarray, length: int, base: int, inside: ndarray, marginals: ndarray
) -> float:
    """Fills in `inside` and `marginals` from span `base` on, unless they are empty. Returns the raised cells' share."""
    stride = stride_of(length)
    doubt = 0.0
    for symbol in range(len(space.widest)):
        for width in range(space.narrowest[symbol], space.widest[symbol] + 1):
            for start in range(length - width + 1):
                span = first_span(length, width) + start
                scaled = space.chart[symbol * stride + span]
                if scaled > 0:
                    posterior = scaled * outside[symbol * stride + span]
                    doubt += posterior if scaled <= space.floors[width] else 0.0
                    if len(inside):
                        log_inside = math.log(scaled) + space.log_scales[start + width] - space.log_scales[start]
                        inside[symbol, base + span] = log_inside
                        marginals[symbol, base + span] = posterior
    return doubt


@subroutine
def _outside_pass(
    rules: RuleArrays, weights: WeightArrays, length: int, space: Workspace, outside: ndarray, counts: ndarray
) -> None:
    """`outside` is laid out like the chart, and scaled so that its product with a cell is that cell's posterior."""
    unary_counts = counts[len(weights.binary) :]
    for width in range(length, 0, -1):
        _clear_empty_cells(space, length, width, outside)
        _hand_down_unary(rules, weights.unary, space, length, width, outside, unary_counts)
        if width > 1:
            _hand_down_binary(rules, weights.binary, space, length, width, outside, counts)


@stage
def _clear_empty_cells(space: Workspace, length: int, width: int, outside: ndarray) -> None:
    """Nothing bounds the outside score of an empty cell, and it would overflow if handed on."""
    chart = space.chart
    for symbol in range(len(space.widest)):
        if space.narrowest[symbol] <= width <= space.widest[symbol]:
            first = symbol * stride_of(length) + first_span(length, width)
            for index in range(first, first + length - width + 1):
                outside[index] = outside[index] if chart[index] > 0 else 0.0


@stage
def _hand_down_unary(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, width: int, outside: ndarray, counts: ndarray
) -> None:
    """Passes the outside scores of one width from the unary rules' parents to their children, and counts the rules."""
    chart = space.chart
    stride = stride_of(length)
    count = length - width + 1
    here = first_span(length, width)
    for rule in range(len(weights)):
        parent = rules.unary[rule, PARENT]
        child = rules.unary[rule, CHILD]
        if not space.narrowest[child] <= width <= space.widest[child]:
            continue
        for start in range(0, count, LANES):
            above = load_part(chart, outside, parent * stride + here + start, count - start, 0.0) * weights[rule]
            at_child = child * stride + here + start
            store(outside, at_child, load(outside, at_child) + above)
            counts[rule] += lane_sum(above * load(chart, at_child))


@stage
def _hand_down_binary(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, width: int, outside: ndarray, counts: ndarray
) -> None:
    """Passes the outside scores of one width from the binary rules' parents to their children, and counts the rules."""
    chart = space.chart
    stride = stride_of(length)
    count = length - width + 1
    here = first_span(length, width)
    for pair in range(len(rules.pairs)):
        left = rules.pairs[pair, 0]
        right = rules.pairs[pair, 1]
        first, last = split_range(space.narrowest, space.widest, left, right, width)
        if first > last:
            continue
        for start in range(0, count, LANES):
            # What all the pair's parents hand down.
            above = fill(chart, 0.0)
            for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                rule = rules.rules_by_pair[index]
                at_parent = rules.binary[rule, PARENT] * stride + here + start
                above += load_part(chart, outside, at_parent, count - start, 0.0) * weights[rule]
            if lane_max(above) == 0:
                continue
            # Each child gets that, times its sibling's inside score.
            pair_inside = fill(chart, 0.0)
            for split in range(first, last + 1):
                at_left = left * stride + first_span(length, split) + start
                at_right = right * stride + first_span(length, width - split) + start + split
                lefts = load(chart, at_left)
                rights = load(chart, at_right)
                pair_inside = multiply_add(lefts, rights, pair_inside)
                store(outside, at_left, multiply_add(above, rights, load(outside, at_left)))
                store(outside, at_right, multiply_add(above, lefts, load(outside, at_right)))
            for index in range(rules.first_of_pair[pair], rules.first_of_pair[pair + 1]):
                rule = rules.rules_by_pair[index]
                at_parent = rules.binary[rule, PARENT] * stride + here + start
                parent_outside = load_part(chart, outside, at_parent, count - start, 0.0)
                counts[rule] += lane_sum(parent_outside * pair_inside) * weights[rule]
