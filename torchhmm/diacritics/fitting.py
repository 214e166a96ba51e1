"""Builds a diacritizer's sources from its data, packs them for its file, and reads them back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from torchhmm.diacritics.draft import Sources
from torchhmm.diacritics.letters.batches import Examples
from torchhmm.diacritics.letters.crf import LetterCrf
from torchhmm.diacritics.letters.hmm import ORDERS, LetterHmm
from torchhmm.diacritics.letters.stacks import LetterModel
from torchhmm.diacritics.letters.training import Progress, train_letter_crf
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.sources.corpus import Corpus
from torchhmm.diacritics.sources.evidence import weighed_lexicon
from torchhmm.diacritics.sources.lexicon import Lexicon, Listed
from torchhmm.diacritics.sources.parts_of_speech import six_tags
from torchhmm.diacritics.sources.spellings import Spellings
from torchhmm.diacritics.sources.stemmer import Stemmer
from torchhmm.diacritics.writing.marking import Marking, assess, with_implied_marks
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging import tagger as taggers

_TAGGER_PREFIX = "tagger."
# Selective marks are a poor guide to letters. They are used only if the better marked words are fewer than this share.
_SCARCE_SHARE = 0.01


class Data(NamedTuple):
    """All that a diacritizer is trained on."""

    script: Script
    text: Text
    listed: Listed
    prefixes: list[str]
    suffixes: list[str]
    tagger: taggers.Tagger | None
    tag_map: Mapping[str, str]

    @property
    def has_affixes(self) -> bool:
        return bool(self.prefixes or self.suffixes)


def fit_sources(
    data: Data, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> tuple[Sources, dict[str, int]]:
    """The sources, and how much data of each sort there was."""
    _check_data(data)
    script = data.script
    tag_classes = {} if data.tagger is None else _tag_classes(data.tagger, data.tag_map)
    marking = assess(script, data.text, options.marking)
    text = with_implied_marks(script, data.text, marking.full)

    if options.weighing:
        lexicon = weighed_lexicon(script, data.listed, text.take(marking.selective.nonzero()[0]))
    else:
        lexicon, _ = Lexicon.of_words(data.listed.words, data.listed.tags)
    corpus = None
    if options.corpus_lookup != "none" and len(text.lengths):
        corpus = Corpus.fit(script, text, marking, options.corpus_lookup, seed)
    stemmer = None
    if options.stemming and data.has_affixes:
        stemmer = Stemmer.fit(script, data.prefixes, data.suffixes, lexicon.spellings)
    examples = _letter_examples(text, marking, lexicon.spellings.words)
    letters = _fit_letter_model(script, examples, options, seed, device, progress)

    needs_lexicon = options.lexicon_lookup or stemmer is not None
    sources = Sources(
        script=script,
        letters=letters,
        corpus=corpus,
        lexicon=lexicon if needs_lexicon else Lexicon.of(script, [], {}),
        looks_up_lexicon=options.lexicon_lookup,
        stemmer=stemmer,
        tagger=data.tagger,
        tag_classes=tag_classes,
    )
    sizes = {
        "fully_marked_words": int(marking.full.sum()),
        "sparsely_marked_words": int((marking.partial | marking.selective).sum()),
        "lexicon_entries": len(lexicon.spellings),
    }
    return sources, sizes


def _check_data(data: Data) -> None:
    words = data.listed.words
    if not (data.text.marks.any() or words.marks.any()):
        name = data.script.name
        raise InputError(f"there are no {name} marks to learn from; check the data, its encoding and the script")
    if data.has_affixes and not len(words.lengths):
        raise InputError("affixes are for looking up stems in a lexicon; give one, or leave them out")
    if data.tagger is not None and not data.listed.tags.any():
        raise InputError("a tagger needs a lexicon with parts of speech in its third column; give one, or leave it out")


def _tag_classes(tagger: taggers.Tagger, tag_map: Mapping[str, str]) -> dict[str, str]:
    """Each of the tagger's tags as one of the paper's six."""
    if not isinstance(tagger, taggers.Tagger) or tagger.inputs:
        raise InputError(f"tagger must be a Tagger that reads plain words, got {tagger!r:.60}")
    return six_tags(tagger.tags, tag_map, "the tagger")


def _letter_examples(text: Text, marking: Marking, lexicon_words: Text) -> Examples:
    """The text followed by the lexicon's words, which count as fully marked."""
    is_full = np.append(marking.full, lexicon_words.is_word)
    is_sparse_example = marking.partial
    if is_full.sum() + marking.partial.sum() < _SCARCE_SHARE * marking.selective.sum():
        is_sparse_example = marking.partial | marking.selective
    is_example = np.append(marking.full | is_sparse_example, lexicon_words.is_word)
    return Examples(
        text=Text.join([text, lexicon_words]),
        tokens=np.flatnonzero(is_example),
        is_full=is_full,
        written=marking.written,
    )


def _fit_letter_model(
    script: Script, examples: Examples, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> LetterModel:
    if options.letter_model in ORDERS:
        full_words = examples.text.take(np.flatnonzero(examples.is_full))
        return LetterHmm.fit(script, ORDERS[options.letter_model], full_words)
    if not len(examples.tokens):
        raise InputError("no word is marked well enough to learn from; give more marked text, or a lexicon")
    return train_letter_crf(script, examples, options, seed, device, progress)


def pack_sources(sources: Sources) -> tuple[dict[str, object], dict[str, np.ndarray]]:
    """The metadata and the arrays that `read_sources` reads."""
    script = sources.script
    metadata = sources.letters.metadata() | {
        "script": script.table,
        "tagger": None,
        "has_corpus": sources.corpus is not None,
        "has_stemmer": sources.stemmer is not None,
    }
    arrays = sources.letters.arrays() | sources.lexicon.arrays(script)
    if sources.corpus is not None:
        arrays |= sources.corpus.arrays
    if sources.stemmer is not None:
        arrays |= sources.stemmer.arrays(script)
    if sources.overrides is not None:
        arrays |= sources.overrides.arrays("overrides", script)
    if sources.tagger is not None:
        file = sources.tagger.pack()
        metadata["tagger"] = {"version": file.format_version, "metadata": file.metadata, "classes": sources.tag_classes}
        arrays |= {_TAGGER_PREFIX + name: array for name, array in file.arrays.items()}
    return metadata, arrays


def read_sources(file: ModelFile, options: DiacritizerOptions) -> Sources:
    script = Script(dict(file.metadata["script"]))
    letters: LetterModel
    if options.letter_model in ORDERS:
        letters = LetterHmm.from_file(file, script, ORDERS[options.letter_model])
    else:
        letters = LetterCrf(file, script, options.hidden_size)
    corpus = Corpus(file, script, options.corpus_lookup) if file.metadata["has_corpus"] else None
    stemmer = Stemmer.from_file(file, script) if file.metadata["has_stemmer"] else None
    tagger, tag_classes = _read_tagger(file)
    return Sources(
        script=script,
        letters=letters,
        corpus=corpus,
        lexicon=Lexicon.from_file(file, script),
        looks_up_lexicon=options.lexicon_lookup,
        stemmer=stemmer,
        tagger=tagger,
        tag_classes=tag_classes,
        overrides=Spellings.from_file(file, "overrides", script) if "overrides" in file.arrays else None,
    )


def _read_tagger(file: ModelFile) -> tuple[taggers.Tagger | None, dict[str, str]]:
    """The tagger inside a diacritizer's file, if there is one, and the classes of its tags."""
    stored = file.metadata["tagger"]
    if stored is None:
        return None, {}
    if stored["version"] > taggers.FORMAT_VERSION:
        raise ValueError("its tagger is of a newer format")
    arrays = {
        name.removeprefix(_TAGGER_PREFIX): array
        for name, array in file.arrays.items()
        if name.startswith(_TAGGER_PREFIX)
    }
    tagger = taggers.Tagger.unpack(
        ModelFile(kind=taggers.KIND, format_version=stored["version"], metadata=stored["metadata"], arrays=arrays)
    )
    tag_map = {tag: str(stored["classes"][tag]) for tag in tagger.tags}
    return tagger, _tag_classes(tagger, tag_map)
