"""The hidden Markov model, with Baum-Welch training (Rabiner 1989)."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchhmm.nn import baum_welch
from torchhmm.nn.baum_welch import Statistics
from torchhmm.nn.distributed import Ranks
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.topology import Topology
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.autograd import restrict
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Banded, Chain, check_extent, check_shape, live_on, make_chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.torch_path.filtering import Filtered, filter_forward
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.semirings import check_count


class Generated(NamedTuple):
    observations: Tensor
    """[B, T, ...]; zeros past a row's length."""
    states: Tensor
    """[B, T]; -1 past a row's length."""
    lengths: Tensor
    """[B]"""


class HMM(nn.Module):
    """Calling it gives the log-likelihood [B] of observations [B, T, ...], differentiably.

    Methods take `lengths` [B], `mask` [B, T] and `states`, the labels: [B, T] integers, negative where the
    state is unknown, or [B, T, K] bool for the states that may be right.

    Args:
        num_states: K.
        emissions: `Categorical`, `Gaussian`, `GaussianMixture`, or any module that turns observations into
            scores [B, T, K]. With none, the observations are those scores.
        start: [K] log-probabilities; random by default, from `seed`. A -inf stays impossible through any
            training, and rows are normalised for you.
        transitions: likewise [K, K], or `Banded`.
        end: [K] log-probabilities of stopping, which share each row's total with the transitions; True for
            random ones. By default a sequence's length is not modelled.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
    """

    def __init__(
        self,
        num_states: int,
        emissions: nn.Module | None = None,
        *,
        start: Tensor | None = None,
        transitions: Tensor | Banded | None = None,
        end: Tensor | bool = False,
        seed: int = 0,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.num_states, self.backend = check_count("num_states", num_states), route_for(backend, False)
        if isinstance(emissions, Emissions) and emissions.num_states != num_states:
            raise ValueError(f"emissions must have {num_states} states, got {emissions.num_states}")
        self.topology = Topology(num_states, start, transitions, False if end is None else end, seed)
        self.emissions = emissions

    @property
    def start(self) -> Tensor:
        """[K] log-probabilities."""
        return self.topology()[0]

    @property
    def transitions(self) -> Tensor | Banded:
        return self.topology()[1]

    @property
    def end(self) -> Tensor | None:
        return self.topology()[2]

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def forward(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Tensor:
        """[B]: log P(observations), or log P(observations, labels)."""
        return total_of(self.chain(observations, lengths, mask, states), self.backend)

    @torch.no_grad()
    def decode(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> BestPaths:
        """The likeliest `.paths` [B, T], and as `.scores` [B] their joint log-probability with the observations."""
        return best_path_of(self.chain(observations, lengths, mask, states), self.backend)

    def posteriors(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Posteriors:
        """As `forward_backward`; `.log_partition` is the log-likelihood."""
        return posteriors_of(self.chain(observations, lengths, mask, states), self.backend)

    def scores(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> dict[str, Any]:
        """The arguments of the chain functions: `torchhmm.kbest(**hmm.scores(observations), k=3)`."""
        emissions, table, start, end, _, live, offset = self.chain(observations, lengths, mask, states)
        transitions = table if offset is None else Banded(table, offset)
        return {"emissions": emissions, "transitions": transitions, "start": start, "end": end, "mask": live}

    @torch.no_grad()
    def filter(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        previous: Filtered | None = None,
    ) -> Filtered:
        """Each state's probability given the observations so far. Pass the last result as `previous` to go on."""
        return filter_forward(self.chain(observations, lengths, mask, None), previous)

    @torch.no_grad()
    def sample(self, batch: int, steps: int, *, generator: torch.Generator | None = None) -> Generated:
        """Draw sequences of `steps` observations; a model with `end` may stop sooner."""
        if not isinstance(self.emissions, Emissions):
            raise TypeError("sampling needs Categorical, Gaussian or GaussianMixture emissions")
        states = self.topology.walk(batch, steps, generator)
        frames = self.emissions.sample(states[states >= 0], generator)
        observations = frames.new_zeros(batch, steps, *frames.shape[1:])
        observations[states >= 0] = frames
        return Generated(observations, states, (states >= 0).sum(1))

    @torch.no_grad()
    def statistics(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Statistics:
        """The E-step on one batch. Add the results of several with `+`, and pass the sum to `update`."""
        chain = self.chain(observations, lengths, mask, states)
        totals, marginals = baum_welch.expected_counts(chain, self.backend)
        occupancies = marginals[chain.mask].to(widest_float(marginals))
        return self._with_emissions(totals, observations[chain.mask], occupancies)

    @torch.no_grad()
    def count(
        self, observations: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None, states: Tensor
    ) -> Statistics:
        """The statistics of a fully labelled batch, whatever the present probabilities."""
        live = _live(observations, lengths, mask)
        check_shape("states", states, live.shape, "[B, T]")
        packing, wide = Packing(live.cpu().numpy(), live.device), widest_float(live)
        path, first = packing.pack(states.to(live.device).long()), len(packing.rows)
        if ((path < 0) | (path >= self.num_states)).any():
            raise ValueError(
                f"counting needs every state, between 0 and {self.num_states - 1}; for partial labels use fit"
            )
        occupancies = nn.functional.one_hot(path, self.num_states).to(wide)
        totals = {
            "start": occupancies[:first].sum(0),
            "transitions": self.topology.count_moves(path[packing.previous], path[first:], wide),
            "end": occupancies[packing.last].sum(0),
        }
        return self._with_emissions(totals, packing.pack(observations), occupancies)

    def update(self, statistics: Statistics, *, pseudo_count: float = 0.0) -> None:
        """The M-step. `pseudo_count` is added to every allowed count. An unvisited state keeps its parameters."""
        if not pseudo_count >= 0:
            raise ValueError(f"pseudo_count must not be negative, got {pseudo_count!r}")
        self.topology.update(statistics, pseudo_count)
        if isinstance(self.emissions, Emissions):
            self.emissions.update(statistics, pseudo_count)

    def fit(
        self,
        data: Tensor | Iterable[Any],
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
        iterations: int = 100,
        tolerance: float = 1e-6,
        pseudo_count: float = 0.0,
        distributed: bool = False,
    ) -> list[float]:
        """Baum-Welch. Returns the total log-likelihood before each update.

        Args:
            data: observations; or batches that can be read many times, such as a list or a DataLoader. A batch
                is observations, a tuple (observations, lengths, states), or a dictionary of arguments.
            tolerance: stop once the log-likelihood gains less than this per observation.
            distributed: every rank of the default process group calls this with its share of the data. All start
                from rank 0's parameters, and the statistics are all-reduced.
        """
        batches: Iterable[Any] = [{"observations": data, "lengths": lengths, "mask": mask, "states": states}]
        if not isinstance(data, Tensor):
            if isinstance(data, Iterator) or any(given is not None for given in (lengths, mask, states)):
                raise TypeError(
                    "batches must hold their own lengths, masks and states, "
                    "and be a list or a DataLoader, not an iterator"
                )
            batches = data
        device, ranks = self.topology.first.logits.device, Ranks.of(distributed)
        if ranks.gather(isinstance(self.emissions, Emissions) and self.emissions.needs_start)[0]:
            self._start_emissions((baum_welch.arguments_of(batch, device) for batch in batches), ranks, device)
        if ranks.size > 1:
            self.load_state_dict(ranks.broadcast(self.state_dict(), 0, device))
        history: list[float] = []
        for _ in range(check_count("iterations", iterations)):
            each = (self.statistics(**baum_welch.arguments_of(batch, device)) for batch in batches)
            total = baum_welch.add_up(each, ranks, device)
            self.update(total, pseudo_count=pseudo_count)
            history.append(float(total["log_likelihood"]))
            frames = float(total["start"].sum() + total["transitions"].sum())
            if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance * frames:
                break
        return history

    def _start_emissions(self, batches: Iterable[Mapping[str, Any]], ranks: Ranks, device: torch.device) -> None:
        assert isinstance(self.emissions, Emissions)
        live = (own["observations"][_live(own["observations"], own.get("lengths"), own.get("mask"))] for own in batches)
        frames = baum_welch.some_frames(live, ranks).to(device)
        self.emissions(frames[None, :1])  # reports a wrong shape
        self.emissions.start_from(frames)

    def _with_emissions(self, totals: dict[str, Tensor], frames: Tensor, occupancies: Tensor) -> Statistics:
        own = self.emissions.statistics(frames, occupancies) if isinstance(self.emissions, Emissions) else {}
        return Statistics(totals | own)

    def chain(self, observations: Tensor, lengths: Tensor | None, mask: Tensor | None, states: Tensor | None) -> Chain:
        """What the recurrences take. For this package's own use; `scores` is the public form."""
        live = _live(observations, lengths, mask)
        shape = (*live.shape, self.num_states)
        scores = observations
        if self.emissions is not None:
            # A NaN in the padding would otherwise reach the emission model's gradients.
            scores = self.emissions(observations.where(live.view(*live.shape, *[1] * (observations.dim() - 2)), 0))
        check_shape("observations" if self.emissions is None else "the emission scores", scores, shape, "[B, T, K]")
        start, transitions, end = self.topology()
        chain = make_chain(scores, transitions, None, start, end, live)
        if states is None:
            return chain
        is_sets = isinstance(states, Tensor) and states.dtype is torch.bool
        check_shape("states", states, shape[: 2 + is_sets], "[B, T, K]" if is_sets else "[B, T]")
        states = states.to(live.device)
        if not is_sets:
            if not states.is_meta and not torch.compiler.is_compiling() and (live & (states >= self.num_states)).any():
                raise ValueError(f"states must be below {self.num_states}, got {int(states[live].max())}")
            states = (states.unsqueeze(2) == torch.arange(self.num_states, device=live.device)) | (
                states.unsqueeze(2) < 0
            )
        return restrict(chain, states)


def _live(observations: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    if not isinstance(observations, Tensor) or observations.dim() < 2:
        found = list(observations.shape) if isinstance(observations, Tensor) else type(observations).__name__
        raise ValueError(f"observations must be a tensor of shape [B, T, ...], got {found}")
    batch, steps = observations.shape[:2]
    return live_on(observations.device, *check_extent(lengths, mask, batch, steps), batch, steps)
