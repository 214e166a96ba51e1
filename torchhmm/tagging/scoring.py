"""Scores any system's tags against gold ones, with no model at hand."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypedDict, Unpack

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, find_files
from torchhmm.tagging.metrics import ChunkEvaluation, Evaluation, Outcome, score_sentences
from torchhmm.text import spans
from torchhmm.text.corpus import CorpusFile, read_tagged
from torchhmm.text.formats import columns, conllu
from torchhmm.text.words import normal_form

Tagged = PathLike | Iterable[Sequence[str | Sequence[str]]]
"""A file or a folder; or sentences, each a list of tags or of (word, ..., tag)."""


class Reading(TypedDict, total=False):
    """Arguments of `CorpusFile`."""

    format: str | None
    encoding: str | None
    column: str | None
    word_column: int | None


def score(
    gold: Tagged,
    predicted: Tagged,
    *,
    strict: bool = False,
    column: str | int | None = None,
    predicted_column: str | int | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """Score any system's tags. If the gold tags spell chunks, those are scored too, as conlleval does.

    Args:
        gold: a file or a folder in any tagged format; or sentences, each a list of tags or of (word, tag).
        predicted: likewise, for the same words, in any chunk scheme. A file may break its sentences elsewhere.
        strict: count a chunk only if it is well formed in its side's scheme. Its words otherwise count as outside.
        column: where a gold file's tags are, as for `read_tagged`.
        predicted_column: where a predicted file's are. By default the last of CoNLL columns, and otherwise `column`.
        encoding: that of the files, if it is not UTF-8.

    Returns:
        What `Tagger.evaluate` does, with None for the figures about known and unknown words.

    Raises:
        InputError: if the two sides have different words, or different numbers of them.

    Example:
        >>> import torchhmm
        >>> gold, predicted = [["B-LOC", "I-LOC", "O"]], [["I-LOC", "I-LOC", "O"]]
        >>> torchhmm.score(gold, predicted).f1, torchhmm.score(gold, predicted, strict=True).f1
        (100.0, 0.0)
    """
    gold_words, gold_tags = _words_and_tags(gold, column, encoding)
    scheme = spans.scheme_of({tag for tags in gold_tags for tag in tags})
    if isinstance(predicted, str | os.PathLike):
        named = None if predicted_column is None else str(predicted_column)
        usual = conllu.CHUNK if scheme else str(column or "upos")
        flat_tags = iter(read_predicted_tags(predicted, gold_words, usual, column=named, encoding=encoding))
        predicted_tags = [list(islice(flat_tags, len(tags))) for tags in gold_tags]
    else:
        _, predicted_tags = _words_and_tags(predicted, None, None)
        _check_lengths(gold_tags, predicted_tags)
    if scheme is not None:
        spans.check_chunk_tags({tag for tags in predicted_tags for tag in tags})
    if strict:
        if scheme is None:
            raise InputError("strict is for chunk tags, and the gold tags are not such; check the column")
        gold_tags = _well_formed(gold_tags, scheme)
        predicted_tags = _well_formed(predicted_tags, scheme)
    pairs = zip(gold_tags, predicted_tags, strict=True)
    evaluation = score_sentences((Outcome(right, given, [True] * len(right)) for right, given in pairs), scheme)
    if isinstance(evaluation, ChunkEvaluation):
        evaluation = replace(evaluation, known_f1=None)
    return replace(evaluation, known_accuracy=None)


def read_predicted_tags(
    path: PathLike, gold_words: Sequence[str | None], usual_column: str, **reading: Unpack[Reading]
) -> list[str]:
    """The tags of a file or a folder, in one list. Its words must be `gold_words`, where those are not None."""
    tags: list[str] = []
    for name, file in _open_files(path, usual_column, reading):
        for record in file:
            # A file of tags alone has one column, which is read as both the words and the tags.
            has_words = record.words != record.tags or file.format != "conll"
            for index, (word, tag) in enumerate(zip(record.words, record.tags, strict=True)):
                if len(tags) == len(gold_words):
                    cause = f"the test set ends after {len(gold_words):,} words, but this file goes on"
                    raise error_at(name, record.line_of(index), f"{cause}; tag the test set alone")
                gold_word = gold_words[len(tags)]
                if has_words and gold_word is not None and _comparable(word) != _comparable(gold_word):
                    cause = f"found {excerpt(word)} where the test set has {excerpt(gold_word)}"
                    raise error_at(name, record.line_of(index), f"{cause}; tag the test set's own tokens, in order")
                tags.append(tag)
    if len(tags) < len(gold_words):
        raise InputError(f"{path}: it has {len(tags):,} of the test set's {len(gold_words):,} words; tag them all")
    return tags


def _open_files(path: PathLike, usual_column: str, reading: Reading) -> Iterator[tuple[str, CorpusFile]]:
    """Each file at `path`, after its name."""
    # Tagged copies of a corpus keep the gold tags in their old place, and add the new ones after them.
    usual_columns = {"conll": columns.LAST, "conllu": usual_column}
    for name in find_files([path]):
        yield name, CorpusFile(name, needs_tags=True, usual_column=usual_columns, **reading)


def _comparable(word: str) -> str:
    """Formats differ in how they write the spaces inside a word."""
    return " ".join(normal_form(word).split())


def _words_and_tags(
    source: Tagged, column: str | int | None, encoding: str | None
) -> tuple[list[str | None], list[list[str]]]:
    """All the words, with None for each that was not given; and each sentence's tags."""
    if isinstance(source, str | os.PathLike):
        source = read_tagged(source, column=column, encoding=encoding)
    words: list[str | None] = []
    tags = []
    for sentence in source:
        if isinstance(sentence, str):
            raise TypeError(f"each sentence must be a list of tags, got {excerpt(sentence)}; put the list in a list")
        words += [None if isinstance(row, str) else row[0] for row in sentence]
        tags.append([row if isinstance(row, str) else row[-1] for row in sentence])
    return words, tags


def _check_lengths(gold: list[list[str]], predicted: list[list[str]]) -> None:
    if len(gold) != len(predicted):
        raise InputError(f"there are {len(gold):,} gold sentences, but {len(predicted):,} predicted ones")
    for index, (right, given) in enumerate(zip(gold, predicted, strict=True)):
        if len(right) != len(given):
            raise InputError(f"sentence {index} has {len(right)} gold tags, but {len(given)} predicted ones")


def _well_formed(sentences: list[list[str]], usual_scheme: str) -> list[list[str]]:
    scheme = spans.scheme_of({tag for tags in sentences for tag in tags}) or usual_scheme
    return [spans.without_malformed(tags, scheme) for tags in sentences]
