"""First-order chains over padded batches (Rabiner 1989): O(B·T·K²) time.

A path y scores `start[y[0]] + Σ emissions[t, y[t]] + Σ transitions[y[t-1], y[t]] + end[y[-1]]`.

A call goes through three files. `inputs` checks the arguments, `evaluate` sees to tracing and gradients, and `dispatch`
chooses the code that runs: `torch_path`, or the kernels in `cpu` or `gpu`. All of those must agree with `recurrence`.
"""

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, best_paths_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Banded, chain_with_row_ends, make_chain
from torchhmm.ops.chain.recurrence import sum_over_paths
from torchhmm.ops.chain.results import BestPaths, Posteriors, Samples
from torchhmm.ops.chain.torch_path.several_paths import sample_paths
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Entropy, Semiring, check_count
from torchhmm.ops.tracing import explaining_transforms


def viterbi(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> BestPaths:
    """The best path of each row, by Viterbi's algorithm (Rabiner 1989), in O(B·T·K²) time. Not differentiable.

    A path scores the sum of its start, emission, transition and end scores, and -inf forbids it. Ties go to the lower
    state, from the last position back.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
        scan: use O(log T) rounds of operators, for O(B·T·K³) work and O(B·T·K²) memory. Without it,
            the torch path chooses a way of its own for long rows.

    Returns:
        `.paths` [B, T], with -1 at the positions that do not count, and `.scores` [B]. An empty row scores 0.
        A row with no possible path scores -inf, and its path is -1 throughout.

    Raises:
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> best = torchhmm.viterbi(emissions, transitions)
        >>> best.paths
        tensor([[0, 1, 1]])
        >>> best.scores.exp()  # 0.9 · 0.4 · 0.8 · 0.7 · 0.5
        tensor([0.1008])
        >>> torchhmm.viterbi(emissions, transitions, lengths=torch.tensor([2])).paths
        tensor([[ 0,  1, -1]])
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    return best_path_of(chain, route_for(backend, scan))


def log_partition(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> Tensor:
    """The log of the sum of exp(score) over all paths, by the forward algorithm (Rabiner 1989), in O(B·T·K²) time.

    A path scores the sum of its start, emission, transition and end scores. For an HMM's log-probabilities, the result
    is the log-likelihood. It is differentiable, and its gradient by `emissions` holds the marginals.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
        scan: use O(log T) rounds of operators, for O(B·T·K³) work and O(B·T·K²) memory. Without it,
            the torch path chooses a way of its own for long rows.

    Returns:
        [B]. An empty row gives 0. A row with no possible path gives -inf, and has zero gradient.

    Raises:
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> torchhmm.log_partition(emissions, transitions).exp()
        tensor([0.2290])
        >>> torchhmm.log_partition(emissions.requires_grad_(), transitions).sum().backward()
        >>> emissions.grad[0, 0]  # the probability of each state at the first position
        tensor([0.8646, 0.1354])
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    return total_of(chain, route_for(backend, scan))


def forward_backward(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> Posteriors:
    """Posterior state probabilities and expected transition counts (Rabiner 1989), in O(B·T·K²) time.

    A path's probability is proportional to the exponential of the sum of its start, emission, transition and end
    scores. The results are differentiable, though not under `torch.compile`; their gradients take O(B·T·K²) memory.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
        scan: use O(log T) rounds of operators, for O(B·T·K³) work and O(B·T·K²) memory. Without it,
            the torch path chooses a way of its own for long rows.

    Returns:
        `.marginals` [B, T, K], the probability of each state at each position, which is 0 at the positions that do
        not count and in a row with no possible path. `.transition_counts`, the expected number of moves i → j:
        [B, K, K], or [B, T-1, K, K] for transitions per position, or [B, K, D] for banded ones. `.log_partition` [B].

    Raises:
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> posteriors = torchhmm.forward_backward(emissions, transitions)
        >>> posteriors.marginals[0, 0]
        tensor([0.8646, 0.1354])
        >>> round(posteriors.transition_counts.sum().item(), 4)  # three positions have two moves between them
        2.0
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    return posteriors_of(chain, route_for(backend, scan))


def kbest(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    k: int,
    backend: Backend = "auto",
) -> BestPaths:
    """The k best paths of each row, best first (Soong and Huang 1991). Not differentiable.

    The first is the path that `viterbi` gives. The cost is Viterbi's O(B·T·K²), and a sort of k·K scores at each
    position.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        k: how many paths to find.
        backend: "torch", "fused" or "auto". There is no kernel for this, so all three run the torch path.

    Returns:
        `.paths` [B, k, T], with -1 at the positions that do not count, and `.scores` [B, k]. Where a row has fewer
        than k possible paths, the rest are -1 throughout and score -inf.

    Raises:
        ValueError: if `k` is below 1, a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> best = torchhmm.kbest(emissions, transitions, k=2)
        >>> best.paths
        tensor([[[0, 1, 1],
                 [0, 1, 0]]])
        >>> best.scores.exp()
        tensor([[0.1008, 0.0432]])
    """
    route_for(backend, use_scan=False)  # only checks the name
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    return best_paths_of(chain, k)


def sample(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    samples: int = 1,
    generator: torch.Generator | None = None,
) -> Samples:
    """Draw paths with probability proportional to exp(score), by forward filtering and backward sampling.

    It takes O(B·T·K·(K + samples)) time, and is not differentiable.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        samples: how many independent paths to draw for each row.
        generator: the source of random numbers, on the device of the scores; by default torch's own.

    Returns:
        `.paths` [B, samples, T], with -1 at the positions that do not count, and their `.log_probs` [B, samples].
        A row with no possible path gets -1 throughout, and -inf.

    Raises:
        ValueError: if `samples` is below 1, a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> generator = torch.Generator().manual_seed(0)
        >>> drawn = torchhmm.sample(emissions, transitions, samples=10_000, generator=generator)
        >>> drawn.paths.shape
        torch.Size([1, 10000, 3])
        >>> starts_in_state_0 = drawn.paths[0, :, 0] == 0
        >>> round(starts_in_state_0.float().mean().item(), 1)  # the exact probability is 0.8646
        0.9
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    with explaining_transforms("sample"):
        return sample_paths(chain, check_count("samples", samples), generator)


def posterior_decode(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> BestPaths:
    """The possible path with the most states expected to be right, in O(B·T·K²) time. Not differentiable.

    If no move is forbidden, it has the likeliest state at each position. It may differ from the likeliest whole path,
    which `viterbi` gives.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Returns:
        `.paths` [B, T], with -1 at the positions that do not count, and `.scores` [B], the number of states expected
        to be right. A row with no possible path scores -inf, and its path is -1 throughout.

    Raises:
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        The likeliest path is 0 → 0, but most paths start in state 1.

        >>> import torch, torchhmm
        >>> emissions = torch.zeros(1, 2, 2)
        >>> transitions = torch.tensor([[0.4, 0.0], [0.3, 0.3]]).log()
        >>> torchhmm.viterbi(emissions, transitions).paths
        tensor([[0, 0]])
        >>> decoded = torchhmm.posterior_decode(emissions, transitions)
        >>> decoded.paths
        tensor([[1, 0]])
        >>> decoded.scores  # 0.6 + 0.7
        tensor([1.3000])
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    route = route_for(backend, use_scan=False)
    with torch.no_grad():
        marginals = posteriors_of(chain, route).marginals
        # Viterbi then adds up marginals. All that it keeps of the other scores is what they forbid.
        gains = chain.with_scores(
            emissions=marginals.masked_fill(chain.emissions == LOG_ZERO, LOG_ZERO),
            transitions=_zero_if_possible(chain.transitions),
            start=None if chain.start is None else _zero_if_possible(chain.start),
            end=None if chain.end is None else _zero_if_possible(chain.end),
        )
        return best_path_of(gains, route)


def _zero_if_possible(scores: Tensor) -> Tensor:
    return scores.where(scores == LOG_ZERO, 0.0)


def entropy(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """The entropy of the distribution over paths, in which a path's probability is proportional to exp(score).

    It takes O(B·T·K²) time. It is differentiable, and the gradient takes O(B·T·K²) memory.

    Args:
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.

    Returns:
        [B], in nats; 0 for a row that is empty or has no possible path.

    Raises:
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        Eight paths that are equally likely have an entropy of log 8.

        >>> import torch, torchhmm
        >>> torchhmm.entropy(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        tensor([2.0794])
    """
    return semiring_sum(Entropy(), emissions, transitions, lengths, start=start, end=end, mask=mask)


def semiring_sum(
    semiring: Semiring,
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """A semiring's sum, over all paths, of the product of each path's scores (Goodman 1999).

    It takes O(B·T·K²) operations of the semiring, and is differentiable if they are.

    Args:
        semiring: an instance of a class in `torchhmm.semirings`, or of your own subclass of `Semiring`.
        emissions: [B, T, K], the log-score of each state at each position.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K], or [B, K] to give each row its own: the scores of the first state; by default 0.
        end: [K] or [B, K], the scores of the last state; by default 0.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.

    Returns:
        [B], followed by any axes that the semiring adds: [B, k] for `KBest(k)`.

    Raises:
        TypeError: if `semiring` is not an instance of `Semiring`.
        ValueError: if a shape or a device does not fit, or a length lies outside 0 to T.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]]).log()
        >>> transitions = torch.tensor([[0.6, 0.4], [0.3, 0.7]]).log()
        >>> torchhmm.semiring_sum(torchhmm.semirings.Count(), emissions, transitions)
        tensor([8.], dtype=torch.float64)
        >>> torchhmm.semiring_sum(torchhmm.semirings.KBest(2), emissions, transitions).exp()
        tensor([[0.1008, 0.0432]])
    """
    if not isinstance(semiring, Semiring):
        raise TypeError(f"semiring must be an instance such as torchhmm.semirings.Log(), got {semiring!r:.60}")
    chain = chain_with_row_ends(emissions, transitions, lengths, start, end, mask)
    return sum_over_paths(semiring, chain)
