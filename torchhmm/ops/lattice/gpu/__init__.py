"""The Triton kernel for the lattice's Viterbi, and its self-check."""
