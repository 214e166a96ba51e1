"""The job behind `torchhmm diacritize`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torchhmm.storage.errors import error_at
from torchhmm.storage.json_lines import read_json_lines
from torchhmm.storage.text import BY_LINE, Block, TextFile, split_lines, suffix_of
from torchhmm.streaming.work import Answer, Work


@dataclass
class RestoringJob:
    change: Callable[[list[str]], list[Any]]
    """Gives each line's new text; or with `explains`, its decisions."""
    explains: bool = False
    field: str | None = None
    """The key that holds the text, which makes every file JSON Lines."""
    block_bytes: int = 1 << 18

    def open(self, file: TextFile, is_last: bool) -> Work:
        field = self.field or ("text" if suffix_of(file.path) in (".jsonl", ".ndjson") else None)

        def answer(block: Block, bytes_read: int) -> Answer:
            if field is not None:
                return self._answer_json(block, field)
            lines = block.lines()
            changed = self.change(lines)
            if self.explains:
                changed = ["".join(f"{own.word}\t{own.source}\n" for own in line) + "\n" for line in changed]
            # Or the next file's first line would run on from this one's last.
            ending = "" if is_last or changed[-1].endswith(("\n", "\r")) else "\n"
            return Answer.of("".join(changed) + ending, _words(lines))

        return Work(file, BY_LINE, answer)

    def _answer_json(self, block: Block, field: str) -> Answer:
        records, texts = [], []
        for number, record in read_json_lines(block.lines(), block.name, block.line):
            if not isinstance(record.content, dict) or not isinstance(record.content.get(field, 0), str | None):
                raise error_at(block.name, number, f'expected an object with a string in "{field}"; check --field')
            records.append(record)
            texts.append(split_lines(record.content[field] or ""))
        lines = [line for text in texts for line in text]
        changed, written = iter(self.change(lines)), []
        for record, text in zip(records, texts, strict=True):
            own = [next(changed) for _ in text]
            if self.explains:
                written.append(record.changed({"decisions": [list(one[:2]) for line in own for one in line]}))
            else:
                written.append(record.changed({field: "".join(own)} if own else {}))
        return Answer.of("".join(written), _words(lines))


def _words(lines: Iterable[str]) -> int:
    return sum(len(line.split()) for line in lines)
