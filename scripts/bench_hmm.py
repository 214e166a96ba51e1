"""`nn.HMM` beside hmmlearn, its restarts on real series, and the semi-Markov CRF beside its peers. Needs `bench`."""

import logging
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from timing import IS_QUICK, print_heading, print_row, run_parts, timed

import torchhmm
from torchhmm.nn import HMM, Gaussian, Poisson, SemiCRF

ROUNDS = 1 if IS_QUICK else 7
SEEDS = 2 if IS_QUICK else 10
STATES = 4
FEATURES = 3
SHAPES = {"one row of 100": (1, 100, 100), "one row of 200,000": (1, 200_000, 20), "1,000 rows of 50": (1000, 50, 20)}
SERIES = ("earthquakes", "nile", "old-faithful", "fed-funds", "gdp-growth")


def em(data: Path, device: str) -> None:
    """Whole calls of `fit` from the same parameters, divided by their iterations."""
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print_heading("an EM iteration, ms", "hmmlearn", "torchhmm", "ratio")
    transitions = 0.05 + 0.8 * torch.eye(STATES, dtype=torch.float64)
    for name, (rows, steps, iterations) in SHAPES.items():
        generator = torch.Generator().manual_seed(0)
        means = 2 * torch.randn(STATES, FEATURES, generator=generator, dtype=torch.float64)
        source = HMM(STATES, Gaussian(STATES, FEATURES, means=means), transitions=transitions.log())
        frames = source.sample(rows, steps, generator=generator).observations.flatten(0, 1).numpy()
        lengths = [steps] * rows

        def ours(frames=frames, lengths=lengths, means=means, iterations=iterations) -> float:
            emissions = Gaussian(STATES, FEATURES, means=means + 0.5, covariances=torch.ones_like(means))
            hmm = HMM(STATES, emissions, start=torch.zeros(STATES), transitions=transitions.log()).to(device)
            return hmm.fit(frames, lengths, iterations=iterations, tolerance=0)[-1]

        def peer(way: str, frames=frames, lengths=lengths, means=means, iterations=iterations) -> float:
            hmm = GaussianHMM(
                STATES, implementation=way, init_params="", covars_prior=0, n_iter=iterations, tol=-np.inf
            )
            hmm.n_features = FEATURES
            hmm.startprob_ = np.full(STATES, 1 / STATES)
            hmm.transmat_ = transitions.numpy().copy()
            hmm.means_ = means.numpy() + 0.5
            hmm.covars_ = np.ones((STATES, FEATURES))
            return hmm.fit(frames, lengths).monitor_.history[-1]

        np.testing.assert_allclose(ours(), peer("scaling"), rtol=1e-7)
        way = min(("scaling", "log"), key=lambda way: timed(partial(peer, way))[0])
        laps = [(timed(partial(peer, way))[0], timed(ours, device)[0]) for _ in range(ROUNDS)]
        times = (f"{1000 * median(seconds) / iterations:.3g}" for seconds in zip(*laps, strict=True))
        print_row(name, *times, f"{median(theirs / mine for theirs, mine in laps):.1f}×")


def restarts(data: Path, device: str) -> None:
    print_heading("series", "states", "best of 200 runs", "seeds that reach it with 10 restarts", "with 1")
    for name in SERIES:
        frames = np.loadtxt(data / "series" / f"{name}.csv", delimiter=",", ndmin=2)
        for states in (2, 3):

            def likelihood(seed: int, runs: int, name=name, frames=frames, states=states) -> float:
                family = Poisson if name == "earthquakes" else partial(Gaussian, covariance="full")
                hmm = HMM(states, family(states, frames.shape[1], seed=seed), seed=seed).to(device)
                return hmm.fit(frames, restarts=runs, iterations=300)[-1]

            by_runs = {runs: [likelihood(seed, runs) for seed in range(SEEDS)] for runs in (10, 1)}
            best = max(likelihood(SEEDS, 200), *by_runs[10])
            reached = (f"{sum(value > best - 0.01 for value in values)} of {SEEDS}" for values in by_runs.values())
            print_row(name, states, f"{best:.3f}", *reached)


def semi_markov(data: Path, device: str) -> None:
    """The peers get the gold segments' score for nothing."""
    batch, steps, states, longest = 32, 25, 17, 8
    torch.manual_seed(0)
    crf = SemiCRF(states, longest).to(device)
    emissions = torch.randn(batch, steps, states, device=device, requires_grad=True)
    tags = torch.randint(states, (batch, steps), device=device)
    starts = torch.ones_like(tags, dtype=torch.bool)
    # Both peers let a row's first segment follow any state, and have no end scores.
    start = crf.transitions.logsumexp(0).detach()
    expected = torchhmm.semi_markov_log_partition(emissions, crf.transitions, crf.durations, start=start)
    with torch.no_grad():
        torch.testing.assert_close(_by_flash_semicrf(emissions, crf).float(), expected)
    torch.testing.assert_close(_by_torch_struct(emissions[:1], crf), expected[:1])
    runs = [
        lambda: crf(emissions, tags, starts=starts).backward(),
        lambda: _by_flash_semicrf(emissions, crf).sum().backward(),
    ]
    runs[0]()
    laps = [[timed(run, device)[0] for run in runs] for _ in range(ROUNDS)]
    by_scan, _ = timed(lambda: [_by_torch_struct(rows, crf).sum().backward() for rows in emissions.split(2)], device)
    print_heading("loss and backward, ms", "torchhmm", "flash-semicrf", "torch-struct", "ratio to the faster")
    times = [f"{1000 * seconds:,.1f}" for seconds in (*map(median, zip(*laps, strict=True)), by_scan)]
    ratio = median(min(theirs, by_scan) / mine for mine, theirs in laps)
    print_row("32 × 25, 17 states, segments to 8", *times, f"{ratio:.0f}×")


def _prefix_sums(emissions: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.pad(emissions.cumsum(1), (0, 0, 1, 0))


def _by_torch_struct(emissions: torch.Tensor, crf: SemiCRF) -> torch.Tensor:
    """It takes about half a gigabyte for each row."""
    from torch_struct import SemiMarkov

    steps = emissions.shape[1]
    sums = _prefix_sums(emissions)
    stops = torch.arange(steps, device=sums.device)[:, None] + torch.arange(crf.max_length + 1, device=sums.device)
    durations = torch.nn.functional.pad(crf.durations.T, (0, 0, 1, 0), value=-1e9)
    segments = sums[:, stops.clamp(max=steps)] - sums[:, :-1, None] + durations
    with warnings.catch_warnings(action="ignore"):
        totals, _ = SemiMarkov().logpartition(segments[..., None] + crf.transitions.T)
    return totals[0]


def _by_flash_semicrf(emissions: torch.Tensor, crf: SemiCRF) -> torch.Tensor:
    from flash_semicrf.streaming import semi_crf_streaming_forward

    lengths = torch.full(emissions.shape[:1], emissions.shape[1], device=emissions.device)
    return semi_crf_streaming_forward(
        _prefix_sums(emissions), crf.transitions, crf.durations.T, lengths, crf.max_length
    )


if __name__ == "__main__":
    run_parts(__doc__, em, restarts, semi_markov, quick=[em])
