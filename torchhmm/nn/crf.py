"""The linear-chain conditional random field (Lafferty, McCallum and Pereira 2001)."""

from collections.abc import Sequence
from typing import Any, Literal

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


class CRF(nn.Module):
    """Learns start, transition and end scores, to go with emission scores [B, T, K] from any network.

    Every method takes `mask` [B, T] and `lengths` [B]. Masked positions are never read, and the rest of a
    row forms one chain. The parameters have pytorch-crf's names, so its state dicts load as they are.

    Args:
        num_tags: K.
        allowed_transitions: [K, K] bool; a false move is impossible. Likewise `allowed_start` and
            `allowed_end`, [K] each. Like the sizes, these are not in the state dict.
        ignore_index: a position with this tag is treated as masked.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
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
        self.num_tags, self.ignore_index = check_count("num_tags", num_tags), ignore_index
        self.backend = route_for(backend, False)
        self.start_transitions = nn.Parameter(torch.empty(num_tags))
        self.end_transitions = nn.Parameter(torch.empty(num_tags))
        self.transitions = nn.Parameter(torch.empty(num_tags, num_tags))
        for name, allowed, like, axes in (
            ("allowed_transitions", allowed_transitions, self.transitions, "[K, K]"),
            ("allowed_start", allowed_start, self.start_transitions, "[K]"),
            ("allowed_end", allowed_end, self.end_transitions, "[K]"),
        ):
            if allowed is not None:
                check_shape(name, allowed, like.shape, axes)
                if allowed.dtype != torch.bool:
                    raise TypeError(f"{name} must be boolean, got {allowed.dtype}")
            self.register_buffer(
                name, None if allowed is None else allowed.to(like.device, copy=True), persistent=False
            )
        self.reset_parameters()

    @classmethod
    def from_labels(cls, labels: Sequence[str], *, scheme: Literal["BIO", "BIOES"] = "BIO", **options: Any) -> "CRF":
        """A CRF over labels such as "O", "B-PER" and "I-PER" that allows only well-formed spans."""
        moves, first, last = legal_moves(list(labels), scheme)
        return cls(len(labels), allowed_transitions=moves, allowed_start=first, allowed_end=last, **options)

    def reset_parameters(self) -> None:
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
        """The negative log-likelihood of the tags. A row whose tags are impossible has loss inf and no gradient.

        Args:
            tags: [B, T] integers; or [B, T, K] bool, the tags that may be right at each position.
            reduction: "sum", "mean" over rows, "token_mean" over unmasked positions, or "none" for [B].
        """
        if reduction not in ("sum", "mean", "token_mean", "none"):
            raise ValueError(f"reduction must be 'sum', 'mean', 'token_mean' or 'none', got {reduction!r}")
        chain = self._chain(emissions, mask, lengths)
        is_partial = isinstance(tags, Tensor) and tags.dtype is torch.bool
        check_shape("tags", tags, emissions.shape[: 2 + is_partial], "[B, T, K]" if is_partial else "[B, T]")
        tags = tags.to(emissions.device)
        if is_partial:
            loss = subset_loss(total_of(chain, self.backend), total_of(restrict(chain, tags), self.backend))
            loss = loss if reduction == "none" else loss.sum()
        elif tags.is_floating_point():
            raise TypeError(f"tags must be integers, or booleans for partial labels; got {tags.dtype}")
        else:
            tags = tags.long()
            labelled = tags != self.ignore_index
            chain = chain._replace(mask=labelled if chain.mask is None else labelled & chain.mask.to(tags.device))
            loss = total_of(chain, self.backend, tags, summed=reduction != "none")
        if reduction == "token_mean":
            return loss / live_positions(chain).sum().clamp(min=1)
        return loss / torch.sym_max(emissions.shape[0], 1) if reduction == "mean" else loss

    def decode(self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None) -> BestPaths:
        """`.paths` [B, T], with -1 where masked, and their unnormalised `.scores` [B]."""
        return best_path_of(self._chain(emissions, mask, lengths), self.backend)

    def kbest(
        self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None, k: int
    ) -> BestPaths:
        """`.paths` [B, k, T] and `.scores` [B, k], best first."""
        return best_paths_of(self._chain(emissions, mask, lengths), k)

    def marginals(self, emissions: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """[B, T, K]: each tag's posterior probability; 0 where masked."""
        return posteriors_of(self._chain(emissions, mask, lengths), self.backend).marginals

    def scores(self) -> dict[str, Tensor]:
        """The `transitions`, `start` and `end` arguments of the chain functions, with -inf where forbidden."""
        return {
            "transitions": _only(self.transitions, self.allowed_transitions),
            "start": _only(self.start_transitions, self.allowed_start),
            "end": _only(self.end_transitions, self.allowed_end),
        }

    def _chain(self, emissions: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Chain:
        if emission_sizes(emissions)[2] != self.num_tags:
            raise ValueError(
                f"emissions must have shape [B, T, K] with K = {self.num_tags}, got {list(emissions.shape)}"
            )
        return make_chain(emissions, lengths=lengths, mask=mask, **self.scores())


def _only(scores: Tensor, allowed: Tensor | None) -> Tensor:
    return scores if allowed is None else scores.where(allowed, LOG_ZERO)
