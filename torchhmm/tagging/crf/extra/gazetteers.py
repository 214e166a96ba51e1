"""Lists of phrases, and the features of the words that match them.

Phrases and words are both cut into pieces, which are runs of letters and digits, and single marks. So "Macy's" matches
whether or not the tokenizer split it. Saved models depend on the pieces and on the features' names.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import TypeAlias

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files, suffix_of
from torchhmm.text.words import normal_form

MAX_PIECES = 100

GazetteerSources: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Iterable[str] | PathLike]
"""Files with a phrase on each line; or for each gazetteer's name, its phrases or its file."""

_PIECE = re.compile(r"\w+|\S")
_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*)"')
_TOO_LONG = f"the phrase has over {MAX_PIECES} words and marks"


class Gazetteers:
    """Finds every match of every phrase, whether or not matches overlap."""

    def __init__(self, phrases: dict[str, list[str]]) -> None:
        """`phrases` has each gazetteer's distinct phrases, with a space between their pieces."""
        self.phrases = phrases
        self._cased = {name: set(listed) for name, listed in phrases.items()}
        self._names: dict[str, tuple[str, ...]] = {}
        """For each phrase in folded case, the gazetteers that have it. The beginning of a phrase has none."""
        for name, listed in phrases.items():
            for phrase in set(map(str.casefold, listed)):
                pieces = phrase.split(" ")
                if len(pieces) > MAX_PIECES:
                    raise InputError(f"gazetteer {name!r}: {_TOO_LONG}: {excerpt(phrase)}")
                for beginning in accumulate(pieces, "{} {}".format):
                    self._names.setdefault(beginning, ())
                self._names[phrase] += (name,)

    def features(self, words: Sequence[str]) -> list[list[str]]:
        """For each of a sentence's words in normal form, the distinct names of its features."""
        names: list[list[str]] = [[] for _ in words]
        for label, start, end in self._matches(words):
            for index, position in _positions(start, end):
                name = f"{label}={position}"
                if 0 <= index < len(words) and name not in names[index]:
                    names[index].append(name)
        return names

    def _matches(self, words: Sequence[str]) -> Iterator[tuple[str, int, int]]:
        """A label for each `words[start:end]` that is a phrase, and a second if it has the phrase's case too."""
        cased = [word if word.isalnum() else _in_pieces(word) for word in words]
        folded = list(map(str.casefold, cased))
        for start in range(len(words)):
            phrase = folded[start]
            end = start + 1
            while phrase in self._names:
                for name in self._names[phrase]:
                    yield f"gazetteer[{name}]", start, end
                    if " ".join(cased[start:end]) in self._cased[name]:
                        yield f"gazetteer[{name}].cased", start, end
                if end == len(words):
                    break
                phrase = f"{phrase} {folded[end]}"
                end += 1


def _positions(start: int, end: int) -> list[tuple[int, str]]:
    """Where each word in and beside a match stands."""
    within = ["whole"] if end - start == 1 else ["first", *["middle"] * (end - start - 2), "last"]
    return list(enumerate(["before", *within, "after"], start - 1))


def _in_pieces(text: str) -> str:
    return " ".join(_PIECE.findall(text))


def read_gazetteers(sources: GazetteerSources | None, encoding: str | None = None) -> Gazetteers:
    """The gazetteers that `Tagger.fit` was given. A file that has no other name is called by its stem."""
    named_sources = sources if isinstance(sources, Mapping) else _files_by_stem([] if sources is None else sources)
    phrases = {}
    for name, source in named_sources.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"a gazetteer's name must be a string, got {name!r:.60}")
        if isinstance(source, str | os.PathLike):
            listed = [phrase for path in find_files(source) for phrase in _read_phrases(path, encoding)]
            place = os.fspath(source)
        else:
            listed = _checked_phrases(name, source)
            place = f"gazetteers[{name!r}]"
        phrases[name] = sorted(set(listed) - {""})
        if not phrases[name]:
            raise InputError(f"{place}: the gazetteer has no phrases; add some, or leave it out")
    return Gazetteers(phrases)


def _files_by_stem(sources: PathLike | Sequence[PathLike]) -> dict[str, str]:
    given = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    paths = [path for path in given if isinstance(path, str | os.PathLike)]
    if len(paths) < len(given):
        raise InputError(f"gazetteers must be files, or a mapping of names to phrases; got {sources!r:.60}")
    files: dict[str, str] = {}
    for path in find_files(paths):
        is_compressed = suffix_of(path) != Path(path).suffix.lower()
        stem = Path(Path(path).stem if is_compressed else path).stem
        if files.setdefault(stem, path) != path:
            raise InputError(f"{path}: {files[stem]} is already the gazetteer {stem!r}; rename one of the files")
    return files


def _checked_phrases(name: str, phrases: Iterable[str]) -> list[str]:
    listed = list(phrases) if isinstance(phrases, Iterable) else [phrases]
    for phrase in listed:
        if not isinstance(phrase, str):
            raise InputError(f"gazetteers[{name!r}] must list strings, such as 'New York'; got {phrase!r:.60}")
    return list(map(_spelling, listed))


def _spelling(phrase: str) -> str:
    return _in_pieces(" ".join(map(normal_form, phrase.split())))


def _read_phrases(path: str, encoding: str | None) -> Iterator[str]:
    file = TextFile(path, encoding)
    for number, line in enumerate(file.lines(), start=1):
        # A spreadsheet may end a row with empty cells, and quotes a cell that holds a comma.
        cell = line.strip().rstrip(",;\t ")
        if quoted := _QUOTED_CELL.fullmatch(cell):
            cell = quoted[1].replace('""', '"')
        if cell.startswith("# "):
            continue
        if "\t" in cell:
            raise error_at(file.name, number, f"{excerpt(cell)} has several columns; keep only the phrase")
        phrase = _spelling(cell)
        if phrase.count(" ") >= MAX_PIECES:
            raise error_at(file.name, number, f"{_TOO_LONG}; put one phrase on each line")
        yield phrase
