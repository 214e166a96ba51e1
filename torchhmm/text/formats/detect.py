"""Telling a file's format from its name and its first lines."""

import re

from torchhmm.storage.text import suffix_of
from torchhmm.text.formats import columns, penn, slash
from torchhmm.text.formats.tables import BLANKS, FIELD, Dialect

_BY_SUFFIX = {".conllu": "conllu", ".jsonl": "jsonl", ".ndjson": "jsonl", ".mrg": "penn", ".ptb": "penn"}
_COLUMN_SUFFIXES = (".conll", ".tsv", ".csv", ".iob", ".bio")

_CONLLU_ROW = re.compile(r"\d+([-.]\d+)?[ \t]")
_JSON_START = re.compile(r'\{\s*("|\}|$)|\[\s*("[^"]*"\s*[,\]]|\{|\[\s*"|\]$|$)')
_CAPITALS = re.compile(r"(?!I$)[A-Z][^a-z]*$")
_TREE_START = re.compile(r"(\(\s*[^()\s]*\s*)+\([^()\sa-z]+\s+[^()\s]+\s*\)\s*[()]")


def detect_format(name: str, sample: list[str], needs_tags: bool) -> str:
    """When tags are optional, prose is the default, and a corpus format needs good evidence."""
    suffix = suffix_of(name)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    lines = [stripped for line in sample if (stripped := line.strip(BLANKS))]
    content = [line for line in lines if not line.startswith(penn.COMMENT_MARKS)]
    if not content:
        return "conll" if needs_tags else "text"
    if _is_conllu(lines, content):
        return "conllu"
    if suffix in _COLUMN_SUFFIXES:
        return "conll"
    if _JSON_START.match(content[0]):
        return "jsonl"
    if _TREE_START.match(" ".join(content)[:2000]) or (needs_tags and re.match(r"\(\s*\w*\s*\(\w", " ".join(content))):
        return "penn"
    if _is_slash([item for line in lines for item in FIELD.findall(line)], needs_tags):
        return "slash"
    return "conll" if needs_tags or _is_columns(sample) else "text"


def _is_conllu(lines: list[str], content: list[str]) -> bool:
    if not _CONLLU_ROW.match(content[0]):
        return False
    if any(line.startswith(("# sent_id", "# text =")) for line in lines):
        return True
    return any(line.count("\t") == 9 or (len(fields := line.split()) == 10 and "_" in fields) for line in content[:10])


def _is_slash(items: list[str], needs_tags: bool) -> bool:
    pairs = [pair for item in items if all(pair := slash.split_item(item)) and "://" not in item]
    if needs_tags:
        # Two columns of which one is full of slashes make exactly half.
        return len(pairs) > len(items) / 2
    # "and/or" and "24/7" are prose.
    tags = [tag for _, tag in pairs if not tag.isdigit()]
    return len(tags) >= 0.75 * len(items) and len(tags) >= (2 if all(map(_looks_like_tag, tags)) else 5)


def _looks_like_tag(cell: str) -> bool:
    return cell == cell.upper() and not cell.isdigit() and (len(cell) <= 6 or "-" in cell or cell.isalpha())


def _is_columns(sample: list[str]) -> bool:
    dialect = Dialect.of(sample)
    rows = columns.sample_rows(sample, dialect)
    regular = [cells for cells in rows if len(cells) == dialect.width]
    if len(rows) < 2 or len(regular) < 0.75 * len(rows):
        return False
    if dialect.width == 1:
        # One word to a line: "Hello." alone on its line is a sentence, not a token.
        bare = sum(" " not in word and not (word[0].isalpha() and word[-1] in ".!?") for (word,) in regular)
        return len(rows) >= 3 and bare >= 0.9 * len(rows)
    if columns.is_header(rows[0]):
        return True
    if dialect.separator == "\t":
        return sum(" " in "".join(cells) for cells in regular) <= 0.1 * len(rows)
    tagged = sum(not cells[0].isupper() and any(map(_CAPITALS.match, cells[1:3])) for cells in regular)
    closed = sum(all(map(_looks_like_tag, cells[2:])) and _looks_like_tag(cells[-1]) for cells in regular)
    return dialect.width <= 6 and closed >= 0.9 * len(regular) and tagged >= 0.5 * len(regular)
