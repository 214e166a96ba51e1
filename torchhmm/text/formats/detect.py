"""Telling a file's format from its name and its first lines."""

import re

from torchhmm.storage.text import suffix_of
from torchhmm.text.formats import columns, conllu, penn, slash
from torchhmm.text.formats.tables import BLANKS, FIELD, Dialect, is_vertical

_BY_SUFFIX = {
    ".conllu": "conllu",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".mrg": "penn",
    ".ptb": "penn",
    ".psd": "penn",
    ".tbf": "penn",
}
_COLUMN_SUFFIXES = (".conll", ".tsv", ".csv", ".iob", ".iob2", ".bio", ".vrt", ".vert")

_CONLLU_ROW = re.compile(r"\d+([-.]\d+)?[ \t]")
_CONLLU_ROWS_CHECKED = 10
_JSON_START = re.compile(r'\{\s*("|\}|$)|\[\s*("[^"]*"\s*[,\]]|\{|\[\s*"|\]$|$)')
_JSON_ARRAY_START = re.compile(r"\[\s*\{")
# A word without small letters, other than the pronoun I.
_CAPITALS = re.compile(r"(?!I$)[A-Z][^a-z]*$")
# Open brackets down to a leaf with a tag in capitals, which prose in brackets does not have.
_TREE_START = re.compile(r"(\(\s*[^()\s]*\s*)+\([^()\sa-z]+\s+[^()\s]+\s*\)\s*[()]")
_TREE_START_CHARACTERS = 2000
_NESTED_BRACKETS = re.compile(r"\(\s*\w*\s*\(\w")
_MAX_TAG_CHARACTERS = 6
_MAX_SPACED_COLUMNS = 6


def detect_format(name: str, sample: list[str], needs_tags: bool) -> str:
    """The format of the file that has this name, and whose first lines are `sample`.

    When tags are optional, prose is the default, and a corpus format needs good evidence.
    """
    suffix = suffix_of(name)
    lines = [line.strip(BLANKS) for line in sample if line.strip(BLANKS)]
    if suffix in _BY_SUFFIX:
        is_array = _BY_SUFFIX[suffix] == "jsonl" and _JSON_ARRAY_START.match(" ".join(lines[:2]))
        return "json" if is_array else _BY_SUFFIX[suffix]
    uncommented = [line for line in lines if not line.startswith(penn.COMMENT_MARKS)]
    if not uncommented:
        return "conll" if needs_tags else "text"
    if _is_conllu(lines, uncommented):
        return "conllu"
    if suffix in _COLUMN_SUFFIXES or (is_vertical(sample) and (needs_tags or _is_columns(sample))):
        return "conll"
    if _JSON_ARRAY_START.match(" ".join(uncommented[:2])):
        return "json"
    if _JSON_START.match(uncommented[0]):
        return "jsonl"
    if _is_penn(" ".join(uncommented), needs_tags):
        return "penn"
    if _is_slash(FIELD.findall(" ".join(lines)), needs_tags) or (needs_tags and _is_underscored(lines)):
        return "slash"
    return "conll" if needs_tags or _is_columns(sample) else "text"


def _is_conllu(lines: list[str], uncommented: list[str]) -> bool:
    if not _CONLLU_ROW.match(uncommented[0]):
        return False
    widths = {line.count("\t") + 1 for line in uncommented}
    if len(widths) == 1 and 1 < min(widths) <= _MAX_SPACED_COLUMNS:
        return False
    if any(line.startswith(("# sent_id", "# text =")) for line in lines):
        return True
    return any(map(_has_conllu_fields, uncommented[:_CONLLU_ROWS_CHECKED]))


def _has_conllu_fields(line: str) -> bool:
    if line.count("\t") == conllu.WIDTH - 1:
        return True
    # Where the tabs have become spaces, an empty field tells a row from a sentence of ten words.
    fields = line.split()
    return len(fields) == conllu.WIDTH and "_" in fields


def _is_penn(text: str, needs_tags: bool) -> bool:
    if _TREE_START.match(text[:_TREE_START_CHARACTERS]):
        return True
    return needs_tags and _NESTED_BRACKETS.match(text) is not None


def _is_slash(items: list[str], needs_tags: bool) -> bool:
    pairs = [slash.split_item(item) for item in items if "://" not in item]
    tags = [tag for word, tag in pairs if word and tag]
    if needs_tags:
        # Two columns of which one is full of slashes make exactly half.
        return len(tags) > len(items) / 2
    # "and/or" and "24/7" are prose.
    tags = [tag for tag in tags if not tag.isdigit()]
    fewest_tags = 2 if all(map(_looks_like_tag, tags)) else 5
    return len(tags) >= max(0.75 * len(items), fewest_tags)


def _is_underscored(lines: list[str]) -> bool:
    """In columns of words and tags, both might hold underscores, but a tab would divide them."""
    return slash.uses_underscores(lines) and not any("\t" in line for line in lines)


def _looks_like_tag(cell: str) -> bool:
    if cell != cell.upper() or cell.isdigit():
        return False
    return len(cell) <= _MAX_TAG_CHARACTERS or "-" in cell or cell.isalpha()


def _is_columns(sample: list[str]) -> bool:
    dialect = Dialect.of(sample)
    rows = columns.sample_rows(sample, dialect)
    regular_rows = [cells for cells in rows if len(cells) == dialect.width]
    if len(rows) < 2 or len(regular_rows) < 0.75 * len(rows):
        return False
    if dialect.width == 1:
        tokens = [cell for (cell,) in regular_rows if _looks_like_token(cell)]
        return len(rows) >= 3 and len(tokens) >= 0.9 * len(rows)
    if columns.is_header(rows[0]):
        return True
    if dialect.separator == "\t":
        # Cells with spaces in them are more likely to be sentences.
        rows_with_spaces = [cells for cells in regular_rows if " " in "".join(cells)]
        return len(rows_with_spaces) <= 0.1 * len(rows)
    return dialect.width <= _MAX_SPACED_COLUMNS and _are_words_with_tags(regular_rows)


def _looks_like_token(line: str) -> bool:
    """Whether a line is one word. "Hello." alone on its line is a sentence, not a token."""
    is_sentence = line[0].isalpha() and line[-1] in ".!?"
    return " " not in line and not is_sentence


def _are_words_with_tags(rows: list[list[str]]) -> bool:
    """Tells columns that spaces or commas divide from short lines of prose."""
    ending_in_tags = [cells for cells in rows if all(map(_looks_like_tag, [*cells[2:], cells[-1]]))]
    word_then_capitals = [cells for cells in rows if not cells[0].isupper() and any(map(_CAPITALS.match, cells[1:3]))]
    return len(ending_in_tags) >= 0.9 * len(rows) and len(word_then_capitals) >= 0.5 * len(rows)
