"""Which leaves of a bracketed tree are words. Treebanks also put empty elements, notes and lemmas there."""

import re
from typing import NamedTuple

from torchhmm.storage.text import suffix_of

NOTE_LABELS = ("ID", "CODE")
"""A tree is one of CorpusSearch if its root has no label, and ends in a leaf with one of these."""
HEADER_LABELS = ("METADATA", "VERSION")
"""In CorpusSearch, what is below these children of the root describes the text."""
TRACE = "-NONE-"

_NOTE_TAG = re.compile(r"(ID|CODE|CODING)(-|$)")
# Such as *con*, *T*-1, * and 0, with or without an index.
_EMPTY_ELEMENT = re.compile(r"(\*[A-Za-z]+\*|\*|0)([-=]\d+)*")
_INDEX = re.compile(r"(?<=.)([-=]\d+)+$")
_ANCORA_EMPTY_ELEMENT = re.compile(r"\*0?\*?")
_INNERMOST_BRACKET = re.compile(r"\(([^()]*)\)")
_LEAST_DASHED_WORDS = 2


class Conventions(NamedTuple):
    """How a file writes its leaves. The defaults are the Penn Treebank's."""

    corpus_search: bool = False
    """There are ID and CODE leaves, and an empty element is known by its text and not by its tag."""
    dashed_lemmas: bool = False
    """CorpusSearch leaves are (TAG word-lemma), as in IcePaHC."""
    spaced_lemmas: bool = False
    """Leaves are (TAG word lemma), as in AnCora and CESS."""

    @classmethod
    def of(cls, name: str, sample: list[str]) -> "Conventions":
        """Those of the file that has this name, and whose first lines are `sample`."""
        suffix = suffix_of(name)
        brackets = map(str.split, _INNERMOST_BRACKET.findall(" ".join(sample)))
        leaves = [atoms for atoms in brackets if len(atoms) > 1]
        return cls(
            corpus_search=suffix == ".psd",
            dashed_lemmas=_has_dashed_lemmas(leaves),
            spaced_lemmas=suffix == ".tbf" or _has_spaced_lemmas(leaves),
        )

    def tagged_word(self, tag: str, text: str) -> tuple[str, str] | None:
        """The tag and the word of a leaf, whose first item after the tag is `text`; None if it holds no word."""
        if tag == TRACE:
            return None
        if self.corpus_search:
            if not _is_corpus_search_word(tag, text):
                return None
            return _INDEX.sub("", tag), _without_lemma(text) if self.dashed_lemmas else text
        # An asterisk that is really in the text has a tag of punctuation, and those begin with F.
        if self.spaced_lemmas and _ANCORA_EMPTY_ELEMENT.fullmatch(text) and not tag.startswith(("F", "f")):
            return None
        return tag, text


PENN = Conventions()


def _is_corpus_search_word(tag: str, text: str) -> bool:
    if _NOTE_TAG.match(tag):
        return False
    is_number = tag.startswith("NUM") and not tag.startswith("NUMP") and text.startswith("0")
    return is_number or not _EMPTY_ELEMENT.fullmatch(text)


def _has_dashed_lemmas(leaves: list[list[str]]) -> bool:
    """Whether most words have a hyphen inside, which is so in no language."""
    texts = [text for tag, text, *_ in leaves if _is_corpus_search_word(tag, text)]
    dashed_count = sum("-" in text[1:-1] for text in texts)
    return dashed_count >= _LEAST_DASHED_WORDS and dashed_count > len(texts) / 2


def _has_spaced_lemmas(leaves: list[list[str]]) -> bool:
    """A grammar's trees may have two words under every node too, but do not say their punctuation twice."""
    items = [atoms[1:] for atoms in leaves if not _ANCORA_EMPTY_ELEMENT.fullmatch(atoms[1])]
    return all(len(pair) == 2 for pair in items) and ([".", "."] in items or [",", ","] in items)


def _without_lemma(text: str) -> str:
    """A word's own hyphens are mostly in its lemma too, so the middle one divides the two."""
    hyphens = [place for place in range(1, len(text) - 1) if text[place] == "-"]
    return text[: hyphens[len(hyphens) // 2]] if hyphens else text
