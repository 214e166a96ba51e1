"""The paper's six parts of speech, and other tag sets in terms of them."""

import re
from collections.abc import Collection, Mapping

from torchhmm.storage.errors import InputError, check_choice, excerpt

# Universal Dependencies, Wiktionary's headings, and the Penn-like tags of the Urdu treebanks.
_KNOWN = {
    "noun": "propn name n nn nnc nnz nns nnp nnpc nnps pn",
    "verb": "aux v vm vaux vb vbd vbg vbn vbp vbz vbf vbi md",
    "adjective": "adj num numeral jj jjc jjz jjr jjs qc qo qf cd od",
    "adverb": "adv rb rbc rbr rbs intf",
    "pronoun": "pron det determiner prp prpc pp dem wq",
    "harf": "adp cconj sconj conj conjunction part particle postp postposition prep preposition intj interjection "
    "psp nst cc sc rp neg in punct sym x",
}
SIX_TAGS = list(_KNOWN)
_BUILT_IN = {tag: six for six, tags in _KNOWN.items() for tag in [six, *tags.split()]}
_SEPARATORS = re.compile(r"[,;|/\s]+")


def six_tags(tags: Collection[str], tag_map: Mapping[str, str], owner: str) -> dict[str, str]:
    """Each tag's class, by `tag_map` or else by its name. Stray tags are harf, the class of all that is left."""
    known = {}
    for tag in tags:
        if tag in tag_map:
            check_choice("part of speech", tag_map[tag].lower(), _BUILT_IN)
        if six := _BUILT_IN.get(tag_map.get(tag, tag).lower()):
            known[tag] = six
    if 2 * len(known) < len(tags):
        stray = min(set(tags) - set(known))
        raise InputError(f"{owner} has tags such as {excerpt(stray)}; give a tag map to {', '.join(SIX_TAGS)}")
    return {tag: known.get(tag, "harf") for tag in tags}


def split_tags(cell: str) -> list[str]:
    return [tag for tag in _SEPARATORS.split(cell) if tag not in ("", "_", "-")]


def tag_bit(six: str) -> int:
    return 1 << SIX_TAGS.index(six)
