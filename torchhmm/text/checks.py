"""Checking that the sentences which a user gives to a model are lists of words."""

from collections.abc import Iterable, Iterator, Sequence

_NOT_A_SENTENCE = 'each sentence must be a list of words, as in [["Time", "flies"]]'


def word_lists(sentences: Iterable[Sequence[str]]) -> Iterator[list[str]]:
    """A copy of each sentence, one at a time. Raises TypeError at the first that is not a sequence of strings."""
    if isinstance(sentences, str):
        raise TypeError(_NOT_A_SENTENCE)
    for sentence in sentences:
        if isinstance(sentence, str | bytes):
            raise TypeError(_NOT_A_SENTENCE)
        words = list(sentence)
        # Collecting the types stays in C, so the usual sentence is spared the loop.
        if not set(map(type, words)) <= {str}:
            for word in words:
                if not isinstance(word, str):
                    raise TypeError(f"every word must be a string, got {word!r:.60}")
        yield words
