"""The linear-chain conditional random field as a layer (Lafferty, McCallum and Pereira 2001)."""

from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack

import torch
from torch import Tensor, nn

from torchhmm.nn.schemes import legal_moves
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.autograd import restrict, subset_loss
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, best_paths_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Chain, check_shape, emission_sizes, live_positions, make_chain
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import check_count

Reduction = Literal["sum", "mean", "token_mean", "none"]


class CRFKeywords(TypedDict, total=False):
    """The arguments of `CRF` that `CRF.from_labels` passes on."""

    ignore_index: int
    backend: Backend


class CRF(nn.Module):
    """A linear-chain conditional random field (Lafferty, McCallum and Pereira 2001). Calling it gives the loss.

    It learns start, transition and end scores, to go with emission scores [B, T, K] from any network. The loss and
    decoding take O(B·T·K²) time. The parameters have pytorch-crf's names, so its state dicts load as they are.

    Args:
        num_tags: K.
        allowed_transitions: [K, K] bool; where [i, j] is false, the move i → j is impossible, in training as in
            decoding. Like the sizes, the three constraints are not in the state dict.
        allowed_start: [K] bool, the tags that may come first.
        allowed_end: [K] bool, the tags that may come last.
        ignore_index: the loss treats a position with this tag as masked.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Example:
        >>> import torch
        >>> from torchhmm.nn import CRF
        >>> crf = CRF(3)
        >>> emissions, tags = torch.zeros(1, 4, 3), torch.tensor([[2, 0, 1, 2]])
        >>> optimiser = torch.optim.SGD(crf.parameters(), lr=1.0)
        >>> crf(emissions, tags).backward()
        >>> optimiser.step()
        >>> crf.decode(emissions).paths
        tensor([[2, 0, 1, 2]])
    """

    allowed_transitions: Tensor | None
    allowed_start: Tensor | None
    allowed_end: Tensor | None

    def __init__(
        self,
        num_tags: int,
        *,
        allowed_transitions: Tensor | None = None,
        allowed_start: Tensor | None = None,
        allowed_end: Tensor | None = None,
        ignore_index: int = -100,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.num_tags = check_count("num_tags", num_tags)
        self.ignore_index = ignore_index
        self.backend = route_for(backend, use_scan=False)
        self.start_transitions = nn.Parameter(torch.empty(num_tags))
        self.end_transitions = nn.Parameter(torch.empty(num_tags))
        self.transitions = nn.Parameter(torch.empty(num_tags, num_tags))
        self._register_constraint("allowed_transitions", allowed_transitions, self.transitions, "[K, K]")
        self._register_constraint("allowed_start", allowed_start, self.start_transitions, "[K]")
        self._register_constraint("allowed_end", allowed_end, self.end_transitions, "[K]")
        self.reset_parameters()

    @classmethod
    def from_labels(
        cls, labels: Sequence[str], *, scheme: Literal["BIO", "BIOES"] = "BIO", **options: Unpack[CRFKeywords]
    ) -> "CRF":
        """A CRF for span labelling, which allows only well-formed spans.

        Args:
            labels: the name of each tag, in order: "O", or a prefix and a type, as in "B-PER" and "I-PER".
            scheme: "BIO", in which B begins a span and I continues it; or "BIOES", in which E must end a span and
                S is a span of one position.
            **options: `ignore_index` and `backend`, as for `CRF`.

        Returns:
            A new layer with one tag for each label.

        Raises:
            ValueError: if a label does not fit the scheme, or comes twice.

        Example:
            >>> import torch
            >>> from torchhmm.nn import CRF
            >>> crf = CRF.from_labels(["O", "B-PER", "I-PER"])
            >>> prefers_inside = torch.tensor([[[0.0, 1.0, 5.0], [0.0, 1.0, 5.0]]])
            >>> crf.decode(prefers_inside).paths  # a span cannot begin with I-PER
            tensor([[1, 2]])
        """
        legal = legal_moves(list(labels), scheme)
        return cls(
            len(labels),
            allowed_transitions=legal.transitions,
            allowed_start=legal.start,
            allowed_end=legal.end,
            **options,
        )

    def reset_parameters(self) -> None:
        """Draws every score anew, uniformly from -0.1 to 0.1."""
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def forward(
        self,
        emissions: Tensor,
        tags: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        reduction: Reduction = "sum",
    ) -> Tensor:
        """The negative log-likelihood of the tags, in O(B·T·K²) time. Differentiable.

        Args:
            emissions: [B, T, K], each tag's score at each position.
            tags: [B, T] integers, where `ignore_index` masks a position; or, for partial labels, [B, T, K] bool:
                the tags that may be right at each position.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.
            reduction: "sum", "mean" over rows, "token_mean" over unmasked positions, or "none".

        Returns:
            A scalar, or [B] if `reduction` is "none". A row whose tags are impossible has loss inf and no gradient.

        Raises:
            ValueError: if a shape or the reduction is wrong, or a tag or a length is out of range.
            TypeError: if the tags are floating-point.

        Example:
            >>> import torch
            >>> from torchhmm.nn import CRF
            >>> crf = CRF(2)
            >>> torch.nn.utils.vector_to_parameters(torch.zeros(8), crf.parameters())
            >>> tags = torch.tensor([[0, 1, 1], [1, -100, -100]])
            >>> crf(torch.zeros(2, 3, 2), tags, reduction="none").detach().exp()  # one of 8 paths, and one of 2
            tensor([8., 2.])
        """
        if reduction not in ("sum", "mean", "token_mean", "none"):
            raise ValueError(f"reduction must be 'sum', 'mean', 'token_mean' or 'none', got {reduction!r}")
        chain = self._chain(emissions, mask, lengths)
        summed = reduction != "none"
        if isinstance(tags, Tensor) and tags.dtype is torch.bool:
            loss = self._partial_label_loss(chain, tags, summed=summed)
        else:
            tags = _checked_tags(tags, emissions)
            chain = _only_where(chain, tags != self.ignore_index)
            loss = total_of(chain, self.backend, tags, summed=summed)
        if reduction == "token_mean":
            return loss / live_positions(chain).sum().clamp(min=1)
        if reduction == "mean":
            return loss / torch.sym_max(emissions.shape[0], 1)
        return loss

    def decode(self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None) -> BestPaths:
        """The best tags of each row, by Viterbi, in O(B·T·K²) time. It has no gradient.

        Args:
            emissions: [B, T, K], each tag's score at each position.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.

        Returns:
            `.paths` [B, T], with -1 where masked and throughout a row that has no possible path; and their
            unnormalised `.scores` [B].

        Example:
            >>> import torch
            >>> from torchhmm.nn import CRF
            >>> emissions = torch.tensor([[[5.0, 0.0], [0.0, 5.0], [0.0, 5.0]]])
            >>> CRF(2).decode(emissions, mask=torch.tensor([[True, False, True]])).paths
            tensor([[ 0, -1,  1]])
        """
        return best_path_of(self._chain(emissions, mask, lengths), self.backend)

    def kbest(
        self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None, k: int
    ) -> BestPaths:
        """The k best tag sequences of each row, best first, in O(B·T·(K² + k·K·log(k·K))) time.

        Args:
            emissions: [B, T, K], each tag's score at each position.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.
            k: how many sequences to give.

        Returns:
            `.paths` [B, k, T], with -1 where masked, and their unnormalised `.scores` [B, k]. Where a row has fewer
            than k possible paths, the rest are -1 and score -inf.

        Example:
            >>> import torch
            >>> from torchhmm.nn import CRF
            >>> emissions = torch.tensor([[[5.0, 0.0], [0.0, 2.0]]])
            >>> CRF(2).kbest(emissions, k=3).paths.tolist()
            [[[0, 1], [0, 0], [1, 1]]]
        """
        return best_paths_of(self._chain(emissions, mask, lengths), k)

    def marginals(self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """Each tag's probability given the whole row, by forward-backward, in O(B·T·K²) time. Differentiable.

        Args:
            emissions: [B, T, K], each tag's score at each position.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.

        Returns:
            [B, T, K] probabilities; 0 where masked.

        Example:
            >>> import torch
            >>> from torchhmm.nn import CRF
            >>> crf = CRF(2, allowed_transitions=torch.eye(2, dtype=torch.bool))  # the tag never changes
            >>> emissions = torch.tensor([[[0.0, 20.0], [0.0, 0.0]]])
            >>> crf.marginals(emissions).round(decimals=2).tolist()
            [[[0.0, 1.0], [0.0, 1.0]]]
        """
        return posteriors_of(self._chain(emissions, mask, lengths), self.backend).marginals

    def scores(self) -> dict[str, Tensor]:
        """The layer's scores, as arguments for a chain function such as `torchhmm.entropy` or `sample`.

        Returns:
            A dictionary of `transitions` [K, K], `start` [K] and `end` [K], with -inf where a constraint forbids.
            They are differentiable.

        Example:
            >>> import torch, torchhmm
            >>> crf = torchhmm.nn.CRF.from_labels(["O", "B-X", "I-X"])
            >>> crf.scores()["start"].isfinite()
            tensor([ True,  True, False])
            >>> torchhmm.entropy(torch.zeros(4, 6, 3), **crf.scores()).shape
            torch.Size([4])
        """
        return {
            "transitions": _constrained(self.transitions, self.allowed_transitions),
            "start": _constrained(self.start_transitions, self.allowed_start),
            "end": _constrained(self.end_transitions, self.allowed_end),
        }

    def _register_constraint(self, name: str, allowed: Tensor | None, scores: Tensor, axes: str) -> None:
        if allowed is not None:
            check_shape(name, allowed, scores.shape, axes)
            if allowed.dtype != torch.bool:
                raise TypeError(f"{name} must be boolean, got {allowed.dtype}")
            allowed = allowed.to(scores.device, copy=True)
        self.register_buffer(name, allowed, persistent=False)

    def _chain(self, emissions: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Chain:
        _, _, num_tags = emission_sizes(emissions)
        if num_tags != self.num_tags:
            raise ValueError(
                f"emissions must have shape [B, T, K] with K = {self.num_tags}, got {list(emissions.shape)}"
            )
        return make_chain(emissions, lengths=lengths, mask=mask, **self.scores())

    def _partial_label_loss(self, chain: Chain, allowed_tags: Tensor, *, summed: bool) -> Tensor:
        """The negative log of the probability of all the paths that keep to `allowed_tags` [B, T, K]."""
        check_shape("tags", allowed_tags, chain.emissions.shape, "[B, T, K]")
        allowed_tags = allowed_tags.to(chain.emissions.device)
        of_all_paths = total_of(chain, self.backend)
        of_allowed_paths = total_of(restrict(chain, allowed_tags), self.backend)
        losses = subset_loss(of_all_paths, of_allowed_paths)
        return losses.sum() if summed else losses


def _checked_tags(tags: Tensor, emissions: Tensor) -> Tensor:
    """The [B, T] tags as int64, on the emissions' device."""
    check_shape("tags", tags, emissions.shape[:2], "[B, T]")
    if tags.is_floating_point():
        raise TypeError(f"tags must be integers, or booleans for partial labels; got {tags.dtype}")
    return tags.to(emissions.device).long()


def _only_where(chain: Chain, kept: Tensor) -> Chain:
    """The same chain, but also masked wherever `kept` [B, T] is false."""
    return Chain(
        emissions=chain.emissions,
        transitions=chain.transitions,
        start=chain.start,
        end=chain.end,
        lengths=chain.lengths,
        mask=kept if chain.mask is None else kept & chain.mask.to(kept.device),
        offset=chain.offset,
    )


def _constrained(scores: Tensor, allowed: Tensor | None) -> Tensor:
    return scores if allowed is None else scores.where(allowed, LOG_ZERO)
