"""Scores any system's tags against gold ones, with no model at hand."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypedDict, Unpack

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files
from torchhmm.tagging.metrics import ChunkEvaluation, Evaluation, Outcome, score_sentences
from torchhmm.text import spans
from torchhmm.text.corpus import CorpusFile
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


class Files:
    """The files at a path, to be read once. The `first` is open, so that even a pipe can be sampled beforehand."""

    def __init__(self, path: PathLike, encoding: str | None) -> None:
        self.path = path
        self._remaining = (TextFile(name, encoding) for name in find_files([path]))
        self.first = next(self._remaining, None)

    def __iter__(self) -> Iterator[TextFile]:
        if self.first is not None:
            yield self.first
        yield from self._remaining


def score(
    gold: Tagged | Files,
    predicted: Tagged | Files,
    *,
    strict: bool = False,
    column: str | int | None = None,
    predicted_column: str | int | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """`torchhmm.score`, for tags. `encoding` is for a side that is given as a path."""
    gold_words, gold_tags = _words_and_tags(gold, column, encoding)
    scheme = spans.scheme_of({tag for tags in gold_tags for tag in tags})
    if isinstance(predicted, str | os.PathLike | Files):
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
    return score_without_model(gold_tags, predicted_tags, scheme)


def score_without_model(gold_tags: list[list[str]], predicted_tags: list[list[str]], scheme: str | None) -> Evaluation:
    pairs = zip(gold_tags, predicted_tags, strict=True)
    evaluation = score_sentences((Outcome(right, given, [True] * len(right)) for right, given in pairs), scheme)
    if isinstance(evaluation, ChunkEvaluation):
        evaluation = replace(evaluation, known_f1=None)
    return replace(evaluation, known_accuracy=None)


def read_predicted_tags(
    source: PathLike | Files, gold_words: Sequence[str | None], usual_column: str, **reading: Unpack[Reading]
) -> list[str]:
    """The tags of a file or a folder, in one list. Its words must be `gold_words`, where those are not None."""
    tags: list[str] = []
    files = source if isinstance(source, Files) else Files(source, reading.get("encoding"))
    for name, file in _open_files(files, usual_column, reading):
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
        raise InputError(
            f"{files.path}: it has {len(tags):,} of the test set's {len(gold_words):,} words; tag them all"
        )
    return tags


def _open_files(files: Files, usual_column: str, reading: Reading) -> Iterator[tuple[str, CorpusFile]]:
    """Each file, after its name."""
    # Tagged copies of a corpus keep the gold tags in their old place, and add the new ones after them.
    usual_columns = {"conll": columns.LAST, "conllu": usual_column}
    for file in files:
        yield file.name, CorpusFile(file, needs_tags=True, usual_column=usual_columns, **reading)


def _comparable(word: str) -> str:
    """Formats differ in how they write the spaces inside a word."""
    return " ".join(normal_form(word).split())


def _words_and_tags(
    source: Tagged | Files, column: str | int | None, encoding: str | None
) -> tuple[list[str | None], list[list[str]]]:
    """All the words, with None for each that was not given; and each sentence's tags."""
    if isinstance(source, str | os.PathLike):
        source = Files(source, encoding)
    if isinstance(source, Files):
        corpora = (CorpusFile(file, needs_tags=True, column=None if column is None else str(column)) for file in source)
        source = [sentence for corpus in corpora for sentence in corpus.tagged_sentences()]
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
