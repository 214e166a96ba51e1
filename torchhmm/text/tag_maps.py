"""Mappings from a corpus's tags to a coarser set, and from their numbers to their names."""

import os
from collections.abc import Iterator, Mapping

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files
from torchhmm.text.formats.tables import Dialect

# The twelve universal tags of Petrov, Das and McDonald, for Penn tags and their web-text additions.
_UNIVERSAL = {
    "NOUN": "NN NNS NNP NNPS",
    "VERB": "VB VBD VBG VBN VBP VBZ MD",
    "ADJ": "JJ JJR JJS",
    "ADV": "RB RBR RBS WRB",
    "PRON": "PRP PRP$ WP WP$",
    "DET": "DT EX PDT WDT",
    "ADP": "IN",
    "NUM": "CD",
    "CONJ": "CC",
    "PRT": "POS RP TO",
    ".": "# $ '' `` ( ) , . : -LRB- -RRB- HYPH NFP",
    "X": "FW LS SYM UH ADD AFX GW XX",
}


def resolve_tag_map(source: Mapping[str, str] | PathLike | None, encoding: str | None = None) -> dict[str, str]:
    """The coarse tag of each fine tag.

    `source` is a mapping, the name "universal", or a file or folder with a fine and a coarse tag on each line.
    """
    if source is None:
        return {}
    if isinstance(source, Mapping):
        if not all(isinstance(tag, str) and tag for pair in source.items() for tag in pair):
            raise InputError("tag_map must map tags to tags, all of them non-empty strings")
        return dict(source)
    if source == "universal" and not os.path.isfile(source):
        return {fine: coarse for coarse, fine_tags in _UNIVERSAL.items() for fine in fine_tags.split()}
    mapping: dict[str, str] = {}
    for path in find_files([source]):
        file = TextFile(path, encoding)
        for number, fine, coarse in _read_pairs(file):
            if mapping.setdefault(fine, coarse) != coarse:
                raise error_at(file.name, number, f"{fine!r} is already mapped to {mapping[fine]!r}; keep one")
    return mapping


def resolve_labels(source: str | None, encoding: str | None = None) -> list[str]:
    """The names of the tags 0, 1, 2 and so on. `source` has commas between them, or is a file with one on each line."""
    if source is None:
        return []
    if os.path.isfile(source):
        names = "".join(TextFile(source, encoding).lines()).strip().splitlines()
    else:
        names = source.split(",")
    names = [name.strip() for name in names]
    if len(names) < 2 or any(len(name.split()) != 1 or name.isdecimal() for name in names):
        remedy = "give names in the order of their numbers, such as O,B-LOC,I-LOC, or a file with one on each line"
        raise InputError(f"--labels {excerpt(source)} is no list of names; {remedy}")
    return names


def _read_pairs(file: TextFile) -> Iterator[tuple[int, str, str]]:
    """The number of each line that maps a tag, with its fine and its coarse tag."""
    lines = list(file.lines())
    dialect = Dialect.of(lines)
    for number, line in enumerate(lines, start=1):
        cells = dialect.cells(line)
        # "#" is a Penn tag too, so a line of two cells is never a comment.
        is_comment = line.startswith("# ") and len(cells) != 2
        if not cells or is_comment:
            continue
        # Further columns are ignored, unless only spaces set them off.
        pair = cells if dialect.separator == " " else cells[:2]
        if len(pair) != 2 or not all(pair):
            raise error_at(file.name, number, f"expected a tag and its coarser tag, found {excerpt(line.strip())}")
        yield number, pair[0], pair[1]
