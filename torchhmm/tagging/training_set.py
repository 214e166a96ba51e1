"""Tagged sentences as numbers: what every kind of tagger is trained from."""

import hashlib
import json
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.tagging.options import MAX_TAGS
from torchhmm.tagging.tokens import TaggedSentence, split_tagged
from torchhmm.text import spans
from torchhmm.text.columns import Column
from torchhmm.text.spool import Spool
from torchhmm.text.words import is_contact, normal_form


class StrayTagWarning(UserWarning):
    """A few tags keep the rest from being read as chunks."""


class RowTable(NamedTuple):
    """The distinct rows of a tagged text, such as ("flies", "VERB"). The text itself lies in `spool` as row numbers.

    Every column's values are commonest first, so that ties go to the commoner tag.
    """

    words: Column
    """In normal form, as are the inputs."""
    inputs: list[Column]
    tags: Column
    spool: Spool
    public_words: int
    """How many of the first words a model may keep. Contact details that are to be dropped come after them."""
    scheme: str | None
    """Set if the tags spell chunks; they are then legal sequences."""

    @classmethod
    def of(
        cls,
        sentences: Iterable[TaggedSentence],
        tag_map: Mapping[str, str],
        drop_contacts: bool,
        scheme: str,
        ranks: Ranks | None = None,
        earlier_tags: Collection[str] = (),
    ) -> "RowTable":
        """Reads the sentences once. `scheme` is one of `spans.SCHEMES`, "auto" or "none".

        `earlier_tags` are those of a model that is to be updated. The tag set is checked together with them.
        """
        spool = _spool_rows(sentences, ranks or Ranks())
        tag_set = {tag_map.get(row[-1], row[-1]) for row in spool.items}
        chunk_scheme = _chunk_scheme(scheme, tag_set)
        if chunk_scheme is not None:
            spans.check_chunk_tags(tag_set)
            spool = Spool(_mapped_and_respelt(spool, tag_map, chunk_scheme), spool.ranks)
            # The new spool's tags have been through the map, and must not go through it twice.
            tag_map = {}

        words, *inputs, tags = (Column.of(map(str, strings)) for strings in zip(*spool.items, strict=True))
        tags = tags.ranked(spool.counts, lambda tag: tag_map.get(tag, tag))
        all_tags = {*earlier_tags, *tags.values}
        check_tag_count(len(all_tags), "tags")
        if chunk_scheme is not None:
            # This raises if no tag may stand alone, since some sentences would then have no legal tags.
            spans.lone_tag(all_tags, chunk_scheme)

        is_private = is_contact if drop_contacts else lambda _: False
        words = words.ranked(spool.counts, normal_form, last=is_private)
        private_words = sum(map(is_private, words.values))
        return cls(
            words=words,
            inputs=[column.ranked(spool.counts, normal_form) for column in inputs],
            tags=tags,
            spool=spool,
            public_words=len(words.values) - private_words,
            scheme=chunk_scheme,
        )

    def in_memory(self) -> "TrainingSet":
        rows, lengths = map(torch.cat, zip(*self.spool, strict=True))

        def for_every_word(column: Column) -> Column:
            return Column(values=column.values, ids=column.ids[rows])

        return TrainingSet(
            words=for_every_word(self.words),
            inputs=list(map(for_every_word, self.inputs)),
            tags=for_every_word(self.tags),
            lengths=lengths,
            public_words=self.public_words,
            scheme=self.scheme,
        )


class TrainingSet(NamedTuple):
    """A `RowTable` with a row for every word of the text, for the kinds that are trained in epochs."""

    words: Column
    inputs: list[Column]
    tags: Column
    lengths: Tensor
    """[sentences], none of them 0."""
    public_words: int
    scheme: str | None

    def digest(self) -> str:
        """A hash that is equal for equal data."""
        columns = [self.words, *self.inputs, self.tags]
        strings = [column.values for column in columns]
        hashed = hashlib.sha256(json.dumps([self.public_words, self.scheme, *strings]).encode())
        hashed.update(self.lengths.numpy().tobytes())
        for column in columns:
            hashed.update(column.ids.numpy().tobytes())
        return hashed.hexdigest()


def check_tag_count(count: int, what: str) -> None:
    if count > MAX_TAGS:
        raise InputError(
            f"found {count:,} different {what}, over the limit of {MAX_TAGS:,}; "
            "check that they come from the right column, or map the tags to a coarser set"
        )


def _spool_rows(sentences: Iterable[TaggedSentence], ranks: Ranks) -> Spool:
    """A spool whose items are tuples of (word, inputs..., tag)."""
    checked = (zip(*columns, strict=True) for columns in split_tagged(sentences, None, "sentences"))
    spool = Spool(checked, ranks)
    if not spool.items:
        raise InputError("there are no tagged words to train on")
    if len(set(map(len, spool.items))) > 1:
        raise InputError("the ranks' sentences have different numbers of inputs")
    return spool


def _chunk_scheme(requested: str, tag_set: Collection[str]) -> str | None:
    if requested == "auto":
        for tag in spans.stray_tags(tag_set)[:1]:
            warnings.warn(spans.stray_tag_message(tag), StrayTagWarning, stacklevel=4)
        return spans.scheme_of(tag_set)
    return None if requested == "none" else requested


def _mapped_and_respelt(spool: Spool, tag_map: Mapping[str, str], scheme: str) -> Iterator[Iterable[tuple[str, ...]]]:
    """The spool's sentences, with their tags mapped and then spelt as legal sequences of the scheme."""
    for row_numbers, lengths in spool:
        rows = map(spool.items.__getitem__, row_numbers.tolist())
        for length in lengths.tolist():
            *words_and_inputs, tags = zip(*islice(rows, length), strict=True)
            mapped_tags = list(map(tag_map.get, tags, tags))
            yield zip(*words_and_inputs, spans.respell(mapped_tags, scheme), strict=True)
