"""The hidden Markov model as a layer, with Baum-Welch training (Rabiner 1989)."""

from collections.abc import Iterable
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from torchhmm.nn import baum_welch
from torchhmm.nn.baum_welch import Statistics
from torchhmm.nn.distributed import Ranks
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.hmm_inputs import Batch, allowed_states, arguments_of, as_batches, live_frames, live_mask
from torchhmm.nn.layer import Layer
from torchhmm.nn.topology import Topology
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.autograd import restrict
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Banded, Chain, check_shape, make_chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import BestPaths, Filtered, Posteriors
from torchhmm.ops.chain.torch_path.filtering import filter_forward
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.semirings import check_count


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


class HMM(Layer):
    """A hidden Markov model (Rabiner 1989). Calling it gives the log-likelihood of each row of observations.

    Train it by Baum-Welch with `fit`, by counting with `count` and `update`, or with any optimiser. For B rows of
    T observations, inference takes O(B·T·K²) time, or O(B·T·K·D) with a band of D moves, besides the emissions'.

    Args:
        num_states: K.
        emissions: `Categorical`, `Gaussian`, `GaussianMixture`, or any module that turns observations into
            scores [B, T, K], which EM then leaves as it is. With none, the observations are those scores.
        start: [K] log-probabilities of the first state; random by default. Here and below, rows are normalised for
            you, and a -inf stays impossible through any training.
        transitions: [K, K] log-probabilities, where [i, j] is for i → j; or `Banded`. Random by default.
        end: [K] log-probabilities of stopping, which share each row's total with the transitions; True for
            random ones. By default a sequence's length is not modelled.
        seed: decides the random start. Torch's global generator is not touched.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Raises:
        ValueError: if a shape is wrong, or a row of probabilities has no possible outcome.

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, Gaussian
        >>> emissions = Gaussian(2, 1, means=torch.tensor([[0.0], [2.0]]))
        >>> sticky = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
        >>> hmm = HMM(2, emissions, start=torch.zeros(2), transitions=sticky)
        >>> frames = torch.tensor([0.0, 1.2, 0.0, 2.0, 2.5]).view(1, 5, 1)
        >>> hmm.decode(frames).paths
        tensor([[0, 0, 0, 1, 1]])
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
        self.num_states = check_count("num_states", num_states)
        self.backend = route_for(backend, use_scan=False)
        if isinstance(emissions, Emissions) and emissions.num_states != num_states:
            raise ValueError(f"emissions must have {num_states} states, got {emissions.num_states}")
        self.topology = Topology(num_states, start, transitions, end=False if end is None else end, seed=seed)
        self.emissions = emissions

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
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Tensor:
        """The log-likelihood of each row, by the forward algorithm, in O(B·T·K²) time. Differentiable.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.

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
        """The likeliest states of each row, by Viterbi, in O(B·T·K²) time. It has no gradient.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.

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
        return best_path_of(self.chain(observations, lengths, mask, states), self.backend)

    def posteriors(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Posteriors:
        """Each state's probability given the whole row, by forward-backward, in O(B·T·K²) time. Differentiable.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.

        Returns:
            `.marginals` [B, T, K], which are 0 in padding and where masked; the expected `.transition_counts`,
            [B, K, K] or [B, K, D] if banded; and `.log_partition` [B], which is the log-likelihood.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> hmm.posteriors(torch.tensor([[0, 1]])).marginals.detach()
            tensor([[[0.6429, 0.3571],
                     [0.1667, 0.8333]]])
        """
        return posteriors_of(self.chain(observations, lengths, mask, states), self.backend)

    def scores(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> ChainArguments:
        """The model's scores for a batch, as arguments for a chain function such as `torchhmm.kbest` or `sample`.

        It runs the emission model, and no recurrence. The scores are differentiable.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.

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
        chain = self.chain(observations, lengths, mask, states)
        transitions: Tensor | Banded = chain.transitions
        if chain.offset is not None:
            transitions = Banded(scores=chain.transitions, offset=chain.offset)
        return ChainArguments(
            emissions=chain.emissions, transitions=transitions, start=chain.start, end=chain.end, mask=chain.mask
        )

    @torch.no_grad()
    def filter(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        previous: Filtered | None = None,
    ) -> Filtered:
        """Each state's probability given the observations so far, in O(B·T·K²) time. It has no gradient.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            previous: what this method returned for the chunk before, to go on from there.

        Returns:
            `.marginals` [B, T, K] for this chunk; the `.log_likelihood` [B] of all the chunks so far, with no end
            probability; and `.log_prediction` [B, K], the log-probabilities of the next state.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> belief = hmm.filter(torch.tensor([[0]]))
            >>> belief = hmm.filter(torch.tensor([[1]]), previous=belief)
            >>> belief.marginals, round(belief.log_likelihood.exp().item(), 2)
            (tensor([[[0.1667, 0.8333]]]), 0.21)
        """
        return filter_forward(self.chain(observations, lengths, mask, states=None), previous)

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
            TypeError: unless the emissions are `Categorical`, `Gaussian` or `GaussianMixture`.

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
            raise TypeError("sampling needs Categorical, Gaussian or GaussianMixture emissions")
        states = self.topology.walk(batch, steps, generator)
        live = states >= 0
        frames = self.emissions.sample(states[live], generator)
        observations = frames.new_zeros(batch, steps, *frames.shape[1:])
        observations[live] = frames
        return Generated(observations=observations, states=states, lengths=live.sum(1))

    @torch.no_grad()
    def statistics(
        self,
        observations: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
    ) -> Statistics:
        """The E-step on one batch, in O(B·T·K²) time. Add the results of several with `+`, and pass that to `update`.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.

        Returns:
            A dictionary of sums over the batch: the expected counts "start" [K], "transitions" [K, K] ([K, D] if
            banded) and "end" [K], the "log_likelihood", and the emission model's statistics.

        Raises:
            ValueError: if a row holds a NaN, or is impossible under the model and its labels.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> coins = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.5, 0.5]]).log())
            >>> hmm = HMM(2, coins, start=torch.zeros(2), transitions=torch.zeros(2, 2))
            >>> total = hmm.statistics(torch.tensor([[0, 1]])) + hmm.statistics(torch.tensor([[1]]))
            >>> [round(count, 2) for count in total["start"].tolist()]
            [0.81, 1.19]
        """
        chain = self.chain(observations, lengths, mask, states)
        totals, marginals = baum_welch.expected_counts(chain, self.backend)
        occupancies = marginals[chain.mask].to(widest_float(marginals))
        return self._with_emission_statistics(totals, observations[chain.mask], occupancies)

    @torch.no_grad()
    def count(
        self, observations: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None, states: Tensor
    ) -> Statistics:
        """The statistics of a fully labelled batch, whatever the present probabilities. It runs no recurrence.

        Args:
            observations: [B, T, ...], as the emission model takes them.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: [B, T] integers, the state at every position that is not padding or masked.

        Returns:
            A dictionary for `update`, as `statistics` gives, but with no "log_likelihood".

        Raises:
            ValueError: if a state is missing or out of range, or the states make a move that the transitions forbid.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> hmm = HMM(2, Categorical(2, 3))
            >>> counts = hmm.count(torch.tensor([[0, 1, 1, 2]]), states=torch.tensor([[0, 0, 0, 1]]))
            >>> counts["transitions"].tolist()
            [[2.0, 1.0], [0.0, 0.0]]
        """
        live = live_mask(observations, lengths, mask)
        check_shape("states", states, live.shape, "[B, T]")
        packing = Packing(live.cpu().numpy(), live.device)
        labels = packing.pack(states.to(live.device).long())
        if ((labels < 0) | (labels >= self.num_states)).any():
            raise ValueError(
                f"counting needs every state, between 0 and {self.num_states - 1}; for partial labels use fit"
            )
        wide = widest_float(live)
        occupancies = nn.functional.one_hot(labels, self.num_states).to(wide)
        # A packing puts the first positions of all its rows before any other position.
        row_count = len(packing.rows)
        totals = {
            "start": occupancies[:row_count].sum(0),
            "transitions": self.topology.count_moves(labels[packing.previous], labels[row_count:], wide),
            "end": occupancies[packing.last].sum(0),
        }
        return self._with_emission_statistics(totals, packing.pack(observations), occupancies)

    def update(self, statistics: Statistics, *, pseudo_count: float = 0.0) -> None:
        """The M-step: sets the parameters in place. A state that was never visited keeps those it has.

        Args:
            statistics: from `statistics` or `count`, or a sum of those, gathered since the last update.
            pseudo_count: added to every count of an allowed start, move, end, symbol or mixture component.

        Raises:
            ValueError: if `pseudo_count` is negative.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> hmm = HMM(2, Categorical(2, 3))
            >>> counts = hmm.count(torch.tensor([[0, 1, 1, 2]]), states=torch.tensor([[0, 0, 1, 1]]))
            >>> hmm.update(counts, pseudo_count=1.0)
            >>> hmm.transitions.detach().exp()
            tensor([[0.5000, 0.5000],
                    [0.3333, 0.6667]])
        """
        if not pseudo_count >= 0:
            raise ValueError(f"pseudo_count must not be negative, got {pseudo_count!r}")
        self.topology.update(statistics, pseudo_count)
        if isinstance(self.emissions, Emissions):
            self.emissions.update(statistics, pseudo_count)

    def fit(
        self,
        data: Tensor | Iterable[Batch],
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        states: Tensor | None = None,
        iterations: int = 100,
        tolerance: float = 1e-6,
        pseudo_count: float = 0.0,
        distributed: bool = False,
    ) -> list[float]:
        """Trains the model in place by Baum-Welch (Rabiner 1989). Each iteration takes O(B·T·K²) time.

        Gaussian means that you have neither given nor trained are first placed by k-means.

        Args:
            data: observations [B, T, ...]; or batches that can be read many times, such as a list or a DataLoader.
                A batch is observations, a tuple (observations, lengths, states) that may be cut short, or a
                dictionary of the arguments of `statistics`. Batches hold their own lengths, masks and states.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            iterations: the most updates to make.
            tolerance: stop once the log-likelihood changes by less than this per observation.
            pseudo_count: added to every allowed count, as in `update`.
            distributed: every rank of the default process group calls this with its share of the data. All start
                from rank 0's parameters, and the statistics are all-reduced.

        Returns:
            The total log-likelihood before each update. Without `pseudo_count`, it never falls.

        Raises:
            ValueError: if there are no observations, or a row holds a NaN or is impossible.
            TypeError: if the batches are an iterator, or come with `lengths`, `mask` or `states`.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> hmm = HMM(2, Categorical(2, 2))
            >>> symbols = torch.tensor([[0, 1, 0, 1, 0, 1]])
            >>> history = hmm.fit(symbols, states=torch.tensor([[0, 1, -1, -1, -1, -1]]))
            >>> hmm.decode(symbols).paths, history[-1] > history[0]
            (tensor([[0, 1, 0, 1, 0, 1]]), True)
        """
        batches = as_batches(data, lengths, mask, states)
        device = self.topology.first.logits.device
        ranks = Ranks.of(distributed)
        self._start_training(batches, ranks, device)
        history: list[float] = []
        for _ in range(check_count("iterations", iterations)):
            of_batches = (self.statistics(**arguments_of(batch, device)) for batch in batches)
            total = baum_welch.add_up(of_batches, ranks, device)
            self.update(total, pseudo_count=pseudo_count)
            history.append(float(total["log_likelihood"]))
            # Every observation is reached by a start or by a move.
            observation_count = float(total["start"].sum() + total["transitions"].sum())
            if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance * observation_count:
                break
        return history

    def chain(self, observations: Tensor, lengths: Tensor | None, mask: Tensor | None, states: Tensor | None) -> Chain:
        """The checked scores that the recurrences take. For this package's own use; `scores` is the public form."""
        live = live_mask(observations, lengths, mask)
        emission_scores = self._emission_scores(observations, live)
        log_probs = self.topology()
        chain = make_chain(
            emission_scores, log_probs.transitions, lengths=None, start=log_probs.start, end=log_probs.end, mask=live
        )
        if states is None:
            return chain
        return restrict(chain, allowed_states(states, live, self.num_states))

    def _emission_scores(self, observations: Tensor, live: Tensor) -> Tensor:
        shape = (*live.shape, self.num_states)
        if self.emissions is None:
            check_shape("observations", observations, shape, "[B, T, K]")
            return observations
        # The padding is zeroed, since a NaN there would reach the emission model's gradients.
        feature_axes = [1] * (observations.dim() - 2)
        scores = self.emissions(observations.where(live.view(*live.shape, *feature_axes), 0))
        check_shape("the emission scores", scores, shape, "[B, T, K]")
        return scores

    def _with_emission_statistics(self, totals: dict[str, Tensor], frames: Tensor, occupancies: Tensor) -> Statistics:
        if not isinstance(self.emissions, Emissions):
            return Statistics(totals)
        return Statistics(totals | self.emissions.statistics(frames, occupancies))

    def _start_training(self, batches: Iterable[Batch], ranks: Ranks, device: torch.device) -> None:
        """Replaces the emission model's placeholders, if rank 0 has any, and gives every rank rank 0's parameters."""
        needs_start = isinstance(self.emissions, Emissions) and self.emissions.needs_start
        if ranks.gather(needs_start)[0]:
            assert isinstance(self.emissions, Emissions)
            frames_of_batches = (live_frames(arguments_of(batch, device)) for batch in batches)
            frames = baum_welch.frames_to_start_from(frames_of_batches, ranks).to(device)
            self.emissions(frames[None, :1])  # reports a wrong shape
            self.emissions.start_from(frames)
        if ranks.size > 1:
            self.load_state_dict(ranks.broadcast(self.state_dict(), source=0, device=device))
