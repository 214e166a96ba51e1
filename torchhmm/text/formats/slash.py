"""`word/TAG`, a sentence to a line. The tag is what follows the last slash."""

from collections.abc import Iterator

from torchhmm.storage.errors import excerpt
from torchhmm.text.formats.record import Labels, Record, Source
from torchhmm.text.formats.tables import FIELD

# A word keeps to one field by having its spaces made unbreakable.
NO_BREAKS = dict.fromkeys(map(ord, " \t\r\n"), "\u00a0")


def split_item(item: str) -> tuple[str, str]:
    """The word and the tag; either is empty if the item is malformed."""
    word, _, tag = item.rpartition("/")
    return word, tag


def read(source: Source) -> Iterator[Record]:
    for number, line in source.numbered():
        pairs = []
        for item in FIELD.findall(line):
            pairs.append(split_item(item))
            if not all(pairs[-1]):
                raise source.error(
                    number, f"expected word/TAG, found {excerpt(item)}; mend it, or name another --format"
                )
        yield Record(words=[word for word, _ in pairs], tags=[tag for _, tag in pairs], line=number)


def write(record: Record, labels: Labels) -> str:
    columns = [record.words, labels.tags] + ([labels.confidence_texts()] if labels.confidences else [])
    items = list(map("/".join, zip(*columns, strict=True)))
    line = " ".join(items)
    if line.count(" ") >= len(items) or not line.isprintable():
        line = " ".join(item.translate(NO_BREAKS) for item in items)
    return line + "\n"
