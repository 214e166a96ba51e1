"""Chunks, and the tags that spell them.

A tag such as B-NP is a prefix and the chunk's type. The prefixes stand for begin, inside, outside, end and single.
BILOU says last and unit for those two, and BMES says middle for inside.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from torchhmm.storage.errors import InputError, excerpt

OUTSIDE = "O"


class _Prefixes(NamedTuple):
    """How a scheme spells each word of a chunk."""

    first: str
    inside: str
    last: str
    alone: str


_PREFIXES = {
    "BIO": _Prefixes(*"BIIB"),
    "BIOES": _Prefixes(*"BIES"),
    "BILOU": _Prefixes(*"BILU"),
    "BMES": _Prefixes(*"BMES"),
}
SCHEMES = tuple(_PREFIXES)

_CHUNK_TAG = re.compile(r"[BIESLUM](-.+)?", re.DOTALL)
_CONTINUING = "IMEL"
_LEAVING_OPEN = "BIM"
# At most this share of a set of chunk tags, or one of them, can be slips of the keyboard.
_MAX_STRAY_SHARE = 0.2


class Chunk(NamedTuple):
    """The words `start` up to but not including `end`. The type is empty for bare B and I tags."""

    type: str
    start: int
    end: int


def is_chunk_tag(tag: str) -> bool:
    return tag == OUTSIDE or _CHUNK_TAG.fullmatch(tag) is not None


def check_chunk_tags(tags: Iterable[str]) -> None:
    for tag in sorted(tags):
        if not is_chunk_tag(tag):
            raise InputError(f"{excerpt(tag)} is not a chunk tag, such as O, B-NP or I-NP; check the tags' column")


def fits(tag: str, scheme: str) -> bool:
    return is_chunk_tag(tag) and (tag == OUTSIDE or tag[0] in _PREFIXES[scheme])


def scheme_of(tags: Collection[str]) -> str | None:
    """The scheme that a tag set is written in, or None if it does not spell chunks."""
    prefixes = {tag[0] for tag in tags}
    # An alphabet such as {B, E, S} has no need to be about chunks, but types, or B with I or M, leave no doubt.
    has_both_ends = prefixes >= {"B", "I"} or prefixes >= {"B", "M", "E"}
    if all(len(tag) == 1 for tag in tags) and not has_both_ends:
        return None
    return next((scheme for scheme in SCHEMES if all(fits(tag, scheme) for tag in tags)), None)


def stray_tags(tags: Collection[str]) -> list[str]:
    """The few tags that keep a set from spelling chunks. Empty if it does, or if it is plainly of another kind."""
    if scheme_of(tags) is not None or not any(tag.startswith("B-") for tag in tags):
        return []
    strays = min((sorted(tag for tag in tags if not fits(tag, scheme)) for scheme in SCHEMES), key=len)
    return strays if len(strays) <= max(_MAX_STRAY_SHARE * len(tags), 1) else []


def stray_tag_message(tag: str) -> str:
    return f"{excerpt(tag)} is not a chunk tag like the rest, so all are learnt as plain tags; mend it"


def read_chunks(tags: Sequence[str]) -> list[Chunk]:
    """A sentence's chunks, as conlleval reads them: an I or E that cannot go on with a chunk opens a new one."""
    chunks: list[Chunk] = []
    is_open = False
    for index, tag in enumerate(tags):
        if tag == OUTSIDE or not is_chunk_tag(tag):
            is_open = False
            continue
        prefix = tag[0]
        chunk_type = tag[2:]
        if is_open and prefix in _CONTINUING and chunk_type == chunks[-1].type:
            chunks[-1] = Chunk(type=chunk_type, start=chunks[-1].start, end=index + 1)
        else:
            chunks.append(Chunk(type=chunk_type, start=index, end=index + 1))
        is_open = prefix in _LEAVING_OPEN
    return chunks


def respell(tags: Sequence[str], scheme: str) -> list[str]:
    """The same chunks as a legal sequence of the scheme."""
    prefixes = _PREFIXES[scheme]
    spelt = [OUTSIDE] * len(tags)
    for chunk in read_chunks(tags):
        suffix = f"-{chunk.type}" if chunk.type else ""
        size = chunk.end - chunk.start
        letters = prefixes.first + prefixes.inside * (size - 2) + prefixes.last if size > 1 else prefixes.alone
        spelt[chunk.start : chunk.end] = [letter + suffix for letter in letters]
    return spelt


def without_malformed(tags: Sequence[str], scheme: str) -> list[str]:
    """The tags, with O for each word of a chunk that is not spelt as the scheme would spell it."""
    kept = respell(tags, scheme)
    for chunk in read_chunks(tags):
        if kept[chunk.start : chunk.end] != list(tags[chunk.start : chunk.end]):
            kept[chunk.start : chunk.end] = [OUTSIDE] * (chunk.end - chunk.start)
    return kept


def lone_tag(tags: Iterable[str], scheme: str) -> str:
    """A tag that is legal however often it repeats: O, or else the first that makes a chunk of one word.

    If every word may take this tag, every sentence has some legal sequence of tags.
    """
    alone = _PREFIXES[scheme].alone
    candidates = [tag for tag in tags if tag[0] in (OUTSIDE, alone)]
    if not candidates:
        raise InputError(
            f"with neither O nor any {alone}- tag, no sentence of one word has legal tags; use the BIO scheme"
        )
    return OUTSIDE if OUTSIDE in candidates else candidates[0]
