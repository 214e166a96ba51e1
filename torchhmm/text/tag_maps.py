"""Mappings from a corpus's tags to a coarser set."""

import os
from collections.abc import Mapping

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
    """A mapping, the name "universal", or a file with a fine and a coarse tag on each line."""
    if source is None:
        return {}
    if isinstance(source, Mapping):
        if not all(isinstance(tag, str) and tag for pair in source.items() for tag in pair):
            raise InputError("tag_map must map tags to tags, all of them non-empty strings")
        return dict(source)
    if source == "universal" and not os.path.isfile(source):
        return {fine: coarse for coarse, fines in _UNIVERSAL.items() for fine in fines.split()}
    mapping: dict[str, str] = {}
    for path in find_files([source]):
        file = TextFile(path, encoding)
        lines = list(file.lines())
        dialect = Dialect.of(lines)
        for number, line in enumerate(lines, start=1):
            cells = dialect.cells(line)
            if not cells or (line.startswith("# ") and len(cells) != 2):
                continue
            cells = cells if dialect.separator == " " else cells[:2]
            if len(cells) != 2 or not all(cells):
                raise error_at(file.name, number, f"expected a tag and its coarser tag, found {excerpt(line.strip())}")
            if mapping.setdefault(*cells) != cells[1]:
                raise error_at(file.name, number, f"{cells[0]!r} is already mapped to {mapping[cells[0]]!r}; keep one")
    return mapping
