"""The models that mark a word letter by letter: an HMM and a CRF."""
