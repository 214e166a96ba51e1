"""What has been read of a tagged corpus, and the signs that it was misread."""

from collections.abc import Iterator, Mapping

from torchhmm.storage.errors import excerpt
from torchhmm.text import spans
from torchhmm.text.corpus import CorpusFile
from torchhmm.text.formats.record import UNTAGGED, Record

_SUSPICIOUS_SENTENCE_WORDS = 5000
# Fewer words than this may look odd by chance.
_ENOUGH_WORDS = 20
# The words and tags themselves are looked at only this far, which is enough to tell a wrong column.
_WORDS_INSPECTED = 10_000
_CHECK_COLUMNS = "check --column and --word-column"


class Survey:
    """Is shown each record that has words, and keeps counts and first places."""

    def __init__(self) -> None:
        self.words = 0
        self.sentences = 0
        self.untagged_words = 0
        self.untagged_sentences = 0
        """Those with no tag at all."""
        self.untagged_place = ""
        self.tag_places: dict[str, str] = {}
        """The file and line where each tag was first met."""
        self._readings: dict[tuple[str, str], str] = {}
        """For each format and choice of columns, a description of the first file that had them."""
        self._long_sentence = ""
        self._inspected_words = 0
        self._numeric_words = 0
        self._tags_like_words = 0

    def add(self, file: CorpusFile, record: Record) -> None:
        name = file.text.name
        self.words += len(record.words)
        self.sentences += 1
        for tag in set(record.tags).difference(self.tag_places, [UNTAGGED]):
            self.tag_places[tag] = f"{name}:{record.line_of(record.tags.index(tag))}"
        if untagged := record.tags.count(UNTAGGED):
            self.untagged_words += untagged
            self.untagged_sentences += untagged == len(record.words)
            self.untagged_place = self.untagged_place or f"{name}:{record.line_of(record.tags.index(UNTAGGED))}"
        format = "parquet" if file.text.decoder.is_parquet else file.format
        if (format, record.origin) not in self._readings and untagged < len(record.words):
            word, tag = next(pair for pair in zip(record.words, record.tags, strict=True) if pair[1] != UNTAGGED)
            origin = f", with {record.origin}" if record.origin else ""
            self._readings[format, record.origin] = f"{name} as {format}{origin}: {excerpt(word)} is {excerpt(tag)}"
        if len(record.words) > _SUSPICIOUS_SENTENCE_WORDS and not self._long_sentence:
            self._long_sentence = f"{name}:{record.line}: this sentence has {len(record.words):,} words"
        if self._inspected_words < _WORDS_INSPECTED:
            self._inspected_words += len(record.words)
            self._numeric_words += sum(map(str.isdecimal, record.words))
            pairs = zip(record.words, record.tags, strict=True)
            self._tags_like_words += sum(word.isalpha() and word.lower() == tag.lower() for word, tag in pairs)

    def readings(self) -> list[str]:
        """For each way in which files were read: the first such file, its format, its columns and its first word."""
        return list(self._readings.values())

    def doubts(self, tag_map: Mapping[str, str], detects_scheme: bool) -> Iterator[str]:
        """A message for each thing that looks wrong. `tag_map` is that which the tags will go through."""
        places = {tag_map.get(tag, tag): place for tag, place in self.tag_places.items()}
        if detects_scheme:
            yield from (f"{places[tag]}: {spans.stray_tag_message(tag)}" for tag in spans.stray_tags(places))
        if self._long_sentence:
            yield f"{self._long_sentence}; check that blank lines divide the sentences"
        if len({format for format, _ in self._readings}) < len(self._readings):
            yield "the same columns were not read throughout; name them with --column and --word-column"
        if all(tag.removeprefix("-").isdecimal() for tag in places):
            yield "the tags are numbers, so no chunks can be seen in them; name them with --labels, or check --column"
        if self.untagged_words > self.words / 2:
            yield "most words have no tag; check --column"
        if self.words >= _ENOUGH_WORDS:
            yield from self._statistical_doubts(list(places))

    def _statistical_doubts(self, tags: list[str]) -> Iterator[str]:
        if len(tags) == 1:
            yield f"every word has the tag {excerpt(tags[0])}; check --column"
        if self.sentences == self.words:
            yield "every sentence has one word; check that only sentences have blank lines between them"
        if self._numeric_words > 0.9 * self._inspected_words:
            yield f"the words are numbers; {_CHECK_COLUMNS}"
        if self._tags_like_words > self._inspected_words / 3:
            yield f"many tags are the words themselves, as lemmas are; {_CHECK_COLUMNS}"
