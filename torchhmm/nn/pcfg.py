"""A probabilistic context-free grammar with dense, learnt rules, as a layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchhmm.nn.layer import Layer
from torchhmm.ops.inside import DenseGrammar, best_trees_of, make_grammar, marginals_of, totals_of
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import can_read


class BestTrees(NamedTuple):
    """The trees that `PCFG.decode` finds."""

    labels: Tensor
    """[B, T, T]: the nonterminal from a first word to a last, a preterminal on the diagonal, and otherwise -1."""
    scores: Tensor
    """[B]: the log-probability of each tree with its words; -inf where there is none."""


class PCFG(Layer):
    """A grammar with every binary rule, as in neural PCFGs (Kim, Dyer and Rush 2019). Calling it gives log-likelihoods.

    The root is a nonterminal. A nonterminal has two children, each a nonterminal or a preterminal, and a preterminal
    has one word. The layer learns `root_logits` [N] and `rule_logits` [N, N + P, N + P], which start random.

    Args:
        num_nonterminals: N.
        num_preterminals: P.
        num_words: V. If given, the layer also learns each preterminal's words, as `word_logits` [V, P], and so can
            take words as integers. Otherwise your network must score the words.

    Example:
        >>> import torch
        >>> from torchhmm.nn import PCFG
        >>> pcfg = PCFG(num_nonterminals=2, num_preterminals=3, num_words=10)
        >>> loss = -pcfg(torch.tensor([[4, 1, 7]])).sum()
        >>> loss.backward()
        >>> pcfg.rule_logits.grad.shape
        torch.Size([2, 5, 5])
    """

    def __init__(self, num_nonterminals: int, num_preterminals: int, num_words: int | None = None) -> None:
        super().__init__()
        self.num_nonterminals = check_count("num_nonterminals", num_nonterminals)
        self.num_preterminals = check_count("num_preterminals", num_preterminals)
        symbols = num_nonterminals + num_preterminals
        self.root_logits = nn.Parameter(torch.empty(num_nonterminals))
        self.rule_logits = nn.Parameter(torch.empty(num_nonterminals, symbols, symbols))
        self.word_logits: nn.Parameter | None = None
        if num_words is not None:
            self.word_logits = nn.Parameter(torch.empty(check_count("num_words", num_words), num_preterminals))
        self.reset_parameters()

    def _knows_start_of(self, name: str) -> bool:
        return True

    def _start(self, name: str, tensor: Tensor) -> None:
        nn.init.normal_(tensor)

    def extra_repr(self) -> str:
        return f"num_nonterminals={self.num_nonterminals}, num_preterminals={self.num_preterminals}"

    def forward(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> Tensor:
        """The log-likelihood of each sentence, summed over its trees by the inside algorithm. Differentiable.

        A sentence costs O(T³ N² + T² N³ + T N (N + P)²).

        Args:
            words: [B, T] integers, if the layer has `num_words`; or [B, T, P] log scores from any network.
            lengths: [B]; by default every row has T words.
            rules: log scores to use in place of the layer's: [N, N + P, N + P] by parent, left child and right child,
                with nonterminals first; or [B, N, N + P, N + P] to give each sentence its own.
            root: likewise, [N] or [B, N].

        Returns:
            [B] log-likelihoods. A row of fewer than two words has no tree, and scores -inf.

        Raises:
            ValueError: if a shape is wrong, or a word or a length is out of range.

        Example:
            >>> import torch
            >>> from torchhmm.nn import PCFG
            >>> pcfg = PCFG(num_nonterminals=1, num_preterminals=1, num_words=1)
            >>> rules = torch.full((1, 2, 2), 0.25).log()
            >>> words = torch.zeros(2, 3, dtype=torch.int64)
            >>> pcfg(words, torch.tensor([2, 3]), rules=rules).detach().exp()  # one tree of one rule; two of two
            tensor([0.2500, 0.1250])
        """
        return totals_of(self._grammar(words, lengths, rules, root))

    def marginals(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> Tensor:
        """The posterior probability of each nonterminal over each span. It has no gradient.

        It costs about as much as `forward` with its backward pass. A row in which a score underflows is redone in a
        slower log form; that check waits for the device once.

        Args:
            words: [B, T] integers, if the layer has `num_words`; or [B, T, P] log scores from any network.
            lengths: [B]; by default every row has T words.
            rules: log scores to use in place of the layer's: [N, N + P, N + P] by parent, left child and right child,
                with nonterminals first; or [B, N, N + P, N + P] to give each sentence its own.
            root: likewise, [N] or [B, N].

        Returns:
            [B, T, T, N], where [b, i, j, n] is the probability that nonterminal n covers just words i to j, both
            included. It is 0 unless i < j.

        Example:
            >>> import torch
            >>> from torchhmm.nn import PCFG
            >>> pcfg = PCFG(num_nonterminals=1, num_preterminals=1)
            >>> pcfg.marginals(torch.zeros(1, 3, 1), rules=torch.zeros(1, 2, 2))[0, :, :, 0]
            tensor([[0.0000, 0.5000, 1.0000],
                    [0.0000, 0.0000, 0.5000],
                    [0.0000, 0.0000, 0.0000]])
        """
        return marginals_of(self._grammar(words, lengths, rules, root))

    def decode(
        self, words: Tensor, lengths: Tensor | None = None, *, rules: Tensor | None = None, root: Tensor | None = None
    ) -> BestTrees:
        """The likeliest tree of each sentence. It has no gradient.

        A sentence costs O(T³ N² + T² N³ + T N (N + P)²) time, and O(T² N + T N (N + P)) memory beside the rules and a
        work space of fixed size. Of trees with the same score, the one that splits earliest wins, from the top down.

        Args:
            words: [B, T] integers, if the layer has `num_words`; or [B, T, P] log scores from any network.
            lengths: [B]; by default every row has T words.
            rules: log scores to use in place of the layer's: [N, N + P, N + P] by parent, left child and right child,
                with nonterminals first; or [B, N, N + P, N + P] to give each sentence its own.
            root: likewise, [N] or [B, N].

        Returns:
            `.labels` [B, T, T], where [b, i, j] is the nonterminal that covers words i to j, [b, i, i] is word i's
            preterminal, and all else is -1; and `.scores` [B], each tree's log-probability. A row with no tree
            is all -1, and scores -inf.

        Example:
            >>> import torch
            >>> from torchhmm.nn import PCFG
            >>> pcfg = PCFG(num_nonterminals=1, num_preterminals=1)
            >>> branching_right = torch.tensor([[[0.1, 0.1], [0.4, 0.4]]]).log()
            >>> pcfg.decode(torch.zeros(1, 3, 1), rules=branching_right).labels
            tensor([[[ 0, -1,  0],
                     [-1,  0,  0],
                     [-1, -1,  0]]])
        """
        labels, scores = best_trees_of(self._grammar(words, lengths, rules, root))
        return BestTrees(labels=labels, scores=scores)

    def _grammar(
        self, words: Tensor, lengths: Tensor | None, rules: Tensor | None, root: Tensor | None
    ) -> DenseGrammar:
        are_numbers = isinstance(words, Tensor) and not words.is_floating_point()
        terminals = self._word_scores(words, lengths) if are_numbers else words
        if rules is None:
            rules = self.rule_logits.flatten(1).log_softmax(1).view_as(self.rule_logits)
        if root is None:
            root = self.root_logits.log_softmax(0)
        return make_grammar(terminals, rules, root, lengths)

    def _word_scores(self, words: Tensor, lengths: Tensor | None) -> Tensor:
        """[B, T, P] log-probabilities of the `words` [B, T], whose padding may hold any number."""
        if self.word_logits is None or words.dim() != 2:
            raise ValueError("words must be [B, T, P] scores, or [B, T] integers for a layer with num_words")
        if lengths is not None:
            positions = torch.arange(words.shape[1], device=words.device)
            is_padding = positions >= torch.as_tensor(lengths, device=words.device).view(-1, 1)
            words = words.masked_fill(is_padding, 0)
        num_words = len(self.word_logits)
        if can_read(words) and ((words < 0) | (words >= num_words)).any():
            raise ValueError(f"words must lie between 0 and {num_words - 1}, got {words.min()} to {words.max()}")
        return nn.functional.embedding(words.long(), self.word_logits.log_softmax(0))
