"""The six parts of speech of Ali and Hussain's diacritizer, and other tag sets in terms of them."""

import re
from collections.abc import Collection, Mapping

from torchhmm.storage.errors import InputError, check_choice, excerpt

# Universal Dependencies, Wiktionary's headings, and the Penn-like tags of the Urdu treebanks.
_TAGS_BY_CLASS = {
    "noun": "propn name n nn nnc nnz nns nnp nnpc nnps pn",
    "verb": "aux v vm vaux vb vbd vbg vbn vbp vbz vbf vbi md",
    "adjective": "adj num numeral jj jjc jjz jjr jjs qc qo qf cd od",
    "adverb": "adv rb rbc rbr rbs intf",
    "pronoun": "pron det determiner prp prpc pp dem wq",
    "harf": "adp cconj sconj conj conjunction part particle postp postposition prep preposition intj interjection "
    "psp nst cc sc rp neg in punct sym x",
}
SIX_TAGS = list(_TAGS_BY_CLASS)
_CLASS_OF_TAG = {tag: name for name, tags in _TAGS_BY_CLASS.items() for tag in [name, *tags.split()]}
_SEPARATORS = re.compile(r"[,;|/\s]+")


def six_tags(tags: Collection[str], tag_map: Mapping[str, str], owner: str) -> dict[str, str]:
    """Each tag's class, by `tag_map` or else by its name. Stray tags are harf, the class of all that is left.

    If most tags are stray, the error says that `owner` has them.
    """
    classes = {}
    for tag in tags:
        name = tag_map.get(tag, tag).lower()
        if tag in tag_map:
            check_choice("part of speech", name, _CLASS_OF_TAG)
        if name in _CLASS_OF_TAG:
            classes[tag] = _CLASS_OF_TAG[name]
    if 2 * len(classes) < len(tags):
        stray = min(set(tags) - set(classes))
        raise InputError(f"{owner} has tags such as {excerpt(stray)}; give a tag map to {', '.join(SIX_TAGS)}")
    return {tag: classes.get(tag, "harf") for tag in tags}


def split_tags(cell: str) -> list[str]:
    """The tags in one cell of a lexicon."""
    return [tag for tag in _SEPARATORS.split(cell) if tag not in ("", "_", "-")]


def tag_bit(tag_class: str) -> int:
    """One of `SIX_TAGS` as a bit set."""
    return 1 << SIX_TAGS.index(tag_class)
