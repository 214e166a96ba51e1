"""Finds each sentence's best derivation."""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chart.cpu.fill import fill_chart
from torchhmm.ops.chart.cpu.workspace import (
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
from torchhmm.ops.chart.types import (
    BINARY_RULE,
    CHILD,
    CHOICE_COLUMNS,
    LEFT,
    LEFT_WIDTH,
    RIGHT,
    TOP_SYMBOL,
    UNARY_RULE,
    ChartRules,
    Derivations,
    RuleArrays,
    Weights,
    Words,
)
from torchhmm.ops.kernels.cpu import kernel, stage, subroutine


def best_derivations(rules: ChartRules, weights: Weights, words: Words) -> Derivations:
    return _parse(rules, weights, words, chart=np.empty((0, 0)))


def max_chart(rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    chart = np.full((rules.symbols, Spans(words.lengths).count), -np.inf)
    _parse(rules, weights, words, chart)
    return from_numpy(chart)


def _parse(rules: ChartRules, weights: Weights, words: Words, chart: ndarray) -> Derivations:
    """Also fills in the [S, spans] `chart`, unless it is empty."""
    spans = Spans(words.lengths)
    scores = np.empty(len(words.lengths))
    choices = np.full((spans.count, CHOICE_COLUMNS), -1)
    run_sentences(_parse_sentences, rules, words, spans, log_weights(weights), scores, choices, chart)
    return Derivations(scores=from_numpy(scores), choices=from_numpy(choices))


@kernel
def _parse_sentences(
    first: int,
    stop: int,
    rules: RuleArrays,
    batch: Batch,
    weights: WeightArrays,
    scores: ndarray,
    choices: ndarray,
    chart: ndarray,
) -> None:
    if first == stop:
        return
    summing = np.bool_(False)
    space = make_workspace(rules.symbols, batch.lengths[first:stop].max(), -np.inf)
    for sentence in range(first, stop):
        length = batch.lengths[sentence]
        base = batch.first_spans[sentence]
        fill_chart(rules, weights, batch, sentence, summing, space)
        scores[sentence] = cell(space, length, rules.start, 0, length, -np.inf)
        if scores[sentence] > -np.inf:
            _backtrace(rules, weights, length, space, choices[base : batch.first_spans[sentence + 1]])
        _copy_chart(space, length, chart, base)


@stage
def _copy_chart(space: Workspace, length: int, chart: ndarray, base: int) -> None:
    """Copies a sentence's valid cells to the batch's `chart`, where its spans start at `base`."""
    for symbol in range(len(chart)):
        for width in range(space.narrowest[symbol], space.widest[symbol] + 1):
            for start in range(length - width + 1):
                span = first_span(length, width) + start
                chart[symbol, base + span] = space.chart[symbol * stride_of(length) + span]


@subroutine
def _backtrace(rules: RuleArrays, weights: WeightArrays, length: int, space: Workspace, choices: ndarray) -> None:
    """Fills in one sentence's `choices`, widest spans first."""
    choices[-1, TOP_SYMBOL] = rules.start
    for width in range(length, 0, -1):
        for start in range(length - width + 1):
            span = first_span(length, width) + start
            symbol = choices[span, TOP_SYMBOL]
            if symbol < 0:
                continue
            unary_rule = _best_unary_rule(rules, weights.unary, space, length, symbol, start, width)
            if unary_rule >= 0:
                choices[span, UNARY_RULE] = unary_rule
                symbol = rules.unary[unary_rule, CHILD]
            rule, split = _best_binary_rule(rules, weights.binary, space, length, symbol, start, width)
            if rule >= 0:
                choices[span, BINARY_RULE] = rule
                choices[span, LEFT_WIDTH] = split
                choices[first_span(length, split) + start, TOP_SYMBOL] = rules.binary[rule, LEFT]
                choices[first_span(length, width - split) + start + split, TOP_SYMBOL] = rules.binary[rule, RIGHT]


@stage
def _best_unary_rule(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, symbol: int, start: int, width: int
) -> int:
    """For a symbol over a span; -1 if no rule applies."""
    best_score = -np.inf
    best_rule = -1
    for rule in range(rules.first_unary[symbol], rules.first_unary[symbol + 1]):
        score = cell(space, length, rules.unary[rule, CHILD], start, width, -np.inf) + weights[rule]
        if score > best_score:
            best_score = score
            best_rule = rule
    return best_rule


@stage
def _best_binary_rule(
    rules: RuleArrays, weights: ndarray, space: Workspace, length: int, symbol: int, start: int, width: int
) -> tuple[int, int]:
    """The rule and the width of its left child, for a symbol over a span; -1 if no rule applies."""
    stride = stride_of(length)
    best_score = -np.inf
    best_rule = best_split = -1
    for rule in range(rules.first_binary[symbol], rules.first_binary[symbol + 1]):
        left = rules.binary[rule, LEFT]
        right = rules.binary[rule, RIGHT]
        first, last = split_range(space.narrowest, space.widest, left, right, width)
        for split in range(first, last + 1):
            left_score = space.chart[left * stride + first_span(length, split) + start]
            right_score = space.chart[right * stride + first_span(length, width - split) + start + split]
            score = left_score + right_score + weights[rule]
            if score > best_score:
                best_score = score
                best_rule = rule
                best_split = split
    return best_rule, best_split
