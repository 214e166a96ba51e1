"""The best state of every word, and optionally its posterior probability."""

from torch import Tensor

from torchhmm.ops.lattice import Lattice, Transitions, candidate_counts, expand, lattice_marginals, lattice_viterbi
from torchhmm.ops.segments import pick
from torchhmm.tagging.model import Decoding

_PADDED_CELLS = 1 << 22


def decode_lattice(lattice: Lattice, transitions: Transitions, decoding: Decoding) -> tuple[Tensor, Tensor | None]:
    """[N] states, and their [N] posteriors if confidences are wanted."""
    states, _ = lattice_viterbi(lattice, transitions, beam=decoding.beam, backend=decoding.backend)
    if not decoding.confidence:
        return states, None
    marginals, _ = lattice_marginals(lattice, transitions, backend=decoding.backend)
    positions, candidates = expand(*candidate_counts(lattice), len(marginals))
    chosen = lattice.states.index_select(0, candidates) == states.index_select(0, positions)
    # All but one of a word's terms are zero, so their order cannot matter.
    return states, marginals.new_zeros(len(states)).scatter_add_(0, positions, marginals.mul_(chosen))


def decode_dense(lattice: Lattice, transitions: Transitions, decoding: Decoding) -> tuple[Tensor, Tensor | None]:
    """The same for a first-order model in which every word may take every state, where the chain is faster."""
    from torchhmm.tagging.padded_decoding import decode_padded

    pairs, size = transitions.pairs, len(transitions.pairs) - 1
    emissions = lattice.emissions.view(-1, size)
    return decode_padded(
        lattice.lengths.cpu(),
        _PADDED_CELLS // size,
        lambda group: pick(emissions, pick(lattice.symbols, group.positions)),
        {"transitions": pairs[:size, :size], "start": pairs[size, :size], "end": pairs[:size, size]},
        decoding,
    )
