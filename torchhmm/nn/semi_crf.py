"""A semi-Markov conditional random field as a layer."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhmm.nn.crf import Reduction
from torchhmm.nn.layer import Layer
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.inputs import bad_tag, check_shape
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semi_markov.evaluate import BestSegments, best_segments_of, expectations_of, log_partition_of
from torchhmm.ops.semi_markov.inputs import Layout, SemiChain, make_semi_chain
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import can_read


class SemiCRF(Layer):
    """A CRF over whole segments (Sarawagi and Cohen 2004). Calling it gives the loss.

    A segment scores the sum of its positions' emissions, and a learnt score for its tag and length. The parameters are
    `start_transitions`, `end_transitions`, `transitions` and `durations`. It takes O(B·T·K·(K + L)) time.

    Args:
        num_tags: K.
        max_length: L, the most positions in a segment. Segments of one tag may follow each other.
        backend: "torch", "fused" or "auto". Only the CPU has a kernel.

    Example:
        >>> import torch, torchhmm
        >>> crf = torchhmm.nn.SemiCRF(2, max_length=3)
        >>> emissions = torch.tensor([[[9.0, 0.0], [0.0, 9.0], [0.0, 9.0]]])
        >>> crf.decode(emissions).paths
        tensor([[0, 1, 1]])
    """

    def __init__(self, num_tags: int, max_length: int, *, backend: Backend = "auto") -> None:
        super().__init__()
        self.num_tags = check_count("num_tags", num_tags)
        self.max_length = check_count("max_length", max_length)
        self.backend = route_for(backend, use_scan=False)
        self.start_transitions = nn.Parameter(torch.empty(num_tags))
        self.end_transitions = nn.Parameter(torch.empty(num_tags))
        self.transitions = nn.Parameter(torch.empty(num_tags, num_tags))
        self.durations = nn.Parameter(torch.empty(num_tags, max_length))
        self.reset_parameters()

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}, max_length={self.max_length}"

    def forward(
        self,
        emissions: Tensor,
        tags: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        starts: Tensor | None = None,
        segments: Tensor | None = None,
        reduction: Reduction = "sum",
    ) -> Tensor:
        """The negative log-likelihood of the tags, or of the tags and their segments. Differentiable.

        Args:
            emissions: [B, T, K] scores.
            tags: [B, T] integers, the tag of each position's segment.
            mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
            lengths: [B]; by default every row has T positions.
            starts: [B, T] bool, true where a segment begins. One always begins where the tag changes. By default the
                loss sums over all the ways to cut each run of one tag.
            segments: [B, T, L, K] more scores, where [b, t, l, k] is for the l + 1 positions that begin at t.
            reduction: "sum", "mean" over rows, "token_mean" over unmasked positions, or "none".

        Returns:
            A scalar, or [B] if `reduction` is "none". A row whose tags are impossible has loss inf and no gradient.

        Raises:
            ValueError: if a tag is out of range, or `starts` leaves a segment longer than L.

        Example:
            >>> import torch, torchhmm
            >>> crf = torchhmm.nn.SemiCRF(2, max_length=3)
            >>> starts = torch.tensor([[True, True, False]])
            >>> crf(torch.zeros(1, 3, 2), torch.tensor([[1, 1, 1]]), starts=starts).backward()
            >>> crf.durations.grad.shape
            torch.Size([2, 3])
        """
        if reduction not in ("sum", "mean", "token_mean", "none"):
            raise ValueError(f"reduction must be 'sum', 'mean', 'token_mean' or 'none', got {reduction!r}")
        chain, layout = self._chain(emissions, mask, lengths, segments)
        tags = layout.closed_up(self._checked_tags(tags, layout.live))
        if starts is None:
            is_gold = tags.unsqueeze(2) == torch.arange(self.num_tags, device=tags.device)
            gold = log_partition_of(chain._replace(emissions=chain.emissions.where(is_gold, LOG_ZERO)), self.backend)
        else:
            check_shape("starts", starts, tags.shape, "[B, T]")
            gold = _score_of(chain, tags, layout.closed_up(starts.to(tags.device, torch.bool)))
        losses = (log_partition_of(chain, self.backend) - gold).masked_fill(gold == LOG_ZERO, math.inf)
        if reduction == "token_mean":
            return losses.sum() / chain.lengths.sum().clamp(min=1)
        if reduction == "mean":
            return losses.sum() / max(len(losses), 1)
        return losses if reduction == "none" else losses.sum()

    def decode(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        segments: Tensor | None = None,
    ) -> BestSegments:
        """The best segments of each row. It has no gradient.

        Args:
            emissions: [B, T, K] scores.
            mask: [B, T]; positions where it is false are never read.
            lengths: [B]; by default every row has T positions.
            segments: [B, T, L, K] more scores, as for the loss.

        Returns:
            `.paths` [B, T], with -1 where masked; `.starts` [B, T], true where a segment begins; and `.scores` [B].

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.SemiCRF(2, max_length=3).decode(9 * torch.eye(2)[None]).starts
            tensor([[True, True]])
        """
        return best_segments_of(*self._chain(emissions, mask, lengths, segments), self.backend)

    def marginals(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        segments: Tensor | None = None,
    ) -> Tensor:
        """The probability of each tag at each position. It has no gradient.

        Args:
            emissions: [B, T, K] scores.
            mask: [B, T]; positions where it is false are never read.
            lengths: [B]; by default every row has T positions.
            segments: [B, T, L, K] more scores, as for the loss.

        Returns:
            [B, T, K], with zeros where masked.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.SemiCRF(2, max_length=3).marginals(9 * torch.eye(2)[None]).round()
            tensor([[[1., 0.],
                     [0., 1.]]])
        """
        chain, layout = self._chain(emissions, mask, lengths, segments)
        expected = expectations_of(chain, self.backend, torch.ones_like(chain.lengths))
        return layout.restored(expected.marginals.to(chain.emissions.dtype), padding=0)

    def _knows_start_of(self, name: str) -> bool:
        return True

    def _start(self, name: str, tensor: Tensor) -> None:
        nn.init.uniform_(tensor, -0.1, 0.1)

    def _chain(
        self, emissions: Tensor, mask: Tensor | None, lengths: Tensor | None, segments: Tensor | None
    ) -> tuple[SemiChain, Layout]:
        if isinstance(emissions, Tensor) and emissions.shape[2:] != (self.num_tags,):
            raise ValueError(f"emissions must have shape [B, T, {self.num_tags}], got {list(emissions.shape)}")
        return make_semi_chain(
            emissions,
            self.transitions,
            self.durations,
            lengths,
            start=self.start_transitions,
            end=self.end_transitions,
            mask=mask,
            segments=segments,
        )

    def _checked_tags(self, tags: Tensor, live: Tensor) -> Tensor:
        check_shape("tags", tags, live.shape, "[B, T]")
        if tags.is_floating_point() or tags.dtype is torch.bool:
            raise TypeError(f"tags must hold integers, got {tags.dtype}")
        tags = tags.to(live.device, torch.int64)
        if can_read(tags) and (live & ((tags < 0) | (tags >= self.num_tags))).any():
            raise bad_tag(tags.cpu().numpy(), live.cpu().numpy(), self.num_tags)
        return tags


def _score_of(chain: SemiChain, tags: Tensor, starts: Tensor) -> Tensor:
    """[B]: the score of the given segments. Each is scored at its last position."""
    batch, steps = tags.shape
    positions = torch.arange(steps, device=tags.device)
    live = positions < chain.lengths.unsqueeze(1)
    is_last = positions == chain.lengths.unsqueeze(1) - 1
    starts = starts | (tags != pad(tags, (1, 0), value=-1)[:, :-1])
    is_followed = pad(starts & live, (0, 1))[:, 1:]
    extents = (positions - positions.where(starts, 0).cummax(1).values).where(live, 0)
    if can_read(extents) and (extents >= len(chain.durations)).any():
        row = int(extents.amax(1).argmax())
        raise ValueError(
            f"row {row} has a segment of {int(extents.max()) + 1} positions, but max_length is {len(chain.durations)}; "
            "cut it with starts, or raise max_length"
        )
    onward = chain.transitions[tags, tags.roll(-1, 1)].where(is_followed, chain.end[tags])
    of_segments = chain.durations[extents, tags] + onward
    if chain.segments is not None:
        rows = torch.arange(batch, device=tags.device).unsqueeze(1)
        of_segments = of_segments + chain.segments[rows, positions, extents, tags]
    of_positions = chain.emissions.gather(2, tags.unsqueeze(2)).squeeze(2) + of_segments.where(
        is_followed | is_last, 0.0
    )
    return of_positions.sum(1) + chain.start[tags[:, :1]].where(live[:, :1], 0.0).sum(1)
