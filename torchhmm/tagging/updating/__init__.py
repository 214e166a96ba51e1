"""Going on training a tagger with new tagged sentences, without the earlier ones."""
