"""Fits a grammar's probabilities to raw sentences by inside-outside."""

import math

import numpy as np
import torch

from torchhmm.parsing.grammar.grammar import Grammar, normalised
from torchhmm.parsing.inference.grammar_model import GrammarModel
from torchhmm.parsing.inference.limits import Limits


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
    grammar, empty, history = Grammar(normalised(rules), grammar.start), sentences.count([]), list[float]()
    least_gain = tolerance * sum(map(len, sentences))
    while True:
        model = GrammarModel(grammar)
        if device != model.device:
            model.move_to(device)
        total = empty and empty * model.empty_log_prob()
        expected = np.zeros(len(model.grammar.steps) + len(model.compiled.rules.unary))
        for batch in limits.batches(model, sentences):
            log_probs, counts = model.expectations([sentences[index] for index in batch], limits.backend)
            total, expected = total + math.fsum(log_probs), expected + counts
        history.append(total)
        if len(history) > iterations or (len(history) > 1 and total - history[-2] < least_gain):
            return model, history
        grammar = model.reestimated(expected, empty)
