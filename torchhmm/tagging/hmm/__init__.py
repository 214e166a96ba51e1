"""The hidden Markov model behind `Tagger`: counting, smoothing, unknown words and decoding."""
