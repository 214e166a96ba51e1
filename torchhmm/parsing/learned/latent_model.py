"""Parsing with latent sub-symbols: the plain grammar prunes the chart, and the G latent ones score what is left.

The tree that is returned has the greatest product of its rules' posteriors under all the grammars (Petrov 2010).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart import chart_posteriors
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.forest import Leaves, forest_posteriors, forest_totals
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.inference.chart_model import ScoredTree, Sentences
from torchhmm.parsing.inference.labelled_spans import SpanPosteriors
from torchhmm.parsing.learned import voting
from torchhmm.parsing.learned.forests import forest_of
from torchhmm.parsing.learned.latent_counts import LatentCounts
from torchhmm.parsing.learned.latent_smoothing import LatentRules, LatentWords
from torchhmm.parsing.learned.treebank_model import TreebankModel, sum_runs
from torchhmm.parsing.learned.voting import ScoredBatch
from torchhmm.streaming.batches import in_batches

# The plain grammar's posterior below which a rule is dropped, and a second try for a sentence that lost every parse.
_LEAST_POSTERIORS = (1e-4, 1e-9)
_FOREST_BYTES_PER_SPAN = 8192
_SCORED_NODES_AT_ONCE = 1 << 17

Answer = TypeVar("Answer")


class LatentModel(TreebankModel):
    def __init__(self, base: TreebankModel, counts: LatentCounts) -> None:
        super().__init__(base.treebank, base.lexicon)
        self.counts = counts
        self._words = LatentWords(self, self.device)
        # Made on the CPU, whose sums have a fixed order, so that every process has the same probabilities.
        self._rule_table = LatentRules(self, self.device).probabilities(counts.rules)
        self._word_tables = self._words.tables(counts.words)

    def arrays(self) -> dict[str, ndarray]:
        return super().arrays() | self.counts.arrays()

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._words = LatentWords(self, device)
        self._rule_table = self._rule_table.to(device)
        self._word_tables = self._word_tables.to(device)

    def bytes_for(self, length: int) -> int:
        return super().bytes_for(length) + _FOREST_BYTES_PER_SPAN * length * (length + 1) // 2

    def parse(self, sentences: Sentences, backend: Backend) -> list[ScoredTree | None]:
        best = self._answers(sentences, backend, voting.best_derivations)
        listed = self._scored_trees(
            [[] if derivation is None else [derivation] for derivation in best], sentences, backend
        )
        return [trees[0] if trees else None for trees in listed]

    def parses(self, sentence: Sequence[str], backend: Backend) -> Iterator[ScoredTree]:
        if not sentence:
            return
        (forest,) = self._answers([sentence], backend, voting.sentence_forests)
        for derivation in [] if forest is None else forest.derivations():
            yield from self._scored_trees([[derivation]], [sentence], backend)[0]

    def kbest(self, sentences: Sentences, k: int, backend: Backend) -> list[list[ScoredTree]]:
        forests = self._answers(sentences, backend, voting.sentence_forests)
        derivations = [[] if forest is None else list(islice(forest.derivations(), k)) for forest in forests]
        return self._scored_trees(derivations, sentences, backend)

    def log_probs(self, sentences: Sentences, backend: Backend) -> list[float]:
        return self._answers(sentences, backend, lambda batch, _: batch.log_probs)

    def span_posteriors(self, sentences: Sentences, backend: Backend) -> list[SpanPosteriors]:
        forests = self._answers(sentences, backend, voting.sentence_forests)
        return [{} if forest is None else forest.labelled_spans(self.grammar) for forest in forests]

    def score(self, derivations: list[Derivation], sentences: Sentences, backend: Backend) -> list[float]:
        trees = forest_of(self.grammar, derivations, self.device)
        words = list(chain.from_iterable(sentences))
        log_ratios = self._log_ratios(words, torch.arange(len(words)), trees.leaf_steps)
        leaves = Leaves(nodes=trees.leaf_nodes, scores=log_ratios)
        totals = forest_totals(trees.forest, self._rule_table, leaves, backend=backend)
        # The leaves held only ratios, so the words' scores under their whole symbols are still to be added.
        word_scores = self.word_scores(np.concatenate(derivations), sentences)
        return (_mean_over_grammars(totals) + sum_runs(word_scores, list(map(len, sentences)))).tolist()

    def _scored_trees(
        self, derivations: list[list[Derivation]], sentences: Sentences, backend: Backend
    ) -> list[list[ScoredTree]]:
        """The trees of each sentence's derivations, scored many at a time."""
        pairs = [(each, words) for listed, words in zip(derivations, sentences, strict=True) for each in listed]
        trees = []
        for batch in in_batches(pairs, lambda pair: len(pair[0]), _SCORED_NODES_AT_ONCE):
            scores = self.score([derivation for derivation, _ in batch], [words for _, words in batch], backend)
            for (derivation, words), score in zip(batch, scores, strict=True):
                trees.append(ScoredTree(tree=self.grammar.tree(derivation, words), log_prob=score))
        remaining = iter(trees)
        return [list(islice(remaining, len(listed))) for listed in derivations]

    def _answers(
        self,
        sentences: Sentences,
        backend: Backend,
        read: Callable[[ScoredBatch, Backend], list[Answer]],
        attempt: int = 0,
    ) -> list[Answer]:
        """What `read` takes from each sentence's forest. Those that pruning leaves no parse are pruned again."""
        batch, had_parse = self._scored_batch(sentences, _LEAST_POSTERIORS[attempt], backend)
        answers = read(batch, backend)
        lost = [index for index, log_prob in enumerate(batch.log_probs) if had_parse[index] and log_prob == -math.inf]
        del batch
        if attempt + 1 < len(_LEAST_POSTERIORS):
            # Their forests are far larger than the batch was sized for, so each goes alone.
            for index in lost:
                (answers[index],) = self._answers([sentences[index]], backend, read, attempt + 1)
        return answers

    def _scored_batch(
        self, sentences: Sentences, least_posterior: float, backend: Backend
    ) -> tuple[ScoredBatch, list[bool]]:
        """The batch, and whether each sentence had a parse before pruning."""
        rules = self.compiled.rules
        weights = self.weights(best=False)
        words, entry_steps = self.lexicalise(sentences)
        plain = chart_posteriors(rules, weights, words, count=False, rough=True, backend=backend)
        pruned = prune(rules, weights, words, plain, least_posterior, backend=backend)
        had_parse = plain.log_partition.isfinite().tolist()
        # The charts are most of the batch's memory.
        del plain

        kept_entries = (pruned.entry_nodes >= 0).nonzero()[:, 0]
        on_host = kept_entries.cpu().numpy()
        steps = torch.from_numpy(entry_steps[on_host])
        positions = torch.from_numpy(words.positions[on_host])
        log_ratios = self._log_ratios(list(chain.from_iterable(sentences)), positions, steps)
        word_scores = words.scores.index_select(0, kept_entries).float()
        leaves = Leaves(nodes=pruned.entry_nodes[kept_entries], scores=log_ratios + word_scores[:, None, None])

        forest = pruned.forest._replace(rules=self._steps_of_rules.to(self.device)[pruned.forest.rules])
        posteriors = forest_posteriors(forest, self._rule_table, leaves, backend=backend)
        batch = ScoredBatch(
            forest=forest,
            places=pruned.nodes,
            leaf_nodes=leaves.nodes,
            leaf_steps=torch.full_like(forest.levels, -1).index_copy_(0, leaves.nodes, steps.to(self.device)),
            posteriors=posteriors,
            log_probs=_mean_over_grammars(posteriors.log_partition).tolist(),
        )
        return batch, had_parse

    def _log_ratios(self, words: list[str], positions: Tensor, steps: Tensor) -> Tensor:
        """[n, K, G]: `WordTables.log_ratios` for the words at `positions` [n], under the tags' `steps` [n]."""
        keys = self._words.keys(words, positions, steps - self.treebank.first_tag)
        return self._word_tables.log_ratios(keys)

    @cached_property
    def _steps_of_rules(self) -> Tensor:
        """The step of each chart rule, the binary ones first. In a treebank grammar, every chain is one step."""
        steps = self.compiled.binary.tolist()
        for rule in range(len(self.compiled.rules.unary)):
            chain_steps, _ = self.compiled.wrapping(rule)
            steps.append(chain_steps[0])
        return torch.tensor(steps, dtype=torch.int64)


def _mean_over_grammars(log_partition: Tensor) -> ndarray:
    """[B]: the log of the mean of the grammars' probabilities."""
    log_probs = log_partition.cpu().double()
    return (log_probs.logsumexp(1) - math.log(log_probs.shape[1])).numpy()
