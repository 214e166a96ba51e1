"""A small invented corpus."""

import random

_TEXT = """
The/DET dog/NOUN barks/VERB ./PUNCT
A/DET cat/NOUN sleeps/VERB quietly/ADV ./PUNCT
Time/NOUN flies/VERB quickly/ADV ./PUNCT
The/DET flies/NOUN bite/VERB the/DET dog/NOUN ./PUNCT
They/PRON book/VERB a/DET flight/NOUN ./PUNCT
They/PRON read/VERB the/DET book/NOUN slowly/ADV ./PUNCT
The/DET old/ADJ dog/NOUN chased/VERB Anna/PROPN ./PUNCT
Anna/PROPN walked/VERB 12/NUM miles/NOUN ./PUNCT
Boris/PROPN likes/VERB the/DET old/ADJ book/NOUN
Stop/VERB !/PUNCT
"""

SENTENCES = [[tuple(item.rsplit("/", 1)) for item in line.split()] for line in _TEXT.strip().splitlines()]


def shuffled(size, seed=0):
    """Sentences with words swapped within their tags, so that some words are frequent and others rare."""
    chance = random.Random(seed)
    words = {}
    for word, tag in (pair for sentence in SENTENCES for pair in sentence):
        words.setdefault(tag, []).append(word)

    def draw(tag):
        word = chance.choice(words[tag])
        return ("".join(chance.choices("bdklmo", k=3)) + word if chance.random() < 0.1 else word), tag

    return [
        [draw(tag) for _, tag in chance.choice(SENTENCES) if chance.random() < 0.9 or tag == "VERB"]
        for _ in range(size)
    ]


def words_of(sentences):
    return [[row[0] for row in sentence] for sentence in sentences]


def tags_of(sentences):
    return [[row[-1] for row in sentence] for sentence in sentences]


def chunked(sentences):
    """With a chunk tag for each word: noun phrases are runs of their tags, and a verb stands alone."""
    nominal = ("DET", "ADJ", "NUM", "NOUN", "PROPN", "PRON")

    def chunk_tag(tag, before):
        if tag in nominal:
            return "I-NP" if before in ("DET", "ADJ", "NUM") and tag != "DET" else "B-NP"
        return "B-VP" if tag == "VERB" else "O"

    return [
        [
            (word, tag, chunk_tag(tag, before))
            for (word, tag), (_, before) in zip(pairs, [("", ""), *pairs], strict=False)
        ]
        for pairs in sentences
    ]


def tokens_of(sentences):
    return [[row[0] if len(row) == 2 else row[:-1] for row in sentence] for sentence in sentences]


def as_columns(sentences):
    return "".join("".join(" ".join(row) + "\n" for row in sentence) + "\n" for sentence in sentences)


_SMALL_LSTM = {"epochs": 3, "learning_rate": 0.02, "word_size": 8, "character_size": 8, "hidden_size": 8, "layers": 1}
KINDS = {"hmm": {}, "crf": {"epochs": 3}, "bilstm": _SMALL_LSTM, "bilstm-crf": _SMALL_LSTM}
"""Options with which each kind trains in a moment."""
