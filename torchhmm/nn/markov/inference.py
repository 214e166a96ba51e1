"""The methods of `nn.HMM` that infer the states of whole rows, and that draw rows."""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.layer import Layer
from torchhmm.nn.markov.durations import DurationModel
from torchhmm.nn.markov.groups import Group, Groups, groups_of
from torchhmm.nn.markov.layouts import Data, FrameShape, read_rows
from torchhmm.nn.markov.scoring import allowed_states, emission_scores, given_moves, semi_chain_of
from torchhmm.nn.topology import Topology
from torchhmm.ops.chain.evaluate import best_path_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Banded, Chain, check_shape, make_chain
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semi_markov.evaluate import best_segments_of, expectations_of, log_partition_of
from torchhmm.ops.semi_markov.inputs import Layout, SemiChain


class Generated(NamedTuple):
    """The sequences that `HMM.sample` draws."""

    observations: Tensor
    """[B, T, ...]; zeros past a row's length."""
    states: Tensor
    """[B, T]; -1 past a row's length."""
    lengths: Tensor
    """[B]: how many observations each row has."""


class ChainArguments(TypedDict):
    """The keyword arguments that `HMM.scores` gives for `torchhmm.viterbi` and the other chain functions."""

    emissions: Tensor
    transitions: Tensor | Banded
    start: Tensor | None
    end: Tensor | None
    mask: Tensor | None


class Inference(Layer):
    num_states: int
    backend: str
    topology: Topology
    emissions: nn.Module | None
    durations: DurationModel | None

    @property
    def start(self) -> Tensor:
        """[K]: the log-probability of starting in each state."""
        return self.topology().start

    @property
    def transitions(self) -> Tensor | Banded:
        """[K, K]: the log-probability of each move i → j; a `Banded` if the model was made with one."""
        return self.topology().transitions

    @property
    def end(self) -> Tensor | None:
        """[K]: the log-probability of stopping after each state; None if the model was made without `end`."""
        return self.topology().end

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def forward(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
    ) -> Tensor:
        """The log-likelihood of each row, by the forward algorithm, in O(B·T·K²) time. Differentiable.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.

        Returns:
            [B]: log P(observations), or with `states`, log P(observations, labels). An impossible row has -inf.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> hmm(torch.tensor([[0, 1], [0, 0]]), lengths=torch.tensor([2, 1])).detach().exp()
            tensor([0.2100, 0.7000])
        """
        groups = self._groups(observations, lengths, mask, states, transitions)
        return groups.by_row([self._log_likelihoods(group) for group in groups.members])

    @torch.no_grad()
    def decode(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
    ) -> BestPaths:
        """The likeliest states of each row, by Viterbi, in O(B·T·K²) time. It has no gradient.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.

        Returns:
            `.paths` [B, T], with -1 in padding, where masked and throughout an impossible row; and `.scores` [B],
            the joint log-probability of each path and its observations.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> hmm.decode(torch.tensor([[0, 1, 0]]), lengths=torch.tensor([2])).paths
            tensor([[ 0,  1, -1]])
        """
        groups = self._groups(observations, lengths, mask, states, transitions)
        paths, scores = zip(*map(self._best_paths, groups.members), strict=True)
        return BestPaths(paths=groups.by_position(paths, padding=-1), scores=groups.by_row(scores))

    def posteriors(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
    ) -> Posteriors:
        """Each state's probability given the whole row, by forward-backward, in O(B·T·K²) time.

        It is differentiable, unless the model has durations.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.

        Returns:
            `.marginals` [B, T, K], which are 0 in padding and where masked; the expected `.transition_counts`,
            [B, K, K] or [B, K, D] if banded, or by position with `transitions`; and
            `.log_partition` [B], which is the log-likelihood.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> hmm.posteriors(torch.tensor([[0, 1]])).marginals.detach()
            tensor([[[0.6429, 0.3571],
                     [0.1667, 0.8333]]])
        """
        groups = self._groups(observations, lengths, mask, states, transitions, may_cut=transitions is None)
        marginals, counts, totals = zip(*map(self._posteriors, groups.members), strict=True)
        return Posteriors(
            marginals=groups.by_position(marginals),
            transition_counts=groups.by_row(counts),
            log_partition=groups.by_row(totals),
        )

    def scores(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
    ) -> ChainArguments:
        """The model's scores for a batch, as arguments for a chain function such as `torchhmm.kbest` or `sample`.

        It runs the emission model, and no recurrence. The scores are differentiable.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.

        Returns:
            A dictionary of `emissions` [B, T, K], `transitions`, `start`, `end` and `mask` [B, T].

        Example:
            >>> import torchhmm
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> torchhmm.kbest(**hmm.scores(torch.tensor([[0, 1]])), k=2).paths
            tensor([[[0, 1],
                     [1, 1]]])
        """
        if self.durations is not None:
            raise ValueError("a model with durations is no plain chain; use its own methods")
        (group,) = self._groups(observations, lengths, mask, states, transitions, may_cut=False).members
        chain = self.chain(group)
        moves = chain.transitions if chain.offset is None else Banded(scores=chain.transitions, offset=chain.offset)
        return ChainArguments(
            emissions=chain.emissions, transitions=moves, start=chain.start, end=chain.end, mask=chain.mask
        )

    @torch.no_grad()
    def sample(self, batch: int, steps: int, *, generator: torch.Generator | None = None) -> Generated:
        """Draws sequences of states, and an observation from each state. The states take O(B·T·K) time.

        Args:
            batch: B, how many sequences to draw.
            steps: T, their length. A model with `end` may stop sooner.
            generator: the source of randomness, on the model's device; by default torch's global one.

        Returns:
            `.observations` [B, T, ...], with zeros past a row's length; `.states` [B, T], with -1 there; and
            `.lengths` [B].

        Raises:
            TypeError: unless the emission model is an `Emissions` that can be sampled from.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> emissions = Categorical(2, 2, log_probs=torch.eye(2).log())
            >>> alternating = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
            >>> hmm = HMM(2, emissions, start=torch.tensor([1.0, 0.0]).log(), transitions=alternating)
            >>> hmm.sample(1, 5).observations
            tensor([[0, 1, 0, 1, 0]])
        """
        if not isinstance(self.emissions, Emissions):
            raise TypeError("sampling needs an emission model that is an Emissions, such as Categorical or Gaussian")
        states = self.topology.walk(batch, steps, generator)
        if self.durations is not None:
            states = self.durations.stretched(states, generator)
        observations = self.emissions.sample_rows(states, generator)
        return Generated(observations=observations, states=states, lengths=(states >= 0).sum(1))

    def chain(self, group: Group) -> Chain:
        """The checked scores that the recurrences take. For this package's own use; `scores` is the public form."""
        tables = self.topology()
        moves = tables.transitions if group.transitions is None else given_moves(self.topology, tables, group)
        return make_chain(self._scores(group), moves, lengths=None, start=tables.start, end=tables.end, mask=group.live)

    @property
    def _frame_shape(self) -> FrameShape:
        if self.emissions is None:
            return (self.num_states,)
        return self.emissions.frame_shape if isinstance(self.emissions, Emissions) else None

    def _groups(
        self, observations: Data, lengths: Data | None, mask: Data | None, states: Data | None = None,
        transitions: Data | None = None, *, may_cut: bool = True, is_chunk: bool = False,
    ) -> Groups:  # fmt: skip
        if self.emissions is None and isinstance(observations, Tensor) and observations.dim() == 3:
            check_shape("observations", observations, (*observations.shape[:2], self.num_states), "[B, T, K]")
        rows = read_rows(observations, lengths, mask, states, transitions, self._frame_shape, is_chunk=is_chunk)
        logits = self.topology.first.logits
        is_network = self.emissions is not None and not isinstance(self.emissions, Emissions)
        if is_network and not isinstance(observations, Tensor) and rows.observations.is_floating_point():
            rows = rows._replace(observations=rows.observations.to(logits.dtype))
        # A network may read across rows or into the padding, so it gets the batch as it was given.
        return groups_of(rows, logits.device, may_cut=may_cut and not is_network)

    def _scores(self, group: Group) -> Tensor:
        scores = emission_scores(self.emissions, group, self.num_states)
        if group.states is None:
            return scores
        return scores.where(allowed_states(group.states, group.live, self.num_states), LOG_ZERO)

    def _semi_chain(self, group: Group) -> tuple[SemiChain, Layout]:
        assert self.durations is not None
        return semi_chain_of(self._scores(group), group, self.topology, self.topology(), self.durations())

    def _log_likelihoods(self, group: Group) -> Tensor:
        if self.durations is None:
            return total_of(self.chain(group), self.backend)
        chain, _ = self._semi_chain(group)
        return log_partition_of(chain, self.backend)

    def _best_paths(self, group: Group) -> BestPaths:
        if self.durations is None:
            return best_path_of(self.chain(group), self.backend)
        best = best_segments_of(*self._semi_chain(group), self.backend)
        return BestPaths(paths=best.paths, scores=best.scores)

    def _posteriors(self, group: Group) -> Posteriors:
        if self.durations is None:
            return posteriors_of(self.chain(group), self.backend)
        chain, layout = self._semi_chain(group)
        expected = expectations_of(chain, self.backend, torch.ones_like(chain.lengths))
        dtype = chain.emissions.dtype
        return Posteriors(
            marginals=layout.restored(expected.marginals.to(dtype), padding=0),
            transition_counts=self.topology.as_given(expected.transitions.to(dtype)),
            log_partition=expected.log_partition.to(dtype),
        )
