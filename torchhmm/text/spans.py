"""Chunks, and the BIO and BIOES tags that spell them."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from torchhmm.storage.errors import InputError, excerpt

SCHEMES = ("BIO", "BIOES")
OUTSIDE = "O"

_CHUNK_TAG = re.compile(r"[BIES](-.+)?", re.DOTALL)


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


def scheme_of(tags: Collection[str]) -> str | None:
    """The scheme that a tag set is written in, or None if it does not spell chunks."""
    prefixes = {tag[0] for tag in tags}
    # An alphabet such as {B, E, S} has no need to be about chunks, but types, or B with I, leave no doubt.
    is_plain = all(len(tag) == 1 for tag in tags) and not prefixes >= {"B", "I"}
    if is_plain or not all(map(is_chunk_tag, tags)):
        return None
    return "BIOES" if prefixes & {"E", "S"} else "BIO"


def read_chunks(tags: Sequence[str]) -> list[Chunk]:
    """As conlleval reads them: an I or E that cannot go on with the chunk before it opens a new one."""
    chunks: list[Chunk] = []
    is_open = False
    for index, tag in enumerate(tags):
        if tag == OUTSIDE or not is_chunk_tag(tag):
            is_open = False
            continue
        if is_open and tag[0] in "IE" and tag[2:] == chunks[-1].type:
            chunks[-1] = Chunk(tag[2:], chunks[-1].start, index + 1)
        else:
            chunks.append(Chunk(tag[2:], index, index + 1))
        is_open = tag[0] in "BI"
    return chunks


def respell(tags: Sequence[str], scheme: str) -> list[str]:
    """The same chunks as a legal sequence of the scheme."""
    spelt = [OUTSIDE] * len(tags)
    for name, start, end in read_chunks(tags):
        suffix = name and f"-{name}"
        spelt[start:end] = [f"B{suffix}", *[f"I{suffix}"] * (end - start - 1)]
        if scheme == "BIOES":
            spelt[end - 1] = ("E" if end - start > 1 else "S") + suffix
    return spelt


def lone_tag(tags: Iterable[str], scheme: str) -> str:
    """The first tag that is legal however often it repeats. A word that may take it leaves no sentence stuck."""
    lone = [tag for tag in tags if tag[0] in ("OB" if scheme == "BIO" else "OS")]
    if not lone:
        raise InputError("with neither O nor an S- tag, no sentence of one word has legal tags; use the BIO scheme")
    return OUTSIDE if OUTSIDE in lone else lone[0]
