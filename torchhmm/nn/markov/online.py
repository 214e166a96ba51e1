"""The methods of `nn.HMM` that follow observations as they come, and that look ahead."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.emissions.autoregressive import Autoregressive
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.emissions.windows import windows_of
from torchhmm.nn.markov.durations import countdown
from torchhmm.nn.markov.groups import Group
from torchhmm.nn.markov.inference import Inference
from torchhmm.nn.markov.layouts import Data
from torchhmm.nn.markov.scoring import at_positions, emission_scores, given_moves
from torchhmm.nn.markov.streams import Chunk, FixedLagStream
from torchhmm.ops.chain.dispatch import beliefs_of
from torchhmm.ops.chain.inputs import Banded, check_shape, make_chain, widened
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.results import Filtered
from torchhmm.ops.chain.torch_path.filtering import predict
from torchhmm.ops.numerics import LOG_ZERO, in_float64, reciprocal_or_zero
from torchhmm.ops.semirings import check_count

# The chain is run for 2 to this power of steps.
_SQUARINGS = 60


class Forecast(NamedTuple):
    """What is expected of the H positions after each row's end, in float64.

    Attributes:
        states: [B, H, K], the probability of each state.
        means: [B, H, D], the mean observation; for symbols, the probability of each. None for a user's own emissions.
    """

    states: Tensor
    means: Tensor | None


class FilteredWithHistory(Filtered):
    """It also keeps each row's latest frames, for an emission model that reads them."""

    history: Tensor


class Online(Inference):
    @torch.no_grad()
    def filter(
        self,
        observations: Data,
        lengths: Data | None = None,
        *,
        mask: Data | None = None,
        transitions: Data | None = None,
        previous: Filtered | None = None,
    ) -> Filtered:
        """Each state's probability given the observations so far, in O(B·T·K²) time. It has no gradient.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.
            transitions: [B, T-1, K, K] logits, in place of the layer's own. They cannot go with `previous`.
            previous: what this method returned for the chunk before, to go on from there.

        Returns:
            `.marginals` [B, T, K] for this chunk; the `.log_likelihood` [B] of all the chunks so far, with no end
            probability; and `.log_prediction` [B, K], the log-probabilities of the next state. With durations, that
            is [B, K·L]: each state, with 0 to L - 1 more steps to go.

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
        if previous is not None and transitions is not None:
            raise ValueError("filter cannot go on from previous with transitions; pass the whole rows")
        groups = self._groups(observations, lengths, mask, transitions=transitions, is_chunk=True)
        if previous is not None:
            shape = (groups.batch, self.num_states * self._phases)
            check_shape("previous.log_prediction", previous.log_prediction, shape, "[B, K]")
        results, histories = zip(*(self._filter(group, previous) for group in groups.members), strict=True)
        marginals, log_likelihoods, log_predictions = zip(*results, strict=True)
        fields = (groups.by_position(marginals), groups.by_row(log_likelihoods), groups.by_row(log_predictions))
        if histories[0] is None:
            return Filtered(*fields)
        filtered = FilteredWithHistory(*fields)
        filtered.history = groups.by_row(histories)
        return filtered

    def stream(self, lag: int) -> FixedLagStream:
        """Smooths and decodes rows that never end. Each position is settled once `lag` more have come.

        The results do not depend on how the observations are cut into chunks. A position takes O(lag·K²) time.
        If the lag is too short for the best paths to have merged, the settled states may make a forbidden move.

        Args:
            lag: how many later observations each position takes into account.

        Returns:
            A stream. Its `push(observations)` takes [B, n, ...] or one row's [n, ...], and gives `.marginals` [B, m, K]
            and `.paths` [B, m] for the m positions that are newly settled. Its `flush()` gives those for the rest.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Gaussian
            >>> sticky = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
            >>> stream = HMM(2, Gaussian(2, 1, means=[[0.0], [2.0]]), transitions=sticky).stream(lag=2)
            >>> stream.push([0.0, 1.2, 0.0]).paths, stream.push([3.0]).paths, stream.flush().paths
            (tensor([[0]]), tensor([[0]]), tensor([[0, 1]]))
        """
        if not isinstance(lag, int) or lag < 0:
            raise ValueError(f"lag must be a whole number of 0 or more, got {lag!r}")
        return FixedLagStream(self._chunk_of_stream, self.num_states, lag, self.backend)

    @torch.no_grad()
    def forecast(
        self, observations: Data, lengths: Data | None = None, *, steps: int = 1, mask: Data | None = None
    ) -> Forecast:
        """The states and the mean observations that are expected after each row, given that it goes on.

        Args:
            observations: [B, T, ...], or in any other layout that the class takes.
            lengths: [B]; by default every row has T observations.
            steps: H, how far to look ahead.
            mask: [B, T]; positions where it is false are skipped, and the rest of a row forms one chain.

        Returns:
            `.states` [B, H, K] probabilities, and `.means` [B, H, D]. For symbols, the means are probabilities.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Gaussian
            >>> sticky = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
            >>> hmm = HMM(2, Gaussian(2, 1, means=[[0.0], [10.0]]), transitions=sticky)
            >>> [round(mean, 2) for mean in hmm.forecast([0.0, 10.0], steps=3).means.flatten().tolist()]
            [9.0, 8.2, 7.56]
        """
        filtered = self.filter(observations, lengths, mask=mask)
        table = in_float64(self._markov_tables()[1]).exp()
        by_step = [in_float64(filtered.log_prediction).softmax(1)]
        for _ in range(check_count("steps", steps) - 1):
            by_step.append(_normalised(by_step[-1] @ table))
        probs = torch.stack(by_step, 1)
        states = self._without_phases(probs)
        if isinstance(self.emissions, Autoregressive) and isinstance(filtered, FilteredWithHistory):
            return Forecast(states, _autoregressive_means(self.emissions, in_float64(filtered.history), probs, table))
        means = self.emissions.expected_frames() if isinstance(self.emissions, Emissions) else None
        return Forecast(states, None if means is None else states @ means)

    @torch.no_grad()
    def stationary(self) -> Tensor:
        """The share of its time that a very long row spends in each state, if it never stops.

        Where that depends on the first state, it is averaged over `start`.

        Returns:
            [K] plain probabilities.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.HMM(2, transitions=torch.tensor([[0.9, 0.1], [0.3, 0.7]]).log()).stationary()
            tensor([0.7500, 0.2500])
        """
        tables = self.topology()
        table = _normalised(in_float64(self.topology.dense(tables.table, filler=LOG_ZERO)).exp())
        # Staying put half the time changes no share, and keeps the chain from cycling.
        power = _normalised(table + torch.eye(self.num_states, dtype=table.dtype, device=table.device))
        for _ in range(_SQUARINGS):
            power = _normalised(power @ power)
        shares = in_float64(tables.start).exp() @ power
        if self.durations is not None:
            shares = shares * in_float64(self.durations.means)
        return _normalised(shares).to(tables.start.dtype).to(tables.start.device)

    @property
    def _phases(self) -> int:
        """How many states of the plain Markov chain stand for each of this model's."""
        return 1 if self.durations is None else self.durations.max_duration

    def _without_phases(self, probs: Tensor) -> Tensor:
        return probs if self.durations is None else probs.unflatten(-1, (self.num_states, -1)).sum(-1)

    def _markov_tables(self) -> tuple[Tensor, Tensor]:
        """The start and the dense transitions of a plain Markov chain that equals this model."""
        tables = self.topology()
        table = self.topology.dense(tables.table, filler=LOG_ZERO)
        return (tables.start, table) if self.durations is None else countdown(tables.start, table, self.durations())

    def _chunk(self, group: Group, history: Tensor | None, start: Tensor, moves: Tensor | Banded) -> Chunk:
        emissions = self.emissions
        if isinstance(emissions, Emissions) and emissions.order:
            windows, history = windows_of(group.observations, group.live, emissions.order, history)
            scores = at_positions(emissions.score_frames(windows), group.live)
        else:
            scores = emission_scores(emissions, group, self.num_states)
        if self.durations is not None:
            scores = scores.repeat_interleave(self._phases, 2)
        return Chunk(widened(make_chain(scores, moves, lengths=None, start=start, end=None, mask=group.live)), history)

    def _chunk_of_stream(self, observations: Data, history: Tensor | None) -> Chunk:
        (group,) = self._groups(observations, None, None, may_cut=False, is_chunk=True).members
        if isinstance(observations, list | tuple) and not group.live.all():
            raise ValueError("every row of a stream must get the same number of observations")
        return self._chunk(group, history, *self._markov_tables())

    def _filter(self, group: Group, previous: Filtered | None) -> tuple[Filtered, Tensor | None]:
        tables = self.topology()
        start, moves = (tables.start, tables.transitions) if self.durations is None else self._markov_tables()
        history = group.select(previous.history) if isinstance(previous, FilteredWithHistory) else None
        chain, history = self._chunk(group, history, start, moves)
        assert chain.start is not None
        layer_moves = Moves(chain)
        log_prediction = (
            chain.start.expand(len(group.live), -1) if previous is None else group.select(previous.log_prediction)
        )
        if group.transitions is not None:
            if self.durations is not None:
                raise ValueError("a model with durations cannot take transitions for each position")
            by_position = given_moves(self.topology, tables, group).to(chain.emissions.dtype)
            chain = chain._replace(transitions=by_position, offset=None)
        beliefs = beliefs_of(chain, self.backend, log_prediction.to(chain.emissions.dtype), is_max=False, as_logs=False)
        onward = predict(layer_moves, layer_moves.table, beliefs.last, is_max=False)
        earlier = 0.0 if previous is None else group.select(previous.log_likelihood)
        filtered = Filtered(
            marginals=self._without_phases(beliefs.by_position).to(start.dtype),
            log_likelihood=beliefs.log_likelihood + earlier,
            log_prediction=onward.where(group.live.any(1, keepdim=True), log_prediction),
        )
        return filtered, history


def _normalised(weights: Tensor) -> Tensor:
    return weights * reciprocal_or_zero(weights.sum(-1, keepdim=True))


def _autoregressive_means(emissions: Autoregressive, history: Tensor, probs: Tensor, table: Tensor) -> Tensor:
    """[B, H, D], exactly: a prediction is linear in the earlier frames, so their mean given each state will do."""
    earlier = history.unsqueeze(1).expand(-1, len(table), -1, -1)
    means = []
    for current in probs.unbind(1):
        by_phase = earlier.unflatten(1, (emissions.num_states, -1)).transpose(1, 2)
        predicted = emissions.means_after(by_phase).transpose(1, 2).flatten(1, 2)
        means.append((current.unsqueeze(2) * predicted).sum(1))
        latest = torch.cat([earlier[:, :, 1:], predicted.unsqueeze(2)], 2)
        came_from = _normalised(current.unsqueeze(1) * table.T)
        earlier = (came_from @ latest.flatten(2)).view_as(latest)
    return torch.stack(means, 1)
