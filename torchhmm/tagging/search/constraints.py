"""Turns a user's lexicon, and tags that were given in advance, into the tags that each word of a batch may take."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.tagging.model import Allowed, Sentences
from torchhmm.tagging.search.user_lexicon import TagChoice, UserLexicon, checked_choice
from torchhmm.text.words import normal_form

GivenTags = Sequence[TagChoice | None]
"""For each word of a sentence: its tag, the tags that it may take, or None to leave it free."""


class NoLegalTags(InputError):
    """The constraints on a sentence spell no legal sequence of chunks."""

    def __init__(self, sentence: int, words: Sequence[str]) -> None:
        super().__init__(sentence, words)
        self.sentence = sentence
        self.cause = (
            f"no legal sequence of chunk tags fits what the lexicon and the given tags allow in "
            f"{excerpt(' '.join(words))}; allow more tags"
        )

    def __str__(self) -> str:
        return f"sentences[{self.sentence}]: {self.cause}"


def allowed_tags(
    sentences: Sentences, tags: Sequence[str], lexicon: UserLexicon, given: Iterable[GivenTags | None] | None
) -> Allowed | None:
    """What each of the sentences' words may take, or None if all are free. A given tag overrules the lexicon."""
    if not lexicon and given is None:
        return None
    words = list(chain.from_iterable(sentences))
    if not all(isinstance(word, str) for word in words):
        raise TypeError("every word must be a string")
    choices_by_word = {word: lexicon.get(normal_form(word)) for word in set(words)}
    choices = list(map(choices_by_word.__getitem__, words))
    if given is not None:
        given_choices = _given_choices(sentences, list(given), tags)
        choices = [first or second for first, second in zip(given_choices, choices, strict=True)]

    distinct = list(dict.fromkeys(chain([None], choices)))
    if len(distinct) == 1:
        return None
    row_of_choice = {choice: row for row, choice in enumerate(distinct)}
    table = np.array([[choice is None or tag in choice for tag in tags] for choice in distinct])
    return Allowed(rows=np.fromiter(map(row_of_choice.__getitem__, choices), np.int64, len(choices)), table=table)


def _given_choices(
    sentences: Sentences, given: list[GivenTags | None], tags: Sequence[str]
) -> list[frozenset[str] | None]:
    if len(given) != len(sentences):
        raise InputError(f"given has {len(given)} items for {len(sentences)} sentences; give a list or None for each")
    tag_set = dict.fromkeys(tags)
    choices: list[frozenset[str] | None] = []
    for number, (words, sentence_tags) in enumerate(zip(sentences, given, strict=True)):
        if sentence_tags is None:
            sentence_tags = [None] * len(words)
        if isinstance(sentence_tags, str) or len(sentence_tags) != len(words):
            raise InputError(f"given[{number}] must list a tag or None for each of the sentence's {len(words)} words")
        for index, choice in enumerate(sentence_tags):
            choices.append(None if choice is None else checked_choice(choice, tag_set, f"given[{number}][{index}]"))
    return choices
