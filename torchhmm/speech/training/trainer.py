"""Trains a voice: phone models, then tied context-dependent states, by embedded re-estimation; then mixtures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding
from torch.nn.utils.rnn import pad_sequence

from torchhmm.ops.mlpg import delta_features, mlpg
from torchhmm.ops.numerics import LOG_ZERO, exact_product, float_for_products
from torchhmm.ops.scatter import add_rows
from torchhmm.speech.alignment import best_states, density_terms, occupancies, powers
from torchhmm.speech.clustering import gaussians, grow, shrunk_means
from torchhmm.speech.durations import durations_for
from torchhmm.speech.model import Mixtures, Stream, VoiceModel, contexts_of
from torchhmm.speech.options import COEFFICIENTS, STATES, VoiceOptions
from torchhmm.speech.recordings.corpus import Progress, Utterance, check_trainable
from torchhmm.speech.recordings.labels import PAUSES
from torchhmm.speech.recordings.questions import Question, answers, phone_questions

Log = Callable[[float], None]
"""Takes the negative log-likelihood per frame after each pass."""

# A phone may stray this many frames from its labelled times.
_SLACK = 2
_PHONE_PASSES, _UNTIMED_PHONE_PASSES, _TIED_PASSES, _MIXTURE_PASSES = 2, 8, 2, 6
_LEAST_FRAMES, _LEAST_PHONES = 20, 8
# Little data gets fewer states than were asked for; and this many align as well as more would.
_FRAMES_PER_STATE, _ALIGNING_STATES = 80, 900
_ERROR_STEPS, _ERROR_RATE = 6, 0.02
# In refining, a leaf leans on its parent as on this many frames, and the deltas' variances are narrowed.
_PARENT_FRAMES, _DELTA_TIGHTENING = 20.0, 0.35
# A component leans on its whole state as on this many frames.
_PRIOR_FRAMES = 3.0
_CELLS_AT_ONCE = 1 << 23


class _Standardised(NamedTuple):
    values: Tensor
    """[n, F]"""
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, present: Tensor | None = None) -> "_Standardised":
        sample = values if present is None or not present.any() else values[present]
        centre, scale = sample.mean(0), sample.std(0, correction=0).clamp(min=1e-3)
        return cls((values - centre) / scale, centre, scale)

    def restored(self, weights: Tensor, means: Tensor, variances: Tensor) -> Mixtures:
        return Mixtures(weights, means * self.scale + self.centre, variances * self.scale.square()).to(
            torch.device("cpu"), torch.float32
        )


def _moments(values: Tensor, present: Tensor | None = None) -> Tensor:
    """[n, 2 + 2 F], as `clustering` takes them."""
    ones = torch.ones_like(values[:, :1])
    weights = ones if present is None else present[:, None].to(values.dtype)
    return torch.cat([ones, weights, weights * values, weights * values.square()], 1)


def _pitch_features(f0: Tensor) -> Tensor:
    """[T, 3]: log F0 with its deltas, on a contour that is drawn straight through the unvoiced gaps."""
    voiced = f0.nonzero().squeeze(1).numpy()
    contour = (
        np.interp(np.arange(len(f0)), voiced, np.log(f0.numpy()[voiced])) if len(voiced) else np.full(len(f0), 5.0)
    )
    return delta_features(torch.from_numpy(contour).float()[None, :, None])[0]


def _phone_edges(utterance: Utterance) -> Tensor:
    """[P + 1] frames: as labelled, or else even; moved where needed to give each state a frame."""
    count, frames, ends = len(utterance.labels.phones), len(utterance.f0), utterance.labels.ends
    needed = STATES * torch.arange(count + 1)
    edges = torch.tensor([0, *ends]) if ends else torch.arange(count + 1) * frames // count
    return (edges - needed).clamp(0, frames - STATES * count).cummax(0).values + needed


class Trainer:
    """States are numbered through the corpus, five to a phone."""

    def __init__(self, utterances: list[Utterance], device: torch.device) -> None:
        for utterance in utterances:
            check_trainable(utterance)
        self._utterances, self._device = utterances, device
        self._spectra = _Standardised.of(
            torch.cat([delta_features(own.mel_cepstra[None])[0] for own in utterances]).to(device)
        )
        self._edges = list(map(_phone_edges, utterances))
        self._frames = torch.tensor([len(own.f0) for own in utterances])
        self._states = torch.tensor([STATES * len(own.labels.phones) for own in utterances])
        self._first_frames, self._first_states = (
            (own.cumsum(0) - own).tolist() for own in (self._frames, self._states)
        )

    def train(
        self, questions: list[Question] | None, options: VoiceOptions, progress: Progress, log: Log
    ) -> VoiceModel:
        """With single Gaussians."""
        self._progress, self._log = progress, log
        labels = [own.labels for own in self._utterances]
        phones, numbers = np.unique([phone for own in labels for phone in own.phones], return_inverse=True)
        tying = (torch.from_numpy(numbers)[:, None] * STATES + torch.arange(STATES)).flatten()
        widths = torch.cat([edges.diff() for edges in self._edges])
        cuts = widths[:, None] * torch.arange(STATES + 1) // STATES
        statistics = add_rows(
            torch.repeat_interleave(cuts.diff().flatten()), _moments(self._spectra.values), len(tying)
        )
        passes = _PHONE_PASSES if all(own.ends for own in labels) else _UNTIMED_PHONE_PASSES
        for number in range(passes):
            statistics = self._expect(statistics, tying, f"phone models, pass {number + 1} of {passes}")

        sounds = gaussians(add_rows(tying, statistics, STATES * len(phones)))[0][STATES // 2 :: STATES]
        asked = questions or phone_questions(phones.tolist(), sounds.cpu().numpy())
        said = answers(asked, [context for own in labels for context in contexts_of(own, questions is not None)])
        most = min(options.states, max(int(self._frames.sum()) // _FRAMES_PER_STATE, 2 * STATES * len(phones)))
        aligning = min(most, _ALIGNING_STATES) if options.refine else most
        for number in range(_TIED_PASSES + 1):
            # The last trees are grown on the better alignment that the first ones give.
            if number == 0 or (number == _TIED_PASSES and not options.refine):
                self._progress("clustering", 0, 1)
                trees = grow(statistics.unflatten(0, (-1, STATES)), said, _LEAST_FRAMES, aligning)
                tying = trees.leaves(said).flatten()
                self._progress("clustering", 1, 1)
            statistics = self._expect(statistics, tying, f"tied states, pass {number + 1} of {_TIED_PASSES + 1}")

        path = self._align(statistics, tying)
        voiced = torch.cat([own.f0 > 0 for own in self._utterances]).to(self._device)
        pitch = _Standardised.of(
            torch.cat([_pitch_features(own.f0) for own in self._utterances]).to(self._device), voiced
        )
        lengths = _Standardised.of(path.bincount().view(-1, STATES).float().to(self._device))
        of_pitch = add_rows(path, _moments(pitch.values, voiced), len(tying)).unflatten(0, (-1, STATES))
        duration = _clustered(lengths, _moments(lengths.values)[:, None], said, _LEAST_PHONES)
        streams = {"pitch": _clustered(pitch, of_pitch, said, _LEAST_FRAMES), "duration": duration}
        progress("pitch and durations", 1, 1)
        if options.refine:
            path = self._as_generated(path, duration.leaves.select(duration.trees.leaves(said)[:, 0]))
            statistics = add_rows(path, _moments(self._spectra.values), len(tying))
            progress("clustering again", 0, 1)
            trees = grow(statistics.unflatten(0, (-1, STATES)), said, _LEAST_FRAMES, most)
            tying = trees.leaves(said).flatten()
            progress("clustering again", 1, 1)
        self._leaf_of_frame = tying[path].to(self._device)
        means, variances = gaussians(pooled := add_rows(tying, statistics, trees.leaf_count))
        if options.refine:
            variances[:, COEFFICIENTS:] *= _DELTA_TIGHTENING
            means = self._with_less_error(shrunk_means(trees, pooled, _PARENT_FRAMES), variances)
        self._mixtures = Mixtures(torch.ones_like(means[:, :1]), means[:, None], variances[:, None])
        streams = {"spectrum": Stream(trees, self._spectra.restored(*self._mixtures))} | streams
        return VoiceModel(
            phones.tolist(), asked, questions is not None, streams, self._global_variance(path)
        ).without_unused_questions()

    def with_mixtures(self, model: VoiceModel, count: int, progress: Progress, log: Log) -> VoiceModel:
        """The model from `train`, with each Gaussian halved until there are `count`. Frames keep their states."""
        mixtures, values = self._mixtures, self._spectra.values
        whole = _PRIOR_FRAMES * torch.cat(
            [
                mixtures.weights[..., None].expand(-1, -1, 2),
                mixtures.means,
                mixtures.variances + mixtures.means.square(),
            ],
            2,
        )
        while (size := 2 * mixtures.weights.shape[1]) <= count:
            signs = torch.tensor([-0.2, 0.2], dtype=values.dtype, device=self._device).repeat(size // 2)[:, None]
            weights, means, variances = (own.repeat_interleave(2, 1) for own in mixtures)
            mixtures = Mixtures(weights / 2, means + signs * variances.sqrt(), variances)
            for number in range(_MIXTURE_PASSES):
                terms, statistics, total = density_terms(*mixtures[1:]), whole.repeat(1, size, 1), 0.0
                for frames, leaves in zip(values.split(1024), self._leaf_of_frame.split(1024), strict=True):
                    scores = (
                        exact_product(terms[leaves], powers(frames)[..., None])[..., 0] + mixtures.weights[leaves].log()
                    )
                    statistics.index_add_(0, leaves, scores.softmax(1)[..., None] * _moments(frames)[:, None])
                    total += float(scores.logsumexp(1).sum())
                mixtures = Mixtures(
                    statistics[..., 0] / statistics[..., 0].sum(1, keepdim=True), *gaussians(statistics)
                )
                progress(f"{size} mixtures", number + 1, _MIXTURE_PASSES)
                log(-total / len(values))
        spectrum = Stream(model.streams["spectrum"].trees, self._spectra.restored(*mixtures))
        return replace(model, streams=model.streams | {"spectrum": spectrum})

    def _scored_batches(
        self, statistics: Tensor, tying: Tensor, stage: str
    ) -> Iterator[tuple[Tensor, list[Tensor], Tensor]]:
        """Some utterances, their frames, and their [B, T, N] scores under the tied states."""
        tying, count = tying.to(self._device), int(tying.max()) + 1
        pooled = add_rows(tying, statistics, count)
        terms, visits = density_terms(*gaussians(pooled)), tying.bincount(minlength=count)
        staying = (1 - visits / pooled[:, 0].clamp(min=1)).clamp(0.05, 0.99).log().to(terms.dtype)
        wide = float_for_products(terms)
        waiting, done = self._frames.argsort(descending=True, stable=True), 0
        while len(waiting):
            size = max(_CELLS_AT_ONCE // int(self._frames[waiting[0]] * self._states[waiting].max()), 1)
            members, waiting = waiting[:size], waiting[size:]
            frames = [
                self._spectra.values.narrow(0, self._first_frames[own], int(self._frames[own])) for own in members
            ]
            scores = terms.new_full((len(members), len(frames[0]), int(self._states[members].max())), LOG_ZERO)
            for row, own, values in zip(scores, members.tolist(), frames, strict=True):
                leaves = tying.narrow(0, self._first_states[own], int(self._states[own]))
                found = torch.addmm(staying[leaves].to(wide), powers(values).to(wide), terms[leaves].T.to(wide))
                if self._utterances[own].labels.ends:
                    times, edges = torch.arange(len(values))[:, None], self._edges[own]
                    is_far = (times < edges[:-1] - _SLACK) | (times >= edges[1:] + _SLACK)
                    found.masked_fill_(is_far.repeat_interleave(STATES, 1).to(self._device), LOG_ZERO)
                row[: len(values), : len(leaves)] = found
            yield members, frames, scores
            self._progress(stage, done := done + len(members), len(self._frames))

    def _expect(self, statistics: Tensor, tying: Tensor, stage: str) -> Tensor:
        """One pass of Baum-Welch over whole utterances. Statistics are kept apart for every state of the corpus."""
        found, total = torch.zeros_like(statistics), 0.0
        for members, frames, scores in self._scored_batches(statistics, tying, stage):
            shares, totals = occupancies(scores, self._frames[members], self._states[members])
            sums = exact_product(shares.mT, pad_sequence(list(map(_moments, frames)), batch_first=True))
            for row, own in zip(sums, members.tolist(), strict=True):
                found.narrow(0, self._first_states[own], int(self._states[own])).copy_(row[: self._states[own]])
            total += float(totals.sum())
        self._log(-total / len(self._spectra.values))
        return found

    def _align(self, statistics: Tensor, tying: Tensor) -> Tensor:
        """The state of every frame of the corpus, on the CPU."""
        paths: dict[int, Tensor] = {}
        for members, _, scores in self._scored_batches(statistics, tying, "alignment"):
            found = best_states(scores, self._frames[members], self._states[members])[0].cpu()
            paths |= {
                own: row[: self._frames[own]] + self._first_states[own]
                for own, row in zip(members.tolist(), found, strict=True)
            }
        return torch.cat([paths[own] for own in range(len(paths))])

    def _as_generated(self, path: Tensor, durations: Mixtures) -> Tensor:
        """The frames' states, when each phone is divided as it will be in synthesis."""
        aligned = path.bincount().view(-1, STATES).sum(1).split((self._states // STATES).tolist())
        ends = (own.labels.ends for own in self._utterances)
        lengths = [torch.tensor([0, *given]).diff() if given else own for given, own in zip(ends, aligned, strict=True)]
        return torch.repeat_interleave(
            durations_for(durations.means[:, 0], durations.variances[:, 0], torch.cat(lengths)).flatten()
        )

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _with_less_error(self, means: Tensor, variances: Tensor) -> Tensor:
        """A few steps of minimum generation error training (Wu and Wang 2006), through `mlpg`'s gradient."""
        values, centre, scale, leaves, means, variances = (
            own.clone() for own in (*self._spectra, self._leaf_of_frame, means, variances)
        )
        optimiser = torch.optim.Adam([means.requires_grad_()], _ERROR_RATE)
        groups = torch.arange(len(self._frames)).split(32)
        for step in range(_ERROR_STEPS):
            optimiser.zero_grad()
            for members in groups:
                times, lengths = torch.arange(int(self._frames[members].max())), self._frames[members]
                frames = (torch.tensor(self._first_frames)[members, None] + times.minimum(lengths[:, None] - 1)).to(
                    self._device
                )
                densities = (
                    embedding(leaves[frames], means) * scale + centre,
                    variances[leaves[frames]] * scale.square(),
                )
                misses = mlpg(*densities, lengths) - (values[frames] * scale + centre)[..., :COEFFICIENTS]
                misses[(times < lengths[:, None]).to(self._device)][:, 1:].norm(dim=1).sum().backward()
            optimiser.step()
            self._progress("generation error", step + 1, _ERROR_STEPS)
        return means.detach()

    def _global_variance(self, path: Tensor) -> Tensor:
        is_speech = torch.tensor([phone not in PAUSES for own in self._utterances for phone in own.labels.phones])[
            path // STATES
        ]
        spoken = (
            own.mel_cepstra[kept]
            for own, kept in zip(self._utterances, is_speech.split(self._frames.tolist()), strict=True)
        )
        variances = [frames.var(0) for frames in spoken if len(frames) > 1]
        return torch.stack(variances or [self._utterances[0].mel_cepstra.var(0)]).mean(0)


def _clustered(features: _Standardised, statistics: Tensor, said: np.ndarray, least: float) -> Stream:
    trees = grow(statistics, said, least, None)
    pooled = add_rows(trees.leaves(said).flatten(), statistics.flatten(0, 1), trees.leaf_count)[:, None]
    return Stream(trees, features.restored((pooled[..., 1] / pooled[..., 0]).clamp(min=1e-6), *gaussians(pooled)))
