"""Speech from HMMs: labels, analysis, clustering, voice training, parameter generation and the vocoder."""
