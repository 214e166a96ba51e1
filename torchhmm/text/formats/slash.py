"""`word/TAG`, a sentence to a line. The tag is what follows the last slash. `word_TAG` is read too."""

from collections.abc import Iterator

from torchhmm.storage.errors import excerpt
from torchhmm.text.formats.record import UNTAGGED, Labels, Record, Source
from torchhmm.text.formats.tables import FIELD

# A word keeps to one field by having its spaces made unbreakable.
NO_BREAKS = dict.fromkeys(map(ord, " \t\r\n"), "\u00a0")


def split_item(item: str, separator: str = "/") -> tuple[str, str]:
    """The word and the tag; either is empty if the item is malformed."""
    word, _, tag = item.rpartition(separator)
    return word, tag


def uses_underscores(sample: list[str]) -> bool:
    """Whether nearly every item of a file's first lines is word_TAG, and few are word/TAG."""
    items = FIELD.findall(" ".join(sample))
    with_underscores, with_slashes = (sum(all(split_item(item, mark)) for item in items) for mark in "_/")
    return with_underscores > 0.9 * len(items) and with_slashes <= len(items) / 2


def read(source: Source) -> Iterator[Record]:
    separator = "_" if uses_underscores(source.sample) else "/"
    for number, line in source.numbered():
        words = []
        tags = []
        for item in FIELD.findall(line):
            word, tag = split_item(item, separator)
            if source.allows_untagged and (not word or tag in ("", "_")):
                word = word if word and tag else item
                tag = UNTAGGED
            elif not word or not tag:
                message = f"expected word{separator}TAG, found {excerpt(item)}; mend it, or name another --format"
                raise source.error(number, message)
            words.append(word)
            tags.append(tag)
        yield Record(words=words, tags=tags, line=number)


def write(record: Record, labels: Labels) -> str:
    columns = [record.words, labels.tags]
    if labels.confidences:
        columns.append(labels.confidence_texts())
    items = list(map("/".join, zip(*columns, strict=True)))
    line = " ".join(items)
    # Few items hold a space or a break, and testing the whole line is quicker than translating each.
    if line.count(" ") >= len(items) or not line.isprintable():
        line = " ".join(item.translate(NO_BREAKS) for item in items)
    return line + "\n"
