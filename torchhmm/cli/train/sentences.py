"""Reads the sentences that `torchhmm train tagger` learns from, and says what was read."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from torchhmm.cli.common import terminal
from torchhmm.storage.errors import InputError

if TYPE_CHECKING:
    from torchhmm.nn.distributed import Ranks
    from torchhmm.text.corpus import CorpusFile
    from torchhmm.text.survey import Survey


def tagged_share(
    files: Iterable["CorpusFile"],
    ranks: "Ranks",
    advance: Callable[[int], None],
    name: str,
    tag_map: Mapping[str, str],
    detects_scheme: bool,
) -> Iterator[list[tuple[str, ...]]]:
    """This rank's sentences. `advance` is told how many words each has, and an error calls the files `name`.

    After the last, it says what was read and what looks wrong, which is before a long training begins.
    """
    from torchhmm.text.corpus import shared_blocks
    from torchhmm.text.survey import Survey

    survey = Survey()
    for file, block in shared_blocks(files, ranks.rank, ranks.size):
        for record in file.records(block):
            if record.words:
                survey.add(file, record)
                advance(len(record.words))
                yield record.rows()
    if not survey.tag_places and ranks.size == 1:
        remedy = "check --column" if survey.words else "check the path"
        raise InputError(f"{name}: there are no tagged words to train on; {remedy}")
    if ranks.rank == 0:
        for reading in survey.readings():
            terminal.say(f"Read {reading}")
    if survey.untagged_words:
        terminal.say(_untagged_message(survey, ranks))
    if survey.tag_places:
        for doubt in survey.doubts(tag_map, detects_scheme):
            terminal.warn(doubt)


def _untagged_message(survey: "Survey", ranks: "Ranks") -> str:
    share = f" in rank {ranks.rank}'s share" if ranks.size > 1 else ""
    message = (
        f"No tag on {survey.untagged_words:,} of {survey.words:,} words{share}, first at {survey.untagged_place}. "
        "Their sentences stay whole, with tags guessed from the rest"
    )
    if survey.untagged_sentences:
        message += f"; left out {terminal.counted(survey.untagged_sentences, 'sentence')} with no tag at all"
    return message


def held_out_sentences(files: Iterable["CorpusFile"]) -> list[list[tuple[str, ...]]]:
    """The dev sentences that have all their tags, since a guess is nothing to score against."""
    from torchhmm.tagging.untagged import is_whole

    sentences = [sentence for file in files for sentence in file.tagged_sentences()]
    whole_sentences = list(filter(is_whole, sentences))
    if left_out := len(sentences) - len(whole_sentences):
        terminal.say(f"Left {terminal.counted(left_out, 'sentence')} with an untagged word out of --dev")
    return whole_sentences


def unlabelled_share(files: Iterable["CorpusFile"], ranks: "Ranks") -> Iterator[list[str]]:
    """This rank's sentences, as lists of words."""
    from torchhmm.text.corpus import shared_records

    for record in shared_records(files, ranks.rank, ranks.size):
        yield from record.sentences()
