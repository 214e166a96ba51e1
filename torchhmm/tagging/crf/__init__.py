"""The feature-based CRF tagger."""
