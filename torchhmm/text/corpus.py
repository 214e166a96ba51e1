"""Reading records from files and folders in any format, and writing them back tagged."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

from torchhmm.storage.errors import InputError, check_choice, error_at
from torchhmm.storage.text import BY_LINE, Block, PathLike, TextFile, find_files, split_lines
from torchhmm.text.formats import brackets, columns, conllu, jsonl, penn, plain, slash
from torchhmm.text.formats.detect import detect_format
from torchhmm.text.formats.record import MAX_SENTENCE_WORDS, Labels, Record, Source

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
OWN_OUTPUT_FORMATS = ("conllu", "conll", "jsonl")
"""Those whose records can be written back with all that they held."""

_CUTS = {"conllu": conllu.CUTS, "penn": penn.CUTS, "text": plain.TEXT_CUTS}


class CorpusFile:
    """One file, opened and with its format known. Iterating gives its records."""

    def __init__(
        self,
        file: str | TextFile,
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
        self.text = file if isinstance(file, TextFile) else TextFile(file, encoding)
        sample = self.text.sample()
        self.format = format or detect_format(self.text.path, sample, needs_tags)
        self.format = text_format if format is None and self.format == "text" else self.format
        self.cuts = columns.cuts_for(sample) if self.format == "conll" else _CUTS.get(self.format, BY_LINE)
        self._wanted = (sample, needs_tags, column, usual_column, word_column, input_columns)
        # These formats have one string beside each word, which is then the input.
        self._tags_are_inputs = self.format in ("slash", "penn") and len(input_columns) == 1 and not needs_tags
        if input_columns and not self._tags_are_inputs and self.format not in OWN_OUTPUT_FORMATS:
            remedy = (
                "use CoNLL columns" if needs_tags or len(input_columns) > 1 else "give --pos-model, such as en-xpos"
            )
            raise InputError(
                f"{self.text.name}: the model reads an input with each word, and {self.format} has none; {remedy}"
            )

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(map(self.records, self.blocks()))

    def blocks(self) -> Iterator[Block]:
        return self.text.blocks(cuts=self.cuts)

    def records(self, block: Block) -> Iterator[Record]:
        for record in INPUT_FORMATS[self.format](Source(block, *self._wanted)):
            if max(record.sentence_lengths or [len(record.words)]) > MAX_SENTENCE_WORDS:
                before = (
                    block.text()[: record.spans[0][0] - block.offset + 1]
                    if self.format == "text" and record.spans
                    else "-"
                )
                message = f"the sentence that starts here has more than {MAX_SENTENCE_WORDS:,} words; break it up"
                raise error_at(block.name, record.line + len(split_lines(before)) - 1, message)
            yield replace(record, inputs=[record.tags]) if self._tags_are_inputs else record

    def closing(self, block: Block) -> bytes:
        """What a block of a table lacks to end its last sentence, as it must if another file follows."""
        if self.format not in ("conllu", "conll"):
            return b""
        for added in (b"", b"\n"):
            *_, before, last = [b"\n", *(block.data[-1000:] + added).splitlines(keepends=True)]
            if self.cuts.record_end(before[-1:] + last + b"-", 0):
                return added
        return b"\n\n"

    def tagged_sentences(self) -> Iterator[list[tuple[str, ...]]]:
        return (record.rows() for record in self if record.words)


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


def shared_records(files: Iterable[CorpusFile], rank: int, ranks: int) -> Iterator[Record]:
    """Those of every `ranks`-th block."""
    blocks = ((file, block) for file in files for block in file.blocks())
    return (record for file, block in islice(blocks, rank, None, ranks) for record in file.records(block))


def write_records(records: Iterable[Record], answers: Iterable[Labels], format: str) -> str:
    return "".join(
        record.rewrite(labels) if record.format == format else OUTPUT_FORMATS[format](record, labels)
        for record, labels in zip(records, answers, strict=True)
        # Blank lines between the sentences of a table are no sentences.
        if record.words or record.format == format or record.format not in ("conllu", "conll")
    )
