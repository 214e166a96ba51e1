"""Training and scoring on sentences in which some words have no gold tag.

Cutting a sentence at such a word would teach a boundary that is not there, and taking the word out would teach
neighbours that never met. So the sentence stays whole.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Unpack

from torchhmm.streaming.batches import in_batches
from torchhmm.tagging.metrics import Evaluation, Outcome, score_sentences
from torchhmm.tagging.predicting import words_at_once
from torchhmm.tagging.tagger import Tagger, TagOptions, model_of
from torchhmm.tagging.tokens import Tokens
from torchhmm.text import spans
from torchhmm.text.formats.record import UNTAGGED

Rows = list[tuple[str, ...]]
"""A sentence of (word, inputs..., tag), in which a tag may be `UNTAGGED`."""


def is_whole(rows: Rows) -> bool:
    return all(map(_has_tag, rows))


def with_guessed_tags(sentences: Iterable[Rows], tag_map: Mapping[str, str], distributed: bool) -> Iterator[Rows]:
    """The sentences, with each missing tag guessed by an HMM that has learnt from the tagged words.

    A sentence with no tag at all is left out. The rest are held in memory. A guess is a tag as the corpus writes it,
    before `tag_map`.
    """
    kept = [rows for rows in sentences if any(map(_has_tag, rows))]
    if not distributed and all(map(is_whole, kept)):
        yield from kept
        return
    stretches = (list(stretch) for rows in kept for has_tag, stretch in groupby(rows, _has_tag) if has_tag)
    guesser = Tagger.fit(stretches, scheme="none", tag_map=tag_map, distributed=distributed)
    unmapped = {tag_map.get(tag, tag): tag for rows in kept for *_, tag in rows}
    guesses = guesser.stream(_tokens(rows) for rows in kept if not is_whole(rows))
    for rows in kept:
        if is_whole(rows):
            yield rows
            continue
        yield [(*row[:-1], row[-1] or unmapped.get(tag, tag)) for row, tag in zip(rows, next(guesses), strict=True)]


def evaluate_tagged_words(tagger: Tagger, sentences: Iterable[Rows], **decoding: Unpack[TagOptions]) -> Evaluation:
    """Tags whole sentences, and scores the words that have a gold tag."""
    tag_map = tagger.info()["training"]["tag_map"]

    def outcomes() -> Iterator[Outcome]:
        for batch in in_batches(sentences, len, words_at_once(model_of(tagger))):
            for rows, predicted in zip(batch, tagger.tag(map(_tokens, batch), **decoding), strict=True):
                scored = [(row, tag) for row, tag in zip(rows, predicted, strict=True) if _has_tag(row)]
                gold = [tag_map.get(row[-1], row[-1]) for row, _ in scored]
                if tagger.scheme is not None:
                    spans.check_chunk_tags(set(gold))
                known = [tagger.knows(row[0]) for row, _ in scored]
                if scored:
                    yield Outcome(gold=gold, predicted=[tag for _, tag in scored], known=known)

    return score_sentences(outcomes(), tagger.scheme)


def _has_tag(row: tuple[str, ...]) -> bool:
    return row[-1] != UNTAGGED


def _tokens(rows: Rows) -> Tokens:
    has_inputs = len(rows[0]) > 2
    return [row[:-1] for row in rows] if has_inputs else [row[0] for row in rows]
