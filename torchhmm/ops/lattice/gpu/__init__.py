"""The Triton twin of the lattice's Viterbi."""
