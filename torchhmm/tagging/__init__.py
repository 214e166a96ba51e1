"""Part-of-speech tagging: corpus formats, tokenizer, estimation, unknown words, the tagger and its metrics."""
