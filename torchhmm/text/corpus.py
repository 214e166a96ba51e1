"""Reading records from files and folders in any format, and writing them back tagged."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from torchhmm.storage.errors import InputError, check_choice, error_at, excerpt
from torchhmm.storage.text import BY_LINE, Block, PathLike, TextFile, find_files, split_lines
from torchhmm.text.formats import brackets, columns, conllu, json_array, jsonl, penn, plain, slash
from torchhmm.text.formats.detect import detect_format
from torchhmm.text.formats.record import ALLOW_UNTAGGED, MAX_SENTENCE_WORDS, UNTAGGED, Labels, Record, Source

TAGGED_FORMATS: dict[str, Callable[[Source], Iterator[Record]]] = {
    "conllu": conllu.read,
    "conll": columns.read,
    "slash": slash.read,
    "jsonl": jsonl.read,
    "json": json_array.read,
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
"""The formats whose records can be written back with all that they held."""

# The formats with a word on each line, and a blank line after each sentence.
_TABLE_FORMATS = ("conllu", "conll")
# This much of a table's end shows whether its last sentence is closed.
_TAIL_BYTES = 1000
_CUTS = {"conllu": conllu.CUTS, "json": json_array.CUTS, "penn": penn.CUTS, "text": plain.TEXT_CUTS}


class CorpusFile:
    """One file, opened and with its format known. Iterating gives its records, once.

    Args:
        file: a path, or a file that is already open.
        needs_tags: whether every word must have a gold tag.
        usual_column: the column that a model was trained on, which is read if `column` is None and the file has it.
            It may be given for each format.
        text_format: how to read a file that is detected as plain text: as "text" or as "pretokenized".
        allows_untagged: whether a word may lack its gold tag, which is then `UNTAGGED`.
        labels: the names of gold tags that are numbers, from 0. A negative number is then no tag.

    `read_tagged` explains the other options.
    """

    def __init__(
        self,
        file: str | TextFile,
        *,
        needs_tags: bool,
        format: str | None = None,
        column: str | None = None,
        usual_column: str | Mapping[str, str] | None = None,
        word_column: int | None = None,
        input_columns: Sequence[str] = (),
        encoding: str | None = None,
        text_format: str = "text",
        allows_untagged: bool = False,
        labels: Sequence[str] = (),
    ) -> None:
        if format is not None:
            check_choice("format", format, TAGGED_FORMATS if needs_tags else INPUT_FORMATS)
        if word_column is not None and word_column < 1:
            raise InputError(f"the word column counts from 1, got {word_column}")
        self.text = file if isinstance(file, TextFile) else TextFile(file, encoding)
        sample = self.text.sample()
        if format is None:
            detected = detect_format(self.text.path, sample, needs_tags)
            format = text_format if detected == "text" else detected
        self.format = format
        self.cuts = columns.cuts_for(sample) if format == "conll" else _CUTS.get(format, BY_LINE)
        self._closing_cuts = columns.closing_cuts(sample) if format == "conll" else self.cuts
        self._allows_untagged = allows_untagged
        self._names = {str(number): name for number, name in enumerate(labels)}
        self._source_of = partial(
            Source,
            sample=sample,
            needs_tags=needs_tags,
            column=column,
            usual_column=usual_column.get(format) if isinstance(usual_column, Mapping) else usual_column,
            word_column=word_column,
            input_columns=input_columns,
            allows_untagged=allows_untagged,
        )
        is_one_input_to_tag = len(input_columns) == 1 and not needs_tags
        # These formats have one string beside each word, which is then the input.
        self._tags_are_inputs = format in ("slash", "penn") and is_one_input_to_tag
        if input_columns and not self._tags_are_inputs and format not in (*OWN_OUTPUT_FORMATS, "json"):
            cause = f"the model reads an input with each word, and {format} has none"
            remedy = "give --pos-model, such as en-xpos" if is_one_input_to_tag else "use CoNLL columns"
            raise InputError(f"{self.text.name}: {cause}; {remedy}")

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(map(self.records, self.blocks()))

    def blocks(self) -> Iterator[Block]:
        return self.text.blocks(cuts=self.cuts)

    def records(self, block: Block) -> Iterator[Record]:
        """The records of one of this file's blocks."""
        read = INPUT_FORMATS[self.format]
        for record in read(self._source_of(block)):
            if max(record.sentence_lengths or [len(record.words)]) > MAX_SENTENCE_WORDS:
                message = f"the sentence that starts here has more than {MAX_SENTENCE_WORDS:,} words; break it up"
                raise error_at(block.name, self._first_line(record, block), message)
            if self._names:
                record.tags = [
                    self._names.get(tag) or self._unnamed(record, index) for index, tag in enumerate(record.tags)
                ]
            yield replace(record, inputs=[record.tags]) if self._tags_are_inputs else record

    def closing(self, block: Block) -> bytes:
        """What a block of a table lacks to end its last sentence, as it must if another file follows."""
        if self.format not in _TABLE_FORMATS:
            return b""
        for added in (b"", b"\n"):
            if self._ends_in_blank_line(block.data[-_TAIL_BYTES:] + added):
                return added
        return b"\n\n"

    def tagged_sentences(self) -> Iterator[list[tuple[str, ...]]]:
        """The non-empty sentences, as `read_tagged` returns them."""
        return (record.rows() for record in self if record.words)

    def _unnamed(self, record: Record, index: int) -> str:
        """What becomes of a word's tag that is not the number of any label."""
        tag = record.tags[index]
        if not tag.removeprefix("-").isdecimal():
            return tag
        is_negative = tag.startswith("-")
        if is_negative and self._allows_untagged:
            return UNTAGGED
        cause = f"the tag {excerpt(tag)} has no name, since --labels names 0 to {len(self._names) - 1}"
        remedy = ALLOW_UNTAGGED if is_negative else "name them all"
        raise error_at(self.text.name, record.line_of(index), f"{cause}; {remedy}")

    def _first_line(self, record: Record, block: Block) -> int:
        if self.format != "text" or not record.spans:
            return record.line
        # A record of raw text knows only its block's line, and its words' offsets.
        first_word_start, _ = record.spans[0]
        through_first_letter = block.text()[: first_word_start - block.offset + 1]
        return record.line + len(split_lines(through_first_letter)) - 1

    def _ends_in_blank_line(self, tail: bytes) -> bool:
        *_, previous_line, last_line = [b"\n", *tail.splitlines(keepends=True)]
        # A blank line is known by the line end before it. The "-" shows that no LF is to follow a final CR.
        return bool(self._closing_cuts.record_end(previous_line[-1:] + last_line + b"-", 0))


def partly_tagged_format(file: TextFile) -> str:
    """The format of a file in which any number of words may have tags. What looks like text is read as word/TAG."""
    format = detect_format(file.path, file.sample(), needs_tags=False)
    return format if format in TAGGED_FORMATS else "slash"


def read_tagged(
    paths: PathLike | Iterable[PathLike],
    *,
    format: str | None = None,
    column: str | int | None = None,
    word_column: int | None = None,
    input_columns: Sequence[str | int] = (),
    encoding: str | None = None,
) -> list[list[tuple[str, ...]]]:
    """Read a tagged corpus, as the sentences that `Tagger.fit` and `Tagger.evaluate` take.

    A file may be compressed with gzip, bzip2 or xz. Parquet is read as JSON Lines. The whole corpus is held in memory.

    Args:
        paths: a file or a folder, or several. A folder stands for the files below it in name order, less hidden
            files, READMEs and licences. "-" is standard input.
        format: "conllu", "conll" (a word to a line, in columns), "slash" (word/TAG), "jsonl", "json" or "penn" (the
            leaves of bracketed trees). By default it is detected for each file.
        column: where the tags are: "upos" (default), "xpos" or "feats" in CoNLL-U, a number from 1 or a heading
            in CoNLL columns, a key in JSON Lines.
        word_column: where the words are in CoNLL columns, counting from 1.
        input_columns: further columns to read with each word, such as [2] for the POS tags of CoNLL-2000.
        encoding: for files that are not UTF-8 and have no byte-order mark, such as "cp1252".

    Returns:
        The non-empty sentences. Each is a list of (word, tag), or with `input_columns` of (word, inputs..., tag).

    Raises:
        InputError: if a file is missing, cannot be decoded or has a malformed line, or if an option does not fit its
            format. The message names the file and the line.

    Example:
        >>> import torchhmm
        >>> from pathlib import Path
        >>> _ = Path("chunks.txt").write_text("Dogs NNS B-NP\\nbark VBP B-VP\\n")
        >>> torchhmm.read_tagged("chunks.txt")
        [[('Dogs', 'NNS'), ('bark', 'VBP')]]
        >>> torchhmm.read_tagged("chunks.txt", column=3, input_columns=[2])
        [[('Dogs', 'NNS', 'B-NP'), ('bark', 'VBP', 'B-VP')]]
    """
    if isinstance(input_columns, str | int):
        raise InputError(f"input_columns must be a list, such as [{input_columns!r}]")
    input_names = list(map(str, input_columns))
    sentences: list[list[tuple[str, ...]]] = []
    for path in find_files(paths):
        file = CorpusFile(
            path,
            needs_tags=True,
            format=format,
            column=None if column is None else str(column),
            word_column=word_column,
            input_columns=input_names,
            encoding=encoding,
        )
        sentences += file.tagged_sentences()
    return sentences


def shared_blocks(files: Iterable[CorpusFile], rank: int, ranks: int) -> Iterator[tuple[CorpusFile, Block]]:
    """One rank's share, when `ranks` ranks take the files' blocks by turns."""
    return islice(((file, block) for file in files for block in file.blocks()), rank, None, ranks)


def shared_records(files: Iterable[CorpusFile], rank: int, ranks: int) -> Iterator[Record]:
    for file, block in shared_blocks(files, rank, ranks):
        yield from file.records(block)


def write_records(records: Iterable[Record], answers: Iterable[Labels], format: str) -> str:
    """The records with their new tags. One that was read in this format keeps all else that it held."""
    texts = []
    for record, labels in zip(records, answers, strict=True):
        if record.format == format:
            texts.append(record.rewrite(labels))
        # Blank lines between the sentences of a table are no sentences.
        elif record.words or record.format not in _TABLE_FORMATS:
            texts.append(OUTPUT_FORMATS[format](record, labels))
    return "".join(texts)
