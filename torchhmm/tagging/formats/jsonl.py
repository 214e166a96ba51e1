"""JSON Lines: an object to a line, with "tokens" (or "words", or raw "text") and "tags"."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torchhmm.tagging.formats.record import Labels, Record, Source
from torchhmm.tagging.formats.tables import BLANKS
from torchhmm.tagging.sentences import tokenize


@dataclass(slots=True, kw_only=True)
class JsonRecord(Record):
    format: ClassVar[str] = "jsonl"

    fields: dict[str, Any]

    def rewrite(self, labels: Labels) -> str:
        # Confidences from an earlier run would not belong to the new tags.
        fields = {key: value for key, value in self.fields.items() if key != "confidences"}
        return _line(fields, self, labels)


def _line(fields: dict[str, Any], record: Record, labels: Labels) -> str:
    if record.spans is not None:
        fields |= {"tokens": record.words, "offsets": record.spans}
    fields["tags"] = list(labels.tags)
    if labels.confidences is not None:
        fields["confidences"] = [round(confidence, 4) for confidence in labels.confidences]
    return json.dumps(fields, ensure_ascii=False) + "\n"


def read(source: Source) -> Iterator[Record]:
    for number, line in source.numbered():
        if not line.strip(BLANKS):
            continue
        try:
            record = _parse(json.loads(line.lstrip("\ufeff")), source)
        except json.JSONDecodeError as error:
            message = f"not valid JSON ({error.msg}, at character {error.pos + 1}); put one whole object on each line"
            raise source.error(number, message) from None
        except RecursionError:
            raise source.error(number, "the JSON is nested too deeply; flatten it") from None
        except ValueError as error:
            raise source.error(number, str(error)) from None
        record.line = number
        yield record


def _parse(fields: Any, source: Source) -> JsonRecord:
    if isinstance(fields, list) and all(isinstance(word, str) for word in fields):
        fields = {"tokens": fields}
    if not isinstance(fields, dict):
        raise ValueError('expected an object such as {"tokens": [...]}; put one on each line')
    words = fields["tokens"] if "tokens" in fields else fields.get("words")
    if words is None and isinstance(fields.get("text"), str) and not source.needs_tags:
        if source.input_columns:
            raise ValueError("raw text has no POS tags for this model to read; give --pos-model")
        sentences = tokenize(fields["text"])
        tokens = [token for sentence in sentences for token in sentence]
        words, spans = [token.word for token in tokens], [(token.start, token.end) for token in tokens]
        return JsonRecord(words=words, spans=spans, sentence_lengths=list(map(len, sentences)), fields=fields)
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError('"tokens" must be a list of strings; add or mend it')
    inputs = [_strings(fields, key or "pos", len(words), "inputs", "--input-column") for key in source.input_columns]
    if not source.needs_tags:
        return JsonRecord(words=words, inputs=inputs, fields=fields)
    key = source.column or (source.usual_column if source.usual_column in fields else None) or "tags"
    if key in source.input_columns:
        raise ValueError(f'"{key}" cannot be both an input and the tags; check --column')
    return JsonRecord(
        words=words, inputs=inputs, tags=_strings(fields, key, len(words), "tags", "--column"), fields=fields
    )


def _strings(fields: dict[str, Any], key: str, count: int, what: str, flag: str) -> list[str]:
    values = fields.get(key)
    if not isinstance(values, list) or not all(type(value) in (str, int) and value != "" for value in values):
        raise ValueError(f'"{key}" must be a list of {what}; add it, or name another key with {flag}')
    if len(values) != count:
        raise ValueError(f"{count} tokens but {len(values)} {what}; give each token one")
    return list(map(str, values))


def write(record: Record, labels: Labels, number: int) -> str:
    return _line({"tokens": record.words}, record, labels)
