"""The linear-chain conditional random field as a layer (Lafferty, McCallum and Pereira 2001)."""

from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack

import torch
from torch import Tensor, nn

from torchhmm.nn.layer import Layer, lost_on_meta
from torchhmm.nn.schemes import legal_moves
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.autograd import restrict, subset_loss
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, best_paths_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Chain, check_shape, emission_sizes, live_positions, make_chain
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.chain.suffixes import weighted_loss
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import can_read

Reduction = Literal["sum", "mean", "token_mean", "none"]

_CONSTRAINTS = ("allowed_transitions", "allowed_start", "allowed_end")


class CRFKeywords(TypedDict, total=False):
    """The arguments of `CRF` that `CRF.from_labels` passes on."""

    ignore_index: int
    backend: Backend


class CRF(Layer):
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

    # These are no buffers, since `to_empty` and `from_pretrained` overwrite a buffer that the state dict lacks.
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
        self.allowed_transitions = _constraint("allowed_transitions", allowed_transitions, self.transitions, "[K, K]")
        self.allowed_start = _constraint("allowed_start", allowed_start, self.start_transitions, "[K]")
        self.allowed_end = _constraint("allowed_end", allowed_end, self.end_transitions, "[K]")
        self._follow_parameters()
        self.reset_parameters()

    @classmethod
    def from_labels(
        cls,
        labels: Sequence[str],
        *,
        scheme: Literal["BIO", "BIOES", "BILOU", "BMES"] = "BIO",
        **options: Unpack[CRFKeywords],
    ) -> "CRF":
        """A CRF for span labelling, which allows only well-formed spans.

        Args:
            labels: the name of each tag, in order: "O", or a prefix and a type, as in "B-PER" and "I-PER".
            scheme: "BIO", in which B begins a span and I continues it; or "BIOES", in which E must end a span and
                S is a span of one position. "BILOU" and "BMES" are other spellings of "BIOES".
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
        with torch.device("cpu"):  # the default device may be meta
            legal = legal_moves(list(labels), scheme)
        return cls(
            len(labels),
            allowed_transitions=legal.transitions,
            allowed_start=legal.start,
            allowed_end=legal.end,
            **options,
        )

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
        class_weights: Tensor | None = None,
    ) -> Tensor:
        """The negative log-likelihood of the tags, in O(B·T·K²) time. Differentiable.

        Args:
            emissions: [B, T, K], each tag's score at each position.
            tags: [B, T] integers, where `ignore_index` masks a position; or, for partial labels, [B, T, K] bool:
                the tags that may be right at each position.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.
            reduction: "sum", "mean" over rows, "token_mean" over unmasked positions, or "none".
            class_weights: [K], each 0 or more. The loss is a sum over positions of -log P(tag | the tags before it),
                and each term is multiplied by its tag's weight. "token_mean" then divides by the sum of the weights,
                as `cross_entropy` does. This has no kernel, and takes no partial labels.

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
        is_partial = isinstance(tags, Tensor) and tags.dtype is torch.bool
        if class_weights is not None:
            if is_partial:
                raise ValueError("class_weights need one tag at each position, and cannot go with partial labels")
            return self._weighted_loss(chain, tags, class_weights, reduction)
        if is_partial:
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

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier releases pickled the constraints as buffers."""
        super().__setstate__(state)
        for name in _CONSTRAINTS:
            allowed = getattr(self, name)
            delattr(self, name)
            setattr(self, name, allowed)

    def _knows_start_of(self, name: str) -> bool:
        return True

    def _start(self, name: str, tensor: Tensor) -> None:
        nn.init.uniform_(tensor, -0.1, 0.1)

    def _follow_parameters(self) -> None:
        """The constraints never follow to the meta device, where they would lose their values."""
        for name in _CONSTRAINTS:
            allowed = getattr(self, name)
            if allowed is not None and not allowed.is_meta and not self.transitions.is_meta:
                setattr(self, name, allowed.to(self.transitions.device))

    def _chain(self, emissions: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Chain:
        _, _, num_tags = emission_sizes(emissions)
        if num_tags != self.num_tags:
            raise ValueError(
                f"emissions must have shape [B, T, K] with K = {self.num_tags}, got {list(emissions.shape)}"
            )
        return make_chain(emissions, lengths=lengths, mask=mask, **self.scores())

    def _weighted_loss(self, chain: Chain, tags: Tensor, class_weights: Tensor, reduction: Reduction) -> Tensor:
        tags = _checked_tags(tags, chain.emissions)
        chain = _only_where(chain, tags != self.ignore_index)
        losses, weights = weighted_loss(chain, tags, _checked_weights(class_weights, chain))
        if reduction == "token_mean":
            total_weight = weights.sum()
            return losses.sum() / total_weight.where(total_weight > 0, 1.0)
        if reduction == "mean":
            return losses.sum() / torch.sym_max(losses.shape[0], 1)
        return losses if reduction == "none" else losses.sum()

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


def _checked_weights(class_weights: Tensor, chain: Chain) -> Tensor:
    """The [K] weights, in the type of the chain's scores and on their device."""
    check_shape("class_weights", class_weights, chain.emissions.shape[2:], "[K]")
    if class_weights.is_cpu and can_read(class_weights) and not (class_weights >= 0).all():
        raise ValueError(f"class_weights must be 0 or more, got {class_weights.min()}")
    return class_weights.to(chain.emissions)


def _constraint(name: str, allowed: Tensor | None, scores: Tensor, axes: str) -> Tensor | None:
    """A checked copy of the constraint that the user gave for `scores`."""
    if allowed is None:
        return None
    check_shape(name, allowed, scores.shape, axes)
    if allowed.dtype != torch.bool:
        raise TypeError(f"{name} must be boolean, got {allowed.dtype}")
    return allowed.clone()


def _constrained(scores: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is None:
        return scores
    if allowed.device != scores.device:
        if allowed.is_meta:
            raise lost_on_meta("a constraint of this CRF")
        allowed = allowed.to(scores.device)
    return scores.where(allowed, LOG_ZERO)
