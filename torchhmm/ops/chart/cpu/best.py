"""Twin of the max chart and of `ops.chart.backtrace`."""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chart.cpu.fill import (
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
from torchhmm.ops.chart.types import ChartRules, Derivations, RuleArrays, Weights, Words
from torchhmm.ops.kernels.cpu import as_array, kernel


def best_derivations(rules: ChartRules, weights: Weights, words: Words) -> Derivations:
    return _run(rules, weights, words, np.empty((0, 0)))


def max_chart(rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    chart = np.full((rules.symbols, Spans(words.lengths).count), -np.inf)
    _run(rules, weights, words, chart)
    return from_numpy(chart)


def _run(rules: ChartRules, weights: Weights, words: Words, chart: ndarray) -> Derivations:
    spans = Spans(words.lengths)
    scores, choices = np.empty(len(words.lengths)), np.full((spans.count, 4), -1)
    run_sentences(_rows, rules, words, spans, *(as_array(own.double()) for own in weights), scores, choices, chart)
    return Derivations(from_numpy(scores), from_numpy(choices))


@kernel
def _rows(
    first: int,
    stop: int,
    rules: RuleArrays,
    batch: Batch,
    binary: ndarray,
    unary: ndarray,
    scores: ndarray,
    choices: ndarray,
    chart: ndarray,
) -> None:
    if first == stop:
        return
    space = make_workspace(rules.symbols, batch.lengths[first:stop].max(), -np.inf)
    for sentence in range(first, stop):
        length, base = batch.lengths[sentence], batch.first_spans[sentence]
        fill_chart(rules, binary, unary, batch, sentence, np.bool_(False), space)
        scores[sentence] = cell(space, length, rules.start, 0, length, -np.inf)
        if scores[sentence] > -np.inf:
            _backtrace(rules, binary, unary, length, space, choices[base : batch.first_spans[sentence + 1]])
        for symbol in range(len(chart)):
            for width in range(space.narrowest[symbol], space.widest[symbol] + 1):
                for start in range(length - width + 1):
                    span = first_span(length, width) + start
                    chart[symbol, base + span] = space.chart[symbol * stride_of(length) + span]


@kernel
def _backtrace(
    rules: RuleArrays, binary: ndarray, unary: ndarray, length: int, space: Workspace, choices: ndarray
) -> None:
    chart, narrowest, widest = space.chart, space.narrowest, space.widest
    stride = stride_of(length)
    choices[-1, 0] = rules.start
    for width in range(length, 0, -1):
        for start in range(length - width + 1):
            span = first_span(length, width) + start
            symbol, best = choices[span, 0], -np.inf
            if symbol < 0:
                continue
            for rule in range(rules.first_unary[symbol], rules.first_unary[symbol + 1]):
                score = cell(space, length, rules.unary[rule, 1], start, width, -np.inf) + unary[rule]
                if score > best:
                    best, choices[span, 1] = score, rule
            symbol, best = symbol if choices[span, 1] < 0 else rules.unary[choices[span, 1], 1], -np.inf
            for rule in range(rules.first_binary[symbol], rules.first_binary[symbol + 1]):
                left, right = rules.binary[rule, 1], rules.binary[rule, 2]
                for split in range(
                    max(narrowest[left], width - widest[right]), min(widest[left], width - narrowest[right]) + 1
                ):
                    pair = chart[left * stride + first_span(length, split) + start]
                    pair += chart[right * stride + first_span(length, width - split) + start + split]
                    if pair + binary[rule] > best:
                        best, choices[span, 2], choices[span, 3] = pair + binary[rule], rule, split
            rule, split = choices[span, 2], choices[span, 3]
            if rule >= 0:
                choices[first_span(length, split) + start, 0] = rules.binary[rule, 1]
                choices[first_span(length, width - split) + start + split, 0] = rules.binary[rule, 2]
