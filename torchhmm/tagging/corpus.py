"""Reading records from files and folders in any format, and writing them back tagged."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import BinaryIO

from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import PathLike, TextFile, find_files
from torchhmm.tagging.formats import brackets, columns, conllu, jsonl, penn, plain, slash
from torchhmm.tagging.formats.detect import detect_format
from torchhmm.tagging.formats.record import Labels, Record, Source

TAGGED_FORMATS: dict[str, Callable[[Source], Iterator[Record]]] = {
    "conllu": conllu.read,
    "conll": columns.read,
    "slash": slash.read,
    "jsonl": jsonl.read,
    "penn": penn.read,
}
INPUT_FORMATS = TAGGED_FORMATS | {"text": plain.read_text, "pretokenized": plain.read_pretokenized}
OUTPUT_FORMATS = {
    "conllu": conllu.write,
    "conll": columns.write,
    "slash": slash.write,
    "jsonl": jsonl.write,
    "brackets": brackets.write,
}

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 16


class CorpusFile:
    """One file, opened and with its format known. Iterating gives its records."""

    def __init__(
        self,
        path: str,
        *,
        needs_tags: bool,
        format: str | None = None,
        column: str | None = None,
        usual_column: str | None = None,
        word_column: int | None = None,
        input_columns: Sequence[str] = (),
        encoding: str | None = None,
        text_format: str = "text",
    ) -> None:
        """`text_format` is how to read a file that is detected as plain text."""
        if format is not None:
            check_choice("format", format, TAGGED_FORMATS if needs_tags else INPUT_FORMATS)
        if word_column is not None and word_column < 1:
            raise InputError(f"the word column counts from 1, got {word_column}")
        self.text = TextFile(path, encoding)
        lines = self.text.lines()
        sample, size = [], 0
        for line in lines:
            sample.append(line)
            size += len(line)
            if len(sample) == _SAMPLE_LINES or size >= _SAMPLE_CHARACTERS:
                break
        self.format = format or detect_format(path, sample, needs_tags)
        self.format = text_format if format is None and self.format == "text" else self.format
        self._source = Source(
            self.text.name, chain(sample, lines), sample, needs_tags, column, usual_column, word_column, input_columns
        )
        # These formats have one string beside each word, which is then the input.
        self._tags_are_inputs = self.format in ("slash", "penn") and len(input_columns) == 1 and not needs_tags
        if input_columns and not self._tags_are_inputs and self.format not in ("conllu", "conll", "jsonl"):
            remedy = (
                "use CoNLL columns" if needs_tags or len(input_columns) > 1 else "give --pos-model, such as en-xpos"
            )
            raise InputError(
                f"{self.text.name}: the model reads an input with each word, and {self.format} has none; {remedy}"
            )

    def __iter__(self) -> Iterator[Record]:
        records = INPUT_FORMATS[self.format](self._source)
        return (replace(record, inputs=[record.tags]) for record in records) if self._tags_are_inputs else records

    def tagged_sentences(self) -> Iterator[list[tuple[str, ...]]]:
        return (list(zip(record.words, *record.inputs, record.tags, strict=True)) for record in self if record.words)


def read_tagged(
    paths: PathLike | Iterable[PathLike],
    *,
    format: str | None = None,
    column: str | int | None = None,
    word_column: int | None = None,
    input_columns: Sequence[str | int] = (),
    encoding: str | None = None,
) -> list[list[tuple[str, ...]]]:
    """The non-empty sentences of files or folders, as lists of (word, tag), or of (word, inputs..., tag).

    Args:
        format: "conllu", "conll", "slash", "jsonl" or "penn"; by default detected for each file.
        column: where the tags are: "upos" (default) or "xpos" in CoNLL-U, a number from 1 or a heading in
            CoNLL columns, a key in JSON Lines.
        word_column: where the words are in CoNLL columns, counting from 1.
        input_columns: further columns to read with each word, such as [2] for the POS tags of CoNLL-2000.
        encoding: for files that are not UTF-8 and have no byte-order mark.
    """
    if isinstance(input_columns, str | int):
        raise InputError(f"input_columns must be a list, such as [{input_columns!r}]")
    inputs = list(map(str, input_columns))
    name = None if column is None else str(column)
    return [
        sentence
        for path in find_files(paths)
        for sentence in CorpusFile(
            path,
            needs_tags=True,
            format=format,
            column=name,
            word_column=word_column,
            input_columns=inputs,
            encoding=encoding,
        ).tagged_sentences()
    ]


class CorpusWriter:
    """Writes tagged records as UTF-8. With no `format`, the first file decides it, or else `usual_format`."""

    def __init__(self, stream: BinaryIO, format: str | None, usual_format: str = "slash") -> None:
        self._stream, self._format, self._usual_format = stream, format, usual_format
        self._sentences = 0
        self._tail = ""

    def begin(self, file: CorpusFile) -> None:
        """Call before each file's records."""
        self._format = self._format or (
            file.format if file.format in ("conllu", "conll", "jsonl") else self._usual_format
        )
        if self._tail and self._format in ("conllu", "conll"):
            # The file before may have ended without closing its last sentence.
            ending = self._tail[len(self._tail.rstrip()) :].replace("\r\n", "\n").replace("\r", "\n")
            self._write("\n" * (2 - ending.count("\n")))
        elif file.text.decoder.has_utf8_mark and self._format == file.format == "conllu":
            self._stream.write("\ufeff".encode())

    def write(self, records: Iterable[Record], answers: Iterable[Labels]) -> None:
        pieces = []
        for record, labels in zip(records, answers, strict=True):
            self._sentences += bool(record.words)
            if record.format == self._format:
                pieces.append(record.rewrite(labels))
            elif record.words or record.format not in ("conllu", "conll"):
                pieces.append(OUTPUT_FORMATS[str(self._format)](record, labels, self._sentences))
        self._write("".join(pieces))

    def _write(self, text: str) -> None:
        self._tail = (self._tail + text[-64:])[-64:]
        # Only JSON can bring in a lone surrogate, and this writes it as JSON's own escape.
        self._stream.write(text.encode("utf-8", "backslashreplace"))
