"""Where whole words are looked up: a marked corpus, a lexicon, and stems with affixes."""
