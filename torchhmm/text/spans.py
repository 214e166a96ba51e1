"""Chunks, and the BIO and BIOES tags that spell them.

A tag such as B-NP is a prefix and the chunk's type. The prefixes stand for begin, inside, outside, end and single.
"""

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
    is_mere_alphabet = all(len(tag) == 1 for tag in tags) and not prefixes >= {"B", "I"}
    if is_mere_alphabet or not all(map(is_chunk_tag, tags)):
        return None
    return "BIOES" if prefixes & {"E", "S"} else "BIO"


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
        if is_open and prefix in "IE" and chunk_type == chunks[-1].type:
            chunks[-1] = Chunk(type=chunk_type, start=chunks[-1].start, end=index + 1)
        else:
            chunks.append(Chunk(type=chunk_type, start=index, end=index + 1))
        is_open = prefix in "BI"
    return chunks


def respell(tags: Sequence[str], scheme: str) -> list[str]:
    """The same chunks as a legal sequence of the scheme."""
    spelt = [OUTSIDE] * len(tags)
    for chunk in read_chunks(tags):
        suffix = f"-{chunk.type}" if chunk.type else ""
        size = chunk.end - chunk.start
        spelt[chunk.start : chunk.end] = [f"B{suffix}"] + [f"I{suffix}"] * (size - 1)
        if scheme == "BIOES":
            spelt[chunk.end - 1] = f"E{suffix}" if size > 1 else f"S{suffix}"
    return spelt


def lone_tag(tags: Iterable[str], scheme: str) -> str:
    """A tag that is legal however often it repeats: O, or else the first that makes a chunk of one word.

    If every word may take this tag, every sentence has some legal sequence of tags.
    """
    prefixes = "OB" if scheme == "BIO" else "OS"
    candidates = [tag for tag in tags if tag[0] in prefixes]
    if not candidates:
        raise InputError("with neither O nor an S- tag, no sentence of one word has legal tags; use the BIO scheme")
    return OUTSIDE if OUTSIDE in candidates else candidates[0]
