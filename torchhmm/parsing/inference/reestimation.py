"""Fits a grammar's probabilities to raw sentences by inside-outside (Baker 1979)."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchhmm.ops.chart.spans import Spans
from torchhmm.parsing.grammar.compiled import Compiled
from torchhmm.parsing.grammar.grammar import Grammar
from torchhmm.parsing.grammar.rules import normalised, totals_of
from torchhmm.parsing.inference.grammar_model import GrammarModel
from torchhmm.parsing.inference.limits import Limits

# A rule with fewer expected uses gets probability 0. That costs the likelihood no more than this, while ever tinier
# probabilities would push the sums off the fused kernels.
_NEGLIGIBLE = 1e-11


class _Expectations(NamedTuple):
    """What the charts say about some sentences."""

    log_likelihood: float
    step_uses: ndarray
    """[steps]: the expected uses that the chart sees, which are those over a word or over two non-empty children."""
    chain_uses: ndarray
    """[unary chart rules]"""
    empty_sentences: int


def reestimate(
    grammar: Grammar,
    sentences: list[list[str]],
    iterations: int,
    tolerance: float,
    limits: Limits,
    device: torch.device,
) -> tuple[GrammarModel, list[float]]:
    """The new model, and the log-likelihood before each update and after the last. Every sentence has a parse."""
    rules = [rule._replace(prob=prob) for rule, prob in zip(grammar.rules, grammar.probabilities, strict=True)]
    grammar = Grammar(normalised(rules), grammar.start)
    least_gain = tolerance * sum(map(len, sentences))
    history: list[float] = []
    while True:
        model = GrammarModel(grammar)
        if device != model.device:
            model.move_to(device)
        expectations = _expectations(model, sentences, limits)
        history.append(expectations.log_likelihood)
        has_converged = len(history) > 1 and history[-1] - history[-2] < least_gain
        if has_converged or len(history) > iterations:
            return model, history
        grammar = _updated_grammar(model, _all_step_uses(model.compiled, expectations))


def _expectations(model: GrammarModel, sentences: list[list[str]], limits: Limits) -> _Expectations:
    compiled = model.compiled
    empty_sentences = sentences.count([])
    log_likelihood = empty_sentences * model.empty_log_prob() if empty_sentences else 0.0
    step_uses = np.zeros(len(model.grammar.steps))
    chain_uses = np.zeros(len(compiled.rules.unary))
    for batch in limits.batches(model, sentences):
        words, word_steps = model.lexicalise([sentences[index] for index in batch])
        posteriors = model.posteriors(words, limits.backend)
        assert posteriors.counts is not None
        word_spans = Spans(words.lengths).words()[words.positions]
        word_uses = posteriors.marginals[words.symbols, word_spans].cpu().numpy()

        log_likelihood += math.fsum(posteriors.log_partition.tolist())
        step_uses += np.bincount(word_steps, word_uses, minlength=len(step_uses))
        step_uses[compiled.binary] += posteriors.counts.binary.cpu().numpy()
        chain_uses += posteriors.counts.unary.cpu().numpy()
    return _Expectations(log_likelihood, step_uses, chain_uses, empty_sentences)


def _all_step_uses(compiled: Compiled, expectations: _Expectations) -> ndarray:
    """[steps]: adds the uses that the chart does not see, as links and in empty derivations."""
    step_uses = expectations.step_uses.copy()
    empty_starts = defaultdict(float, {compiled.grammar.start: float(expectations.empty_sentences)})
    for link, uses in zip(compiled.chains.links, _link_uses(compiled, expectations.chain_uses), strict=True):
        step_uses[link.step] += uses
        if link.empty is not None:
            empty_starts[link.empty] += uses
    for index, uses in compiled.empties.expected_steps(empty_starts).items():
        step_uses[index] += uses
    step_uses[step_uses < _NEGLIGIBLE] = 0
    return step_uses


def _link_uses(compiled: Compiled, chain_uses: ndarray) -> list[float]:
    """With C the chains' totals, those from A to B pass the link P → Q C[A, P] · link · C[Q, B] / C[A, B] times."""
    chains = compiled.chains
    top_count = len(chains.tops)
    totals = np.exp(chains.log_totals)
    uses_over_totals = np.zeros(totals.shape)
    uses_over_totals[compiled.unary_cells] = chain_uses / totals[compiled.unary_cells].clip(1e-300)
    # The sum over A, and then over B. If Q is no top, B can only be Q.
    around_links = totals[:, :top_count].T @ uses_over_totals
    around_links[:, :top_count] = around_links @ totals.T
    return [
        prob * around_links[chains.places[link.parent], chains.places[link.child]]
        for link, prob in zip(chains.links, np.exp(chains.link_log_totals), strict=True)
    ]


def _updated_grammar(model: GrammarModel, step_uses: ndarray) -> Grammar:
    """The relative frequencies of the rules. A symbol that was never used keeps its probabilities."""
    source = model.source
    rule_uses = {step.rule: uses for step, uses in zip(model.grammar.steps, step_uses.tolist(), strict=True)}
    counted = [rule._replace(prob=rule_uses.get(index, 0.0)) for index, rule in enumerate(source.rules)]
    symbol_uses = totals_of(counted)
    rules = [new if symbol_uses[new.lhs] else old for new, old in zip(counted, source.rules, strict=True)]
    return Grammar(normalised(rules), source.start)
