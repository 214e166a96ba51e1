"""The job behind `torchhmm diacritize`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, cast

from torchhmm.storage.errors import error_at
from torchhmm.storage.json_lines import read_json_lines
from torchhmm.storage.text import BY_LINE, Block, TextFile, split_lines, suffix_of
from torchhmm.streaming.work import Answer, Work

if TYPE_CHECKING:
    from torchhmm.diacritics.diacritizer import Decision

ChangedLines = Sequence["str | list[Decision]"]
"""Each line's new text, or each line's decisions."""


@dataclass
class RestoringJob:
    """A `Job` that changes each line of plain text, or one string in each record of JSON Lines."""

    change: Callable[[list[str]], ChangedLines]
    explains: bool = False
    """Whether `change` gives decisions, which are then written in place of text."""
    field: str | None = None
    """The key that holds the text, which makes every file JSON Lines."""
    block_bytes: int = 1 << 18

    def open(self, file: TextFile, is_last: bool) -> Work:
        field = self.field or None
        if field is None and suffix_of(file.path) in (".jsonl", ".ndjson"):
            field = "text"

        def answer(block: Block, bytes_read: int) -> Answer:
            return self._answer_text(block, is_last) if field is None else self._answer_json(block, field)

        return Work(file=file, cuts=BY_LINE, answer=answer)

    def _answer_text(self, block: Block, is_last_file: bool) -> Answer:
        lines = block.lines()
        changed = self.change(lines)
        if self.explains:
            written = list(map(_table_of, cast("list[list[Decision]]", changed)))
        else:
            written = cast(list[str], changed)
        # Or the next file's first line would run on from this one's last.
        ending = "" if is_last_file or written[-1].endswith(("\n", "\r")) else "\n"
        return Answer.of("".join(written) + ending, _count_words(lines))

    def _answer_json(self, block: Block, field: str) -> Answer:
        records = []
        line_counts = []
        lines = []
        for number, record in read_json_lines(block.lines(), block.name, block.line):
            has_field = isinstance(record.content, dict) and field in record.content
            if not has_field or not isinstance(record.content[field], str | None):
                raise error_at(block.name, number, f'expected an object with a string in "{field}"; check --field')
            record_lines = split_lines(record.content[field] or "")
            records.append(record)
            line_counts.append(len(record_lines))
            lines += record_lines

        changed = iter(self.change(lines))
        written = [
            record.changed(self._new_fields(field, list(islice(changed, line_count))))
            for record, line_count in zip(records, line_counts, strict=True)
        ]
        return Answer.of("".join(written), _count_words(lines))

    def _new_fields(self, field: str, changed: ChangedLines) -> dict[str, object]:
        """What to set in a record, given its changed lines."""
        if self.explains:
            explained = cast("list[list[Decision]]", changed)
            return {"decisions": [[decision.word, decision.source] for line in explained for decision in line]}
        return {field: "".join(cast(list[str], changed))} if changed else {}


def _table_of(decisions: "list[Decision]") -> str:
    """A word and its source on each row, and then a blank row."""
    return "".join(f"{decision.word}\t{decision.source}\n" for decision in decisions) + "\n"


def _count_words(lines: Iterable[str]) -> int:
    return sum(len(line.split()) for line in lines)
