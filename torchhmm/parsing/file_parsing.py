"""The job behind `torchhmm parse`."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

from torchhmm.parsing.inference.given_tags import tag_of, with_tag
from torchhmm.parsing.inference.limits import DEVICE_BATCH_SCALE, LimitOptions
from torchhmm.parsing.output import CountField, Parsed, render
from torchhmm.parsing.parser import NO_PARSE, Parse, Parser, parses_or_problem
from torchhmm.parsing.trees.escaping import unescape, unescape_label
from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.json_lines import JsonLine
from torchhmm.storage.text import Block, TextFile
from torchhmm.streaming.work import Answer, Tally, Work
from torchhmm.text.corpus import TAGGED_FORMATS, CorpusFile, partly_tagged_format
from torchhmm.text.formats.record import Record

# Below about this many split points, the torch path is done before the kernels could even be loaded.
_SPLITS_WORTH_FUSING = 10_000


class ReadingOptions(TypedDict, total=False):
    """Keywords of `CorpusFile`."""

    format: str | None
    column: str | None
    word_column: int | None


@dataclass
class ParsingJob:
    parser: Parser
    output_format: str
    """One of `render`'s."""
    kbest: int
    count: bool
    """Whether to count each sentence's parses."""
    limits: LimitOptions
    reading: ReadingOptions
    block_bytes: int = 1 << 15
    keeps_tags: bool = False
    """Whether the tags that the input has must stand in the trees."""

    def __post_init__(self) -> None:
        if self.parser._model.device.type != "cpu":
            self.block_bytes *= DEVICE_BATCH_SCALE

    def open(self, file: TextFile, is_last: bool) -> Work:
        corpus = self.corpus(file)

        def answer(block: Block, bytes_read: int) -> Answer:
            parsed = list(self.parse(corpus, block))
            text = "".join(render(parsed, self.output_format, several=self.kbest > 1))
            word_count = sum(len(sentence.words) for sentence in parsed)
            return Answer.of(text, word_count).then(Answer(data=b"", tally=self.problems(parsed)))

        converts_to_json = self.output_format == "jsonl" and corpus.format != "jsonl"
        return Work(file=file, cuts=corpus.cuts, answer=answer, passes_as_json=converts_to_json)

    def corpus(self, file: TextFile) -> CorpusFile:
        if self.keeps_tags:
            format = self.reading.get("format")
            reading = self.reading | {"format": format if format in TAGGED_FORMATS else partly_tagged_format(file)}
            has_universal_tags = "NOUN" in self.parser._model.tags()
            usual_column = {"conllu": "upos" if has_universal_tags else "xpos"}
            return CorpusFile(file, needs_tags=True, allows_untagged=True, usual_column=usual_column, **reading)
        # A grammar's words are whatever its author chose, so English rules for splitting text do not apply.
        text_format = "text" if self.parser.grammar is None else "pretokenized"
        return CorpusFile(file, needs_tags=False, text_format=text_format, **self.reading)

    def parse(self, corpus: CorpusFile, block: Block) -> Iterator[Parsed]:
        sentences, originals = self._read_sentences(corpus, block)
        limits = self._limits_for(sentences)
        parses = self._parses(sentences, limits)
        count_fields = self._count_fields(sentences, limits)
        return map(Parsed, sentences, parses, originals, count_fields)

    def problems(self, parsed: list[Parsed]) -> Tally:
        """The sentences without a tree; and as the example of those with no parse, a word that the grammar lacks."""
        failed = [sentence for sentence in parsed if sentence.words and sentence.parses and sentence.parses[0].problem]
        counts = Counter(str(sentence.parses[0].problem) for sentence in failed)
        if self.parser.grammar is not None:
            for sentence in failed:
                for word in sentence.words:
                    if tag_of(word) is None and not self.parser.knows(word):
                        return Tally(counts, {NO_PARSE: word})
        return Tally(counts)

    def _limits_for(self, sentences: list[list[str]]) -> LimitOptions:
        splits = sum((len(words) + 5) ** 3 // 6 for words in sentences)
        if self.limits["backend"] == "auto" and splits < _SPLITS_WORTH_FUSING:
            return {**self.limits, "backend": "torch"}
        return self.limits

    def _parses(self, sentences: list[list[str]], limits: LimitOptions) -> list[list[Parse]]:
        if self.output_format == "count":
            return [[] for _ in sentences]
        if self.kbest > 1:
            return parses_or_problem(self.parser, sentences, self.kbest, limits)
        return [[best] for best in self.parser.parse(sentences, **limits)]

    def _count_fields(self, sentences: list[list[str]], limits: LimitOptions) -> list[CountField]:
        if not self.count:
            return [{} for _ in sentences]
        counts = self.parser.count(sentences, **limits)
        return [{"count": "infinite" if count == math.inf else count} for count in counts]

    def _read_sentences(self, corpus: CorpusFile, block: Block) -> tuple[list[list[str]], list[JsonLine]]:
        """The block's sentences, and for each the JSON that it came in, if any."""
        sentences = []
        originals = []
        for record in corpus.records(block):
            if corpus.format == "penn":
                record.words = list(map(unescape, record.words))
                record.tags = list(map(unescape_label, record.tags))
            if self.keeps_tags and record.tags:
                record.words = self._tagged_words(record, block.name)
            for words in record.sentences():
                # Blank lines between the sentences of a table are no sentences.
                if words or corpus.format not in ("conll", "conllu"):
                    sentences.append(words)
                    originals.append(getattr(record, "original", JsonLine()))
        return sentences, originals

    def _tagged_words(self, record: Record, file_name: str) -> list[str]:
        known_tags = self.parser._model.tags()
        words = []
        for index, (word, tag) in enumerate(zip(record.words, record.tags, strict=True)):
            try:
                words.append(with_tag(word, tag, known_tags))
            except InputError as error:
                raise error_at(file_name, record.line_of(index), str(error)) from None
        return words
