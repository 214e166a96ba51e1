"""The hidden Markov model as a layer, with Baum-Welch training (Rabiner 1989)."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import torch
from torch import nn

from torchhmm.nn import baum_welch
from torchhmm.nn.baum_welch import Parts, Prepared, Statistics
from torchhmm.nn.distributed import Ranks
from torchhmm.nn.distribution import Values, count_free_parameters
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.fitting import counting, loop
from torchhmm.nn.markov.durations import DurationModel
from torchhmm.nn.markov.inference import Generated as Generated  # earlier releases pickled it under this module
from torchhmm.nn.markov.layouts import Data, as_tensor, is_list_of_batches
from torchhmm.nn.markov.online import Online
from torchhmm.nn.topology import Topology
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.inputs import Banded, check_shape
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.semirings import check_count

Batch = Data | Sequence[Data | None] | Mapping[str, Data | None]
"""Observations; a tuple (observations, lengths, states), perhaps cut short; or a dictionary of arguments."""

_TUPLE_FIELDS = ("observations", "lengths", "states")


class HMM(Online):
    """A hidden Markov model (Rabiner 1989). Calling it gives the log-likelihood of each row of observations.

    Train it by Baum-Welch with `fit`, by counting with `count` and `update`, or with any optimiser. For B rows of
    T observations, inference takes O(B·T·K²) time, or O(B·T·K·D) with a band of D moves, besides the emissions'.

    Observations are tensors, NumPy arrays, data frames or lists, in any of four layouts: a padded batch [B, T, ...];
    one sequence [T, ...]; several stacked as [N, ...], with their `lengths`; or a list of sequences. Masks, labels and
    transitions then come in the same layout. Results are always padded batches.

    Args:
        num_states: K.
        emissions: an `Emissions`, such as `Gaussian` or `Poisson`; or any module that turns observations into
            scores [B, T, K], which EM then leaves as it is. With none, the observations are those scores.
        start: [K] log-probabilities of the first state; random by default. Here and below, rows are normalised for
            you, and a -inf stays impossible through any training.
        transitions: [K, K] log-probabilities, where [i, j] is for i → j; or `Banded`. Random by default.
        end: [K] log-probabilities of stopping, which share each row's total with the transitions; True for
            random ones. By default a sequence's length is not modelled.
        durations: `Durations` or `PoissonDurations`, of how long each state lasts. The transitions then lead from one
            stay to the next, and by default never to the same state.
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
        start: Values | None = None,
        transitions: Values | Banded | None = None,
        end: Values | bool = False,
        durations: DurationModel | None = None,
        seed: int = 0,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.backend = route_for(backend, use_scan=False)
        if durations is not None and not isinstance(durations, DurationModel):
            raise TypeError(f"durations must be Durations or PoissonDurations, got {type(durations).__name__}")
        for name, part in (("emissions", emissions), ("durations", durations)):
            if isinstance(part, Emissions | DurationModel) and part.num_states != num_states:
                raise ValueError(f"{name} must have {num_states} states, got {part.num_states}")
        end = False if end is None else end
        self.topology = Topology(num_states, start, transitions, end, seed, may_stay=durations is None)
        self.emissions = emissions
        self.durations = durations
        self._seed = seed

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier releases pickled fewer attributes."""
        super().__setstate__(state)
        for name, default in (("durations", None), ("_seed", 0)):
            if not hasattr(self, name):
                setattr(self, name, default)

    @property
    def num_parameters(self) -> int:
        """How many numbers training can choose freely. Frozen parameters, zeros and row sums leave fewer."""
        parts = (self.topology, self.emissions, self.durations)
        return sum(
            part.free_parameters() if isinstance(part, Emissions) else count_free_parameters(part)
            for part in parts
            if part is not None
        )

    @torch.no_grad()
    def statistics(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
        weights: Data | None = None,
    ) -> Statistics:
        """The E-step on one batch, in O(B·T·K²) time. Add the results of several with `+`, and pass that to `update`.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.
            weights: [B] numbers of 0 or more. A row with weight 2 counts as two rows.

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
        batches = self._prepared(
            observations, lengths, mask=mask, states=states, transitions=transitions, weights=weights
        )
        first, *others = (baum_welch.statistics_of(self._parts(), batch) for batch in batches)
        return sum(others, first)

    @torch.no_grad()
    def count(
        self, observations: Data, lengths: Data | None = None, *, mask: Data | None = None, states: Data
    ) -> Statistics:
        """The statistics of a fully labelled batch, whatever the present probabilities. It runs no recurrence.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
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
        batches = self._prepared(observations, lengths, mask=mask, states=states)
        first, *others = (counting.count(self._parts(), batch, self.num_states) for batch in batches)
        return sum(others, first)

    def update(self, statistics: Statistics, *, pseudo_count: float = 0.0) -> None:
        """The M-step: sets the parameters in place. A state that was never visited keeps those it has.

        So does a parameter whose `requires_grad` is false.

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
        _check_pseudo_count(pseudo_count)
        self._parts().update(statistics, pseudo_count)

    def fit(
        self,
        data: Data | Iterable[Batch],
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        states: Data | None = None,
        transitions: Data | None = None,
        weights: Data | None = None,
        restarts: int = 1,
        iterations: int = 100,
        tolerance: float = 1e-6,
        pseudo_count: float = 0.0,
        distributed: bool = False,
    ) -> list[float]:
        """Trains the model in place by Baum-Welch (Rabiner 1989). Each iteration takes O(B·T·K²) time.

        Emission parameters that you have neither given nor trained are first estimated from the labels, from the
        order of a left-to-right model's states, or by k-means. Parameters whose `requires_grad` is false stay.

        Args:
            data: observations; or batches of them that can be read many times, such as a list or a DataLoader.
                A batch is observations, a tuple (observations, lengths, states) that may be cut short, or a
                dictionary of the arguments of `statistics`. Batches hold their own lengths, masks and states.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            states: labels that the paths must keep to: [B, T] integers, negative where the state is unknown, or
                [B, T, K] bool for the states that may be right.
            transitions: [B, T-1, K, K] logits of the move into each later position, in place of the layer's own.
            weights: [B] numbers of 0 or more. A row with weight 2 counts as two rows.
            restarts: how many runs to make at once, from different starts. The likeliest is kept. The first run
                starts from the values that you have given, and the others replace all that is not frozen.
            iterations: the most updates to make.
            tolerance: stop once the log-likelihood changes by less than this per observation.
            pseudo_count: added to every allowed count, as in `update`.
            distributed: every rank of the default process group calls this with its share of the data. All start
                from rank 0's parameters, and the statistics are all-reduced.

        Returns:
            The total log-likelihood before each update, in the best run. Without `pseudo_count`, it never falls.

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
        _check_pseudo_count(pseudo_count)
        settings = loop.Settings(
            iterations=check_count("iterations", iterations),
            tolerance=tolerance,
            pseudo_count=pseudo_count,
            restarts=check_count("restarts", restarts),
            seed=self._seed + getattr(self.emissions, "_seed", 0),
        )
        ranks = Ranks.of(distributed)
        options = {"mask": mask, "states": states, "transitions": transitions, "weights": weights}
        if not is_list_of_batches(data, self._frame_shape):
            batches = self._prepared(cast(Data, data), lengths, **options)
            return loop.fit(self._parts(), lambda: batches, settings, ranks)
        if isinstance(data, Iterator) or any(given is not None for given in (lengths, *options.values())):
            raise TypeError(
                "batches must hold their own lengths, masks and states, and be a list or a DataLoader, not an iterator"
            )
        return loop.fit(self._parts(), lambda: self._read_batches(cast(Iterable[Batch], data)), settings, ranks)

    def aic(self, observations: Data, lengths: Data | None = None, *, mask: Data | None = None) -> float:
        """Akaike's information criterion: 2·`num_parameters` - 2·log-likelihood. Of two models, the lower is better.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped.

        Returns:
            The criterion, for all the rows together.

        Example:
            >>> from torchhmm.nn import HMM, Poisson
            >>> round(HMM(1, Poisson(1, 1, rates=[[1.0]])).aic([0, 0, 0]), 3)
            8.0
        """
        log_likelihood, _ = self._fit_and_size(observations, lengths, mask)
        return 2 * self.num_parameters - 2 * log_likelihood

    def bic(self, observations: Data, lengths: Data | None = None, *, mask: Data | None = None) -> float:
        """The Bayesian criterion: log(frames)·`num_parameters` - 2·log-likelihood. Of two models, the lower is better.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped.

        Returns:
            The criterion, for all the rows together.

        Example:
            >>> from torchhmm.nn import HMM, Poisson
            >>> round(HMM(1, Poisson(1, 1, rates=[[1.0]])).bic([0, 0, 0]), 3)
            7.099
        """
        log_likelihood, frames = self._fit_and_size(observations, lengths, mask)
        return math.log(frames) * self.num_parameters - 2 * log_likelihood

    @torch.no_grad()
    def _fit_and_size(self, observations: Data, lengths: Data | None, mask: Data | None) -> tuple[float, int]:
        """The total log-likelihood, and the number of frames."""
        groups = self._groups(observations, lengths, mask).members
        log_likelihood = sum(float(self._log_likelihoods(group).cpu().double().sum()) for group in groups)
        return log_likelihood, sum(int(group.live.sum()) for group in groups)

    def _parts(self) -> Parts:
        return Parts(self.topology, self.emissions, self.durations, self.backend)

    @torch.no_grad()
    def _prepared(
        self, observations: Data, lengths: Data | None = None, *, mask: Data | None = None, states: Data | None = None,
        transitions: Data | None = None, weights: Data | None = None,
    ) -> list[Prepared]:  # fmt: skip
        groups = self._groups(observations, lengths, mask, states, transitions)
        row_weights = None
        if weights is not None:
            logits = self.topology.first.logits
            row_weights = as_tensor("weights", weights).to(widest_float(logits)).to(logits.device)
            check_shape("weights", row_weights, (groups.batch,), "[B]")
            if not ((row_weights >= 0) & row_weights.isfinite()).all():
                raise ValueError("weights must be finite, and 0 or more")
        return [Prepared.of(group, row_weights, self.emissions, self.num_states) for group in groups.members]

    def _read_batches(self, batches: Iterable[Batch]) -> Iterator[Prepared]:
        for batch in batches:
            yield from self._prepared(**_arguments_of(batch))


def _arguments_of(batch: Batch) -> dict[str, Data]:
    if hasattr(batch, "__array__"):
        return {"observations": cast(Data, batch)}
    if isinstance(batch, tuple | list) and 0 < len(batch) <= len(_TUPLE_FIELDS):
        return dict(zip(_TUPLE_FIELDS, batch, strict=False))
    if isinstance(batch, Mapping) and "observations" in batch:
        return cast(dict[str, Data], dict(batch))
    raise TypeError("a batch must be a tensor, a tuple (observations, lengths, states) or a dictionary of arguments")


def _check_pseudo_count(pseudo_count: float) -> None:
    if not pseudo_count >= 0:
        raise ValueError(f"pseudo_count must not be negative, got {pseudo_count!r}")
