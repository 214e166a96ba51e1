"""The best state of every word, and optionally its posterior probability."""

from torch import Tensor

from torchhmm.learning.batching import PaddedGroup
from torchhmm.ops.lattice import Lattice, Transitions, candidate_counts, lattice_marginals, lattice_viterbi
from torchhmm.ops.segments import expand, pick
from torchhmm.tagging.model import Decoding

# A padded batch holds about this many scores of a word with a state.
_PADDED_CELLS = 1 << 22


def decode_lattice(lattice: Lattice, transitions: Transitions, decoding: Decoding) -> tuple[Tensor, Tensor | None]:
    """[N] states, and their [N] posteriors if confidences are wanted."""
    states = lattice_viterbi(lattice, transitions, beam=decoding.beam, backend=decoding.backend).states
    if not decoding.confidence:
        return states, None
    marginals = lattice_marginals(lattice, transitions, backend=decoding.backend).marginals
    counts, firsts = candidate_counts(lattice)
    positions, candidates = expand(counts, firsts, len(marginals))
    is_chosen = lattice.states.index_select(0, candidates) == states.index_select(0, positions)
    # All but one of a word's terms are zero, so their order cannot matter.
    return states, marginals.new_zeros(len(states)).scatter_add_(0, positions, marginals.mul_(is_chosen))


def decode_dense(lattice: Lattice, transitions: Transitions, decoding: Decoding) -> tuple[Tensor, Tensor | None]:
    """The same for a first-order model in which every word may take every state, where the chain is faster."""
    from torchhmm.tagging.padded_decoding import decode_padded

    pairs = transitions.pairs
    state_count = len(pairs) - 1
    boundary = state_count
    symbol_scores = lattice.emissions.view(-1, state_count)

    def emissions_of(group: PaddedGroup) -> Tensor:
        return pick(symbol_scores, pick(lattice.symbols, group.positions))

    scores = {
        "transitions": pairs[:boundary, :boundary],
        "start": pairs[boundary, :boundary],
        "end": pairs[:boundary, boundary],
    }
    return decode_padded(lattice.lengths.cpu(), _PADDED_CELLS // state_count, emissions_of, scores, decoding)
