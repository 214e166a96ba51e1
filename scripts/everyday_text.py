"""Copies of tagged sentences in forms that treebanks lack and people type: in one case throughout, or with emoji."""

import re
from itertools import cycle

Sentence = list[tuple[str, str]]

# One sentence in so many is copied in each case. More copies cost accuracy on text as it is usually written.
_COPY_EVERY = {str.lower: 24, str.upper: 14, str.capitalize: 6}
_SMILEY = re.compile(r"[:;=]-?[()DP]+")
# Faces and hands, and hearts and other older symbols with the selector that asks for their emoji form.
_EMOJI = [
    *map(chr, range(0x1F600, 0x1F650, 2)),
    *map(chr, range(0x1F44A, 0x1F450)),
    *(symbol + "\ufe0f" for symbol in "❤☺☀✌✔♥"),
]


def in_other_cases(sentences: list[Sentence]) -> list[Sentence]:
    """Some of the sentences in lower case, others in UPPER CASE, and others in Title Case."""
    copies = []
    for first, (recase, step) in enumerate(_COPY_EVERY.items()):
        copies += [[(recase(word), tag) for word, tag in sentence] for sentence in sentences[first::step]]
    return copies


def with_emoji(sentences: list[Sentence]) -> list[Sentence]:
    """The last two words before each smiley, and then an emoji with that smiley's tag."""
    emoji = cycle(_EMOJI)
    copies = []
    for sentence in sentences:
        for place, (word, tag) in enumerate(sentence):
            if _SMILEY.fullmatch(word):
                copies.append([*sentence[max(place - 2, 0) : place], (next(emoji), tag)])
    return copies
