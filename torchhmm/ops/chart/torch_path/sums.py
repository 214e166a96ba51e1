"""Sums a batch in the quickest form, and again in a wider one for just the sentences that went out of range."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.torch_path import recurrence
from torchhmm.ops.chart.torch_path.rescaled import RescaledChart
from torchhmm.ops.chart.types import ChartRules, Posteriors, Weights, Words, on_device
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log


@torch.no_grad()
def log_totals(rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    with _without_autocast(words):
        chart = RescaledChart(rules, weights, words, words.scores.dtype)
    totals = chart.totals()
    is_unsafe = _on_host(~chart.is_exact())
    if not is_unsafe.any():
        return totals
    in_logs = recurrence.Recurrence(Log(), rules, words.select(is_unsafe))
    return totals.index_copy_(0, on_device(np.flatnonzero(is_unsafe), totals), in_logs.totals(in_logs.fill(weights)))


@torch.no_grad()
def posteriors(rules: ChartRules, weights: Weights, words: Words, *, rough: bool, count: bool) -> Posteriors:
    """First in float32 if they may be `rough`, then in the type of the scores, and last in logs."""
    dtype = torch.float32 if rough else words.scores.dtype
    with _without_autocast(words):
        chart = RescaledChart(rules, weights, words, dtype)
        quick, is_in_range = chart.posteriors(count=count)
    is_trusted = chart.is_exact()
    if rough:
        # In float32, some symbol is often lost over some span. That is harmless where the outside pass is in range.
        is_trusted |= quick.log_partition > LOG_ZERO
    is_unsafe = _on_host(~(is_trusted & is_in_range))
    del chart
    if not is_unsafe.any():
        return quick

    unsafe_words = words.select(is_unsafe)
    if dtype == words.scores.dtype:
        redone = recurrence.inside_outside(rules, weights, unsafe_words)
    else:
        redone = posteriors(rules, weights, unsafe_words, rough=False, count=count)
    counts = redone.counts if count else None
    if counts is not None and not is_unsafe.all():
        # The counts are summed over the batch, so the unsafe sentences have spoilt them.
        safe_counts = posteriors(rules, weights, words.select(~is_unsafe), rough=rough, count=count).counts
        assert safe_counts is not None
        counts = Weights(binary=counts.binary + safe_counts.binary, unary=counts.unary + safe_counts.unary)

    sentences = on_device(np.flatnonzero(is_unsafe), quick.inside)
    spans = on_device(np.flatnonzero(is_unsafe.repeat(np.diff(Spans(words.lengths).firsts))), quick.inside)
    return Posteriors(
        log_partition=quick.log_partition.index_copy_(0, sentences, redone.log_partition),
        inside=quick.inside.index_copy_(1, spans, redone.inside.to(dtype)),
        marginals=quick.marginals.index_copy_(1, spans, redone.marginals.to(dtype)),
        counts=counts,
    )


def _on_host(flags: Tensor) -> ndarray:
    """The meta device has no values, so nothing is flagged there."""
    return np.zeros(len(flags), bool) if flags.is_meta else flags.cpu().numpy()


def _without_autocast(words: Words) -> torch.autocast:
    return torch.autocast("cpu" if words.scores.is_meta else words.scores.device.type, enabled=False)
