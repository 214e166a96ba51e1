"""Words whose tags the user has fixed. The tag travels with its word through batching, to `ChartModel.entries`."""

from collections.abc import Collection, Iterable, Sequence

from torchhmm.parsing.trees.tree import Tree
from torchhmm.storage.errors import InputError, excerpt

GivenTags = Iterable[Sequence[str | None]]
"""For each sentence, a tag for each word; None or "" leaves a word free."""

_MOST_TAGS_LISTED = 60


class TaggedWord(str):
    """A word that must stand right below `tag`. It is equal to the plain word."""

    tag: str


def with_tag(word: str, tag: str | None, known_tags: Collection[str]) -> str:
    """The word, which carries its tag if it has one. Raises InputError for a tag that is not known."""
    if tag is None or tag == "":
        return word
    if not isinstance(tag, str):
        raise TypeError(f"every tag must be a string or None, got {tag!r:.60}")
    if tag not in known_tags:
        listed = " ".join(sorted(known_tags)[:_MOST_TAGS_LISTED]) + (" …" * (len(known_tags) > _MOST_TAGS_LISTED))
        remedy = f"its tags are {listed}" if known_tags else "it has no rule such as TAG -> 'word'"
        raise InputError(f"the parser has no tag {excerpt(tag)}, which is given for {excerpt(word)}; {remedy}")
    tagged = TaggedWord(word)
    tagged.tag = tag
    return tagged


def with_tags(sentences: list[list[str]], tags: GivenTags, known_tags: Collection[str]) -> list[list[str]]:
    tag_lists = list(tags)
    if any(isinstance(sentence_tags, str) for sentence_tags in tag_lists):
        raise TypeError('tags must have a list for each sentence, as in [["NN", None]]')
    if len(tag_lists) != len(sentences):
        raise InputError(f"there are {len(sentences):,} sentences, but tags for {len(tag_lists):,}")
    tagged = []
    for index, (words, sentence_tags) in enumerate(zip(sentences, tag_lists, strict=True)):
        if len(words) != len(sentence_tags):
            cause = f"tags[{index}] has {len(sentence_tags)} tags for {len(words)} words"
            raise InputError(f"{cause}; give None for a word that is free")
        try:
            tagged.append([with_tag(word, tag, known_tags) for word, tag in zip(words, sentence_tags, strict=True)])
        except InputError as error:
            raise InputError(f"tags[{index}]: {error}") from None
    return tagged


def tag_of(word: str) -> str | None:
    return word.tag if isinstance(word, TaggedWord) else None


def make_words_plain(tree: Tree) -> None:
    """Changes the tree in place, so that users get ordinary strings back."""
    for node, _, _ in tree.spans():
        node.children = [str(child) if isinstance(child, TaggedWord) else child for child in node.children]
