"""A tiny invented speaker: three hums and a hiss."""

import random
import wave
from itertools import accumulate

import numpy as np

RESONANCES = {"a": (700, 1200), "i": (300, 2300), "u": (350, 800)}
PITCH = 150


def sound(phone, seconds, rate, chance):
    times = np.arange(round(seconds * rate)) / rate
    harmonics = PITCH * np.arange(1, 45)
    noise = chance.normal(size=len(times)) * (rate / 16000) ** 0.5
    if phone not in RESONANCES:
        return noise * (0.03 if phone == "s" else 0.0003)
    gains = sum(1 / (1 + ((harmonics - centre) / 120) ** 2) for centre in RESONANCES[phone])
    return 0.08 * gains @ np.sin(2 * np.pi * harmonics[:, None] * times) + 0.0003 * noise


def record(folder, count, seed=0, rate=16000, timed=True):
    """Writes N.wav and N.lab."""
    folder.mkdir(exist_ok=True)
    chance, noise = random.Random(seed), np.random.default_rng(seed)
    for number in range(count):
        phones = ["pau", *chance.sample("aius", 4), "pau"]
        lengths = [chance.choice([0.18, 0.2, 0.22] if phone == "a" else [0.08, 0.1, 0.12]) for phone in phones]
        samples = np.concatenate(
            [sound(phone, seconds, rate, noise) for phone, seconds in zip(phones, lengths, strict=True)]
        )
        with wave.open(str(folder / f"{number}.wav"), "wb") as file:
            file.setparams((1, 2, rate, 0, "NONE", ""))
            file.writeframes((samples * 32767).astype(np.int16).tobytes())
        ticks = [0, *(round(end * 1e7) for end in accumulate(lengths))]
        lines = [f"{start} {end} " * timed + phone for start, end, phone in zip(ticks, ticks[1:], phones, strict=False)]
        (folder / f"{number}.lab").write_text("\n".join(lines) + "\n")
    return folder
