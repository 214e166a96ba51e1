"""The job behind `torchhmm parse`."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchhmm.parsing.output import Parsed, render
from torchhmm.parsing.parser import NO_PARSE, Parser
from torchhmm.parsing.trees.escaping import unescape
from torchhmm.storage.json_lines import JsonLine
from torchhmm.storage.text import Block, TextFile
from torchhmm.streaming.work import Answer, Tally, Work
from torchhmm.text.corpus import CorpusFile

# Below about this many split points, the torch path is done before the kernels could even be loaded.
_SPLITS_WORTH_FUSING = 10_000


@dataclass
class ParsingJob:
    parser: Parser
    output_format: str
    """One of `render`'s."""
    kbest: int
    count: bool
    limits: dict[str, Any]
    reading: dict[str, Any]
    """Options of `CorpusFile`."""
    block_bytes: int = 1 << 15

    def open(self, file: TextFile, is_last: bool) -> Work:
        corpus = self.corpus(file)

        def answer(block: Block, bytes_read: int) -> Answer:
            parsed = list(self.parse(corpus, block))
            text = "".join(render(parsed, self.output_format, self.kbest > 1))
            return Answer.of(text, sum(len(own.words) for own in parsed)).then(Answer(b"", self.problems(parsed)))

        return Work(file, corpus.cuts, answer, passes_as_json=self.output_format == "jsonl" != corpus.format)

    def corpus(self, file: TextFile) -> CorpusFile:
        # A grammar's words are whatever its author chose, so English rules for splitting text do not apply.
        text_format = "text" if self.parser.grammar is None else "pretokenized"
        return CorpusFile(file, needs_tags=False, text_format=text_format, **self.reading)

    def parse(self, corpus: CorpusFile, block: Block) -> Iterator[Parsed]:
        parser, limits = self.parser, self.limits
        # Blank lines between the sentences of a table are no sentences.
        listed = [
            (list(map(unescape, words)) if corpus.format == "penn" else words, getattr(record, "original", JsonLine()))
            for record in corpus.records(block)
            for words in record.sentences()
            if words or corpus.format not in ("conll", "conllu")
        ]
        sentences = [words for words, _ in listed]
        if (
            limits["backend"] == "auto"
            and sum((len(words) + 5) ** 3 // 6 for words in sentences) < _SPLITS_WORTH_FUSING
        ):
            limits = limits | {"backend": "torch"}
        if self.output_format == "count":
            found: list[list[Any]] = [[] for _ in sentences]
        else:
            found = [[best] for best in parser.parse(sentences, **limits)]
        counts = parser.count(sentences, **limits) if self.count else [None] * len(sentences)
        for (words, original), parses, number in zip(listed, found, counts, strict=True):
            if self.kbest > 1 and parses[0].tree:
                (parses,) = parser.kbest([words], k=self.kbest, **limits)
            count = {"count": "infinite" if number == math.inf else number} if self.count else {}
            yield Parsed(words, parses, original, count)

    def problems(self, parsed: list[Parsed]) -> Tally:
        """The sentences without a tree; and as the example of those with no parse, a word that the grammar lacks."""
        failed = [own for own in parsed if own.words and own.parses and own.parses[0].problem]
        lacking = (word for own in failed for word in own.words if self.parser.grammar and not self.parser.knows(word))
        examples = {NO_PARSE: word} if (word := next(lacking, None)) is not None else {}
        return Tally(Counter(str(own.parses[0].problem) for own in failed), examples)
