"""How well a speech recogniser understands sound. Needs pocketsphinx, whose English model is in its package."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy import ndarray

_RESAMPLES = 10_000
_PEAK = 0.7 * 32767


def words_of(text: str) -> list[str]:
    return re.findall(r"[a-z0-9']+", text.lower())


def edit_distance(said: Sequence[str], heard: Sequence[str]) -> int:
    """The fewest words to substitute, delete and insert."""
    row = list(range(len(heard) + 1))
    for count, word in enumerate(said, start=1):
        above, row = row, [count]
        for place, other in enumerate(heard):
            row.append(min(above[place] + (word != other), above[place + 1] + 1, row[place] + 1))
    return row[-1]


def word_errors(sentences: Sequence[str], sounds: Iterable[ndarray]) -> ndarray:
    """The recogniser's errors in each sentence. The sounds are at 16 kHz, and are all brought to one peak level."""
    from pocketsphinx import Decoder

    decoder = Decoder(samprate=16_000, loglevel="FATAL")
    errors = []
    for sentence, sound in zip(sentences, sounds, strict=True):
        samples = (sound * (_PEAK / np.abs(sound).max())).astype(np.int16)
        decoder.start_utt()
        decoder.process_raw(samples.tobytes(), full_utt=True)
        decoder.end_utt()
        hypothesis = decoder.hyp()
        errors.append(edit_distance(words_of(sentence), words_of(hypothesis.hypstr if hypothesis else "")))
    return np.array(errors)


def rate_with_interval(errors: ndarray, sentences: Sequence[str]) -> str:
    """Errors in percent of the words, with a 95% bootstrap interval over sentences. They may be paired differences."""
    words = np.array([len(words_of(sentence)) for sentence in sentences])
    picks = np.random.default_rng(0).integers(len(words), size=(_RESAMPLES, len(words)))
    low, high = np.percentile(100 * errors[picks].sum(1) / words[picks].sum(1), [2.5, 97.5])
    return f"{100 * errors.sum() / words.sum():.1f} ({low:.1f}, {high:.1f})"
