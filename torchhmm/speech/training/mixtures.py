"""Turns each tied state's Gaussian into a mixture, by splitting and EM. Every frame keeps its state."""

from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import Gaussians, density_terms, powers
from torchhmm.speech.model import Mixtures
from torchhmm.speech.training.products import exact_product
from torchhmm.speech.training.reporting import Reporter
from torchhmm.speech.training.statistics import expected_statistics, frame_counts, frame_statistics, gaussians_of

_PASSES = 6
# The halves of a split component start this many standard deviations to either side of it.
_SPLIT_OFFSET = 0.2
# A component leans on its whole state as on this many frames.
_PRIOR_FRAMES = 3.0
_FRAMES_AT_ONCE = 1024


def split_into_mixtures(
    leaves: Gaussians, frames: Tensor, leaf_of_frame: Tensor, components: int, reporter: Reporter
) -> Mixtures:
    """Halves the Gaussians of the `leaves` until each leaf has `components`, and fits them to `frames` [n, F]."""
    mixtures = Mixtures.of_single(leaves)
    prior = _PRIOR_FRAMES * expected_statistics(leaves)
    while 2 * mixtures.components <= components:
        mixtures = _halved(mixtures)
        for number in range(1, _PASSES + 1):
            mixtures, log_likelihood = _reestimated(mixtures, prior, frames, leaf_of_frame)
            reporter.progress(f"{mixtures.components} mixtures", number, _PASSES)
            reporter.log(-log_likelihood / len(frames))
    return mixtures


def _halved(mixtures: Mixtures) -> Mixtures:
    weights = mixtures.weights.repeat_interleave(2, 1)
    means = mixtures.means.repeat_interleave(2, 1)
    variances = mixtures.variances.repeat_interleave(2, 1)
    offsets = means.new_tensor([-_SPLIT_OFFSET, _SPLIT_OFFSET]).repeat(mixtures.components)
    return Mixtures(weights=weights / 2, means=means + offsets[:, None] * variances.sqrt(), variances=variances)


def _reestimated(mixtures: Mixtures, prior: Tensor, frames: Tensor, leaf_of_frame: Tensor) -> tuple[Mixtures, float]:
    """One pass of EM, and the log-likelihood before it. Each component's statistics start from its leaf's `prior`.

    A frame is scored only under its own leaf's mixture, where `nn.GaussianMixture` would score it under every leaf's.
    """
    terms = density_terms(mixtures.means, mixtures.variances).packed()
    statistics = prior[:, None].repeat(1, mixtures.components, 1)
    log_likelihood = 0.0
    for batch, leaves in zip(frames.split(_FRAMES_AT_ONCE), leaf_of_frame.split(_FRAMES_AT_ONCE), strict=True):
        log_densities = exact_product(terms[leaves], powers(batch).unsqueeze(2)).squeeze(2)
        joint = log_densities + mixtures.weights[leaves].log()
        responsibilities = joint.softmax(1)
        statistics.index_add_(0, leaves, responsibilities.unsqueeze(2) * frame_statistics(batch).unsqueeze(1))
        log_likelihood += float(joint.logsumexp(1).sum())
    counts = frame_counts(statistics)
    means, variances = gaussians_of(statistics)
    return Mixtures(weights=counts / counts.sum(1, keepdim=True), means=means, variances=variances), log_likelihood
