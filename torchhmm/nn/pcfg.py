"""A probabilistic context-free grammar with dense, learnt rules."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchhmm.ops.inside import DenseGrammar, inside, make_grammar, sum_over_trees
from torchhmm.ops.semirings import Log, Max, Semiring, check_count


class BestTrees(NamedTuple):
    labels: Tensor
    """[B, T, T]: the nonterminal from a first word to a last, a preterminal on the diagonal, and otherwise -1."""
    scores: Tensor
    """[B]"""


class PCFG(nn.Module):
    """Learns root and rule logits, and with `num_words` also each preterminal's words.

    Every method takes `words` [B, T] integers, or [B, T, P] log scores from any network; and `lengths` [B].
    `rules` and `root`, as for `torchhmm.inside`, stand in for the layer's own, as when each sentence has its own.
    """

    def __init__(self, num_nonterminals: int, num_preterminals: int, num_words: int | None = None) -> None:
        super().__init__()
        self.num_nonterminals = check_count("num_nonterminals", num_nonterminals)
        self.num_preterminals = check_count("num_preterminals", num_preterminals)
        symbols = num_nonterminals + num_preterminals
        self.root_logits = nn.Parameter(torch.empty(num_nonterminals))
        self.rule_logits = nn.Parameter(torch.empty(num_nonterminals, symbols, symbols))
        self.word_logits = (
            None
            if num_words is None
            else nn.Parameter(torch.empty(check_count("num_words", num_words), num_preterminals))
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.normal_(parameter)

    def extra_repr(self) -> str:
        return f"num_nonterminals={self.num_nonterminals}, num_preterminals={self.num_preterminals}"

    def forward(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> Tensor:
        """[B] log-likelihoods."""
        return inside(*self._grammar(words, lengths, rules, root))

    def marginals(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> Tensor:
        """[B, T, T, N]: the posterior of each nonterminal from a first word to a last. It has no gradient."""
        return _uses(Log(), self._grammar(words, lengths, rules, root))[1]

    def decode(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> BestTrees:
        """The likeliest tree of each row; all -1 where there is none."""
        scores, spans, tags = _uses(Max(), self._grammar(words, lengths, rules, root))
        labels = spans.argmax(3).where(spans.any(3), -1)
        labels.diagonal(0, 1, 2).copy_(tags.argmax(2).where(tags.any(2), -1))
        return BestTrees(labels, scores)

    def _grammar(
        self, words: Tensor, lengths: Tensor | None, rules: Tensor | None, root: Tensor | None
    ) -> DenseGrammar:
        if isinstance(words, Tensor) and not words.is_floating_point():
            if self.word_logits is None or words.dim() != 2:
                raise ValueError("words must be [B, T, P] scores, or [B, T] integers for a layer with num_words")
            if lengths is not None:
                words = words.masked_fill(
                    torch.arange(words.shape[1], device=words.device)
                    >= torch.as_tensor(lengths, device=words.device).view(-1, 1),
                    0,
                )
            if not words.is_meta and ((words < 0) | (words >= len(self.word_logits))).any():
                raise ValueError(
                    f"words must lie between 0 and {len(self.word_logits) - 1}, got {words.min()} to {words.max()}"
                )
            words = nn.functional.embedding(words.long(), self.word_logits.log_softmax(0))
        rules = self.rule_logits.flatten(1).log_softmax(1).view_as(self.rule_logits) if rules is None else rules
        return make_grammar(words, rules, self.root_logits.log_softmax(0) if root is None else root, lengths)


def _uses(semiring: Semiring, grammar: DenseGrammar) -> tuple[Tensor, Tensor, Tensor]:
    """The [B] totals, and how much each [B, T, T, N] span and [B, T, P] preterminal takes part in them."""
    with torch.inference_mode(False), torch.enable_grad():
        grammar = DenseGrammar(*(own.detach().clone() for own in grammar))
        batch, steps, _ = grammar.terminals.requires_grad_().shape
        spans = grammar.terminals.new_zeros(batch, steps, steps, grammar.root.shape[1], requires_grad=True)
        totals = sum_over_trees(semiring, grammar, spans)
        of_spans, of_tags = torch.autograd.grad(totals.sum(), [spans, grammar.terminals])
    return totals.detach(), of_spans, of_tags
