"""The best state of every word, and optionally its posterior probability."""

from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import Lattice, Transitions, candidate_counts, expand, lattice_marginals, lattice_viterbi
from torchhmm.ops.transfer import send

_PADDED_CELLS = 1 << 22


def decode_lattice(
    lattice: Lattice, transitions: Transitions, *, beam: int | None, backend: Backend, confidence: bool
) -> tuple[Tensor, Tensor | None]:
    """[N] states, and their [N] posteriors if `confidence` is set."""
    states, _ = lattice_viterbi(lattice, transitions, beam=beam, backend=backend)
    if not confidence:
        return states, None
    marginals, _ = lattice_marginals(lattice, transitions, backend=backend)
    counts, firsts = (send(numbers, states.device) for numbers in candidate_counts(lattice))
    positions, candidates = expand(counts, firsts, len(marginals))
    chosen = lattice.states.index_select(0, candidates) == states.index_select(0, positions)
    return states, marginals.new_zeros(len(states)).scatter_add_(0, positions, marginals.mul_(chosen))


def decode_dense(
    lattice: Lattice, transitions: Transitions, *, backend: Backend, confidence: bool
) -> tuple[Tensor, Tensor | None]:
    """The same for a first-order model in which every word may take every state, where the chain is faster."""
    from torchhmm.ops.chain import forward_backward, viterbi
    from torchhmm.ops.chain.packing import pad_in_groups

    pairs, size, device = transitions.pairs, len(transitions.pairs) - 1, transitions.pairs.device
    emissions = lattice.emissions.view(-1, size)
    states = lattice.states.new_empty(len(lattice.symbols))
    posteriors = emissions.new_empty(len(states)) if confidence else None
    for positions, mask in pad_in_groups(lattice.lengths, _PADDED_CELLS // size):
        targets, live = send(positions[mask], device), send(mask.flatten().nonzero().squeeze(1), device)
        scores = emissions.index_select(0, send(lattice.symbols.take(positions).flatten(), device))
        chain = (scores.unflatten(0, mask.shape), pairs[:size, :size], mask.sum(1))
        best = viterbi(*chain, start=pairs[size, :size], end=pairs[:size, size], backend=backend).paths.take(live)
        states[targets] = best.int()
        if posteriors is not None:
            found = forward_backward(*chain, start=pairs[size, :size], end=pairs[:size, size], backend=backend)
            posteriors[targets] = found.marginals.take(live * size + best)
    return states, posteriors
