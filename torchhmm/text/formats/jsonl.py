"""JSON Lines: an object to a line, with "tokens" (or "words", or raw "text") and "tags"."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from torchhmm.storage.errors import excerpt
from torchhmm.storage.json_lines import JsonLine, JsonValue, read_json_lines
from torchhmm.text.formats.record import ALLOW_UNTAGGED, UNTAGGED, Labels, Record, Source, describe_origin
from torchhmm.text.spans import OUTSIDE, Chunk
from torchhmm.text.tokenizing.sentences import tokenize

# Where the tags are if the user has not said; and where the spans of raw text are.
TAG_KEYS = ("tags", "labels", "ner_tags", "pos_tags", "upos")
_SPAN_KEYS = ("label", "labels", "entities", "spans")


@dataclass(slots=True, kw_only=True)
class JsonRecord(Record):
    format: ClassVar[str] = "jsonl"

    original: JsonLine

    def rewrite(self, labels: Labels) -> str:
        return _tagged_line(self.original, self, labels)


def _tagged_line(original: JsonLine, record: Record, labels: Labels) -> str:
    """The original line with the tags in it, and with the tokens if it does not hold them as they were tagged."""
    fields: dict[str, object] = {} if isinstance(original.content, dict) else {"tokens": record.words}
    if record.spans is not None:
        fields |= {"tokens": record.words, "offsets": record.spans}
    fields["tags"] = list(labels.tags)
    if labels.confidences is not None:
        fields["confidences"] = [round(confidence, 4) for confidence in labels.confidences]
    if labels.taggings is not None:
        fields["taggings"] = labels.taggings
    if labels.probabilities is not None:
        fields["tag_probabilities"] = labels.probabilities
    # What an earlier run added would not belong to the new tags.
    return original.changed(fields, dropped=["confidences", "taggings", "tag_probabilities"])


def read(source: Source) -> Iterator[Record]:
    for number, original in read_json_lines(source.block.lines(), source.name, source.block.line):
        try:
            record = parse(original, source)
        except ValueError as error:
            raise source.error(number, str(error)) from None
        record.line = number
        yield record


def parse(original: JsonLine, source: Source) -> JsonRecord:
    """Raises ValueError with a message to which the caller adds the place."""
    fields = original.content
    if isinstance(fields, list) and all(isinstance(word, str) for word in fields):
        fields = {"tokens": fields}
    if not isinstance(fields, dict):
        raise ValueError('expected an object such as {"tokens": [...]}; put one on each line')
    words = fields["tokens"] if "tokens" in fields else fields.get("words")
    if words is None and isinstance(fields.get("text"), str) and source.needs_tags:
        span_key = source.column or next((key for key in _SPAN_KEYS if key in fields), None)
        if span_key is not None and not source.input_columns:
            record = _with_span_tags(fields["text"], _spans_of(fields, span_key), original)
            record.origin = describe_origin('"text"', [], f'the spans of "{span_key}"')
            return record
    if words is None and isinstance(fields.get("text"), str) and not source.needs_tags:
        if source.input_columns:
            raise ValueError("raw text has no POS tags for this model to read; give --pos-model")
        return _tokenized(fields["text"], original)
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError('"tokens" must be a list of strings; add or mend it')
    inputs = [_strings(fields, key or "pos", len(words), "inputs", "--input-column") for key in source.input_columns]
    if not source.needs_tags:
        return JsonRecord(words=words, inputs=inputs, original=original)
    usual_key = source.usual_column if source.usual_column in fields else None
    key = source.column or usual_key or next((name for name in TAG_KEYS if name in fields), "tags")
    if key in source.input_columns:
        raise ValueError(f'"{key}" cannot be both an input and the tags; check --column')
    word_key = '"tokens"' if "tokens" in fields else '"words"'
    origin = describe_origin(word_key, [f'"{name or "pos"}"' for name in source.input_columns], f'"{key}"')
    tags = _gold_tags(fields, key, words, source.allows_untagged)
    return JsonRecord(words=words, inputs=inputs, tags=tags, origin=origin, original=original)


def _gold_tags(fields: dict[str, JsonValue], key: str, words: list[str], allows_untagged: bool) -> list[str]:
    """A null says that a word has no tag."""
    values = fields.get(key)
    if not isinstance(values, list) or None not in values or len(values) != len(words):
        return _strings(fields, key, len(words), "tags", "--column")
    if not allows_untagged:
        word = excerpt(words[values.index(None)])
        raise ValueError(f'{word} has no tag in "{key}"; add one, choose another --column, or {ALLOW_UNTAGGED}')
    given = [value for value in values if value is not None]
    tags = iter(_strings({key: given}, key, len(given), "tags", "--column"))
    return [UNTAGGED if value is None else next(tags) for value in values]


def _tokenized(text: str, original: JsonLine) -> JsonRecord:
    sentences = tokenize(text)
    tokens = [token for sentence in sentences for token in sentence]
    return JsonRecord(
        words=[token.word for token in tokens],
        spans=[(token.start, token.end) for token in tokens],
        sentence_lengths=list(map(len, sentences)),
        original=original,
    )


def _spans_of(fields: dict[str, JsonValue], key: str) -> list[Chunk]:
    """In characters. Each is [start, end, type], or an object with "start", "end" and "label"."""
    listed = fields.get(key)
    chunks = []
    for span in listed if isinstance(listed, list) else [None]:
        parts = [span.get("start"), span.get("end"), span.get("label")] if isinstance(span, dict) else span
        if not isinstance(parts, list) or list(map(type, parts)) != [int, int, str]:
            raise ValueError(
                f'"{key}" must be a list of [start, end, type]; mend it, or name another key with --column'
            )
        chunks.append(Chunk(type=parts[2], start=parts[0], end=parts[1]))
    return sorted(chunks, key=lambda chunk: chunk.start)


def _with_span_tags(text: str, chunks: list[Chunk], original: JsonLine) -> JsonRecord:
    """The text's tokens with BIO tags. A token that a span begins or ends inside is cut there."""
    edges = [0, *(edge for chunk in chunks for edge in (chunk.start, chunk.end)), len(text)]
    if edges != sorted(edges):
        raise ValueError("its spans overlap, or lie outside the text; keep only spans that BIO tags can spell")
    words = []
    tags = []
    for token in (token for sentence in tokenize(text) for token in sentence):
        inner_edges = sorted(set(edges[bisect_right(edges, token.start) : bisect_left(edges, token.end)]))
        for start, end in pairwise([token.start, *inner_edges, token.end]):
            stretch = bisect_right(edges, start) - 1
            words.append(text[start:end] if inner_edges else token.word)
            if stretch % 2 == 0:
                tags.append(OUTSIDE)
                continue
            chunk = chunks[stretch // 2]
            is_first = not text[chunk.start : start].strip()
            tags.append(f"{'B' if is_first else 'I'}-{chunk.type}")
    return JsonRecord(words=words, tags=tags, original=original)


def _strings(fields: dict[str, JsonValue], key: str, count: int, what: str, flag: str) -> list[str]:
    """The `count` strings or whole numbers under a key. Messages call them `what`, and suggest the `flag`."""
    values = fields.get(key)
    if not isinstance(values, list) or not all(type(value) in (str, int) and value != "" for value in values):
        raise ValueError(f'"{key}" must be a list of {what}; add it, or name another key with {flag}')
    if len(values) != count:
        raise ValueError(f"{count} tokens but {len(values)} {what}; give each token one")
    return list(map(str, values))


def write(record: Record, labels: Labels) -> str:
    return _tagged_line(JsonLine(), record, labels)
