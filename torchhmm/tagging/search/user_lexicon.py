"""A user's list of words, with the tags that each may take."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence

from torchhmm.storage.errors import InputError, check_choice, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files
from torchhmm.text.formats.tables import FIELD, Dialect
from torchhmm.text.words import normal_form

TagChoice = str | Collection[str]
"""One tag, or several."""
LexiconSource = Mapping[str, TagChoice] | PathLike

_TAG_HEADINGS = ("tag", "tags", "pos", "upos", "xpos", "label", "labels")
# TreeTagger's lexicons follow each tag with a lemma.
_TAG_AND_LEMMA = 2


class UserLexicon(dict[str, frozenset[str]]):
    """The tags of each word, by its normal form."""

    def add(self, word: str, tags: frozenset[str]) -> None:
        form = normal_form(word)
        self[form] = self.get(form, frozenset()) | tags


def resolve_lexicon(source: LexiconSource | None, tags: Sequence[str], encoding: str | None = None) -> UserLexicon:
    """The lexicon in a mapping, a file or a folder, checked against a model's `tags`."""
    if isinstance(source, UserLexicon):
        return source
    lexicon = UserLexicon()
    if isinstance(source, Mapping):
        tag_set = dict.fromkeys(tags)
        for word, choice in source.items():
            if not isinstance(word, str):
                raise TypeError(f"a lexicon's words must be strings, got {word!r:.60}")
            lexicon.add(word, checked_choice(choice, tag_set, f"lexicon[{excerpt(word)}]"))
    elif isinstance(source, str | os.PathLike):
        for path in find_files([source]):
            for word, word_tags in _read_entries(TextFile(path, encoding), dict.fromkeys(tags)):
                lexicon.add(word, word_tags)
    elif source is not None:
        raise TypeError(f"lexicon must be a mapping from words to tags, or a file's path; got {source!r:.60}")
    return lexicon


def checked_choice(choice: TagChoice, tags: Collection[str], place: str) -> frozenset[str]:
    """The chosen tags, all of which are among the model's `tags`. Messages begin with `place`."""
    chosen = [choice] if isinstance(choice, str) or not isinstance(choice, Collection) else list(choice)
    if not chosen:
        raise InputError(f"{place}: no tag is given; give at least one")
    try:
        for tag in chosen:
            check_choice("tag", tag, tags)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return frozenset(chosen)


def _read_entries(file: TextFile, tags: Collection[str]) -> Iterator[tuple[str, frozenset[str]]]:
    rows = _read_rows(file, tags)
    cells = [FIELD.findall(cell) for _, (_, *tag_cells) in rows for cell in tag_cells]
    has_lemmas = all(len(cell) == _TAG_AND_LEMMA for cell in cells) and not all(cell[1] in tags for cell in cells)
    for number, (word, *tag_cells) in rows:
        cell_items = map(FIELD.findall, tag_cells)
        word_tags = [item for items in cell_items for item in (items[:1] if has_lemmas else items)]
        if not word or not word_tags:
            raise error_at(file.name, number, f"expected a word and then its tags, found {excerpt(word)} alone")
        yield word, checked_choice(word_tags, tags, f"{file.name}:{number}")


def _read_rows(file: TextFile, tags: Collection[str]) -> list[tuple[int, list[str]]]:
    """The cells of each line that is not blank, a comment or the heading, after the line's number."""
    lines = list(file.lines())
    dialect = Dialect.of(lines)
    rows = []
    for number, line in enumerate(lines, start=1):
        cells = dialect.cells(line)
        # "#" may be a word too, but then a tag follows it.
        is_comment = line.startswith("#") and cells[0].split()[0] == "#" and cells[-1] not in tags
        if cells and not is_comment:
            rows.append((number, cells))
    if rows:
        _, (*_, last_heading) = rows[0]
        if last_heading.lower() in _TAG_HEADINGS and last_heading not in tags:
            return rows[1:]
    return rows
