"""Builds a diacritizer's sources from its data, and from its file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhmm.diacritics.letters.batches import Examples
from torchhmm.diacritics.letters.crf import LetterCrf
from torchhmm.diacritics.letters.hmm import ORDERS, LetterHmm
from torchhmm.diacritics.letters.stacks import LetterModel
from torchhmm.diacritics.letters.training import Progress, train_letter_crf
from torchhmm.diacritics.options import DiacritizerOptions
from torchhmm.diacritics.restoring import Sources
from torchhmm.diacritics.sources.corpus import Corpus
from torchhmm.diacritics.sources.lexicon import Lexicon
from torchhmm.diacritics.sources.parts_of_speech import six_tags
from torchhmm.diacritics.sources.stemmer import Stemmer
from torchhmm.diacritics.writing.marking import assess, with_implied_marks
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging import tagger as taggers

_TAGGER = "tagger."


class Data(NamedTuple):
    script: Script
    text: Text
    lexicon: Lexicon
    prefixes: list[str]
    suffixes: list[str]
    tagger: taggers.Tagger | None
    tag_map: Mapping[str, str]


def fit_sources(
    data: Data, options: DiacritizerOptions, seed: int, device: torch.device, progress: Progress
) -> tuple[Sources, dict[str, Any]]:
    """Also says how much data of each sort there was."""
    script, lexicon, entries = data.script, data.lexicon, data.lexicon.spellings.words
    if not (data.text.marks.any() or entries.marks.any()):
        raise InputError(f"there are no {script.name} marks to learn from; check the data, its encoding and the script")
    has_affixes = bool(data.prefixes or data.suffixes)
    if has_affixes and not len(lexicon.spellings):
        raise InputError("affixes are for looking up stems in a lexicon; give one, or leave them out")
    if data.tagger is not None and not lexicon.tags.any():
        raise InputError("a tagger needs a lexicon with parts of speech in its third column; give one, or leave it out")
    classes = {} if data.tagger is None else _tag_classes(data.tagger, data.tag_map)

    marking = assess(script, data.text, options.marking)
    text = with_implied_marks(script, data.text, marking.full)
    corpus = stemmer = None
    if options.corpus_lookup != "none" and len(text.lengths):
        corpus = Corpus.fit(script, text, marking, options.corpus_lookup, seed)
    if options.stemming and has_affixes:
        stemmer = Stemmer.fit(script, data.prefixes, data.suffixes, lexicon.spellings)

    everything, is_full = Text.join([text, entries]), np.append(marking.full, entries.is_word)
    letters: LetterModel
    if options.letter_model in ORDERS:
        letters = LetterHmm.fit(script, ORDERS[options.letter_model], everything.take(is_full.nonzero()[0]))
    else:
        # Selective marks are a poor guide to letters, and are used only when little else is.
        is_scarce = is_full.sum() + marking.partial.sum() < 0.01 * marking.selective.sum()
        is_used = is_full | np.append(marking.partial | (marking.selective & is_scarce), entries.is_word)
        if not is_used.any():
            raise InputError("no word is marked well enough to learn from; give more marked text, or a lexicon")
        examples = Examples(everything, is_used.nonzero()[0], is_full, marking.written)
        letters = train_letter_crf(script, examples, options, seed, device, progress)

    sizes = {
        "fully_marked_words": int(marking.full.sum()),
        "sparsely_marked_words": int((marking.partial | marking.selective).sum()),
        "lexicon_entries": len(lexicon.spellings),
    }
    if not options.lexicon_lookup and stemmer is None:
        lexicon = Lexicon.of(script, [], {})
    return Sources(script, letters, corpus, lexicon, options.lexicon_lookup, stemmer, data.tagger, classes), sizes


def _tag_classes(tagger: taggers.Tagger, tag_map: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(tagger, taggers.Tagger) or tagger.inputs:
        raise InputError(f"tagger must be a Tagger that reads plain words, got {tagger!r:.60}")
    return six_tags(tagger.tags, tag_map, "the tagger")


def pack_sources(sources: Sources) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The metadata and the arrays that `read_sources` reads."""
    script = sources.script
    metadata = sources.letters.metadata() | {"script": script.table, "tagger": None}
    metadata |= {"has_corpus": sources.corpus is not None, "has_stemmer": sources.stemmer is not None}
    arrays = sources.letters.arrays() | sources.lexicon.arrays(script)
    arrays |= {} if sources.corpus is None else sources.corpus.arrays
    arrays |= {} if sources.stemmer is None else sources.stemmer.arrays(script)
    if sources.tagger is not None:
        file = sources.tagger.pack()
        metadata["tagger"] = {"version": file.format_version, "metadata": file.metadata, "classes": sources.tag_classes}
        arrays |= {_TAGGER + name: array for name, array in file.arrays.items()}
    return metadata, arrays


def read_sources(file: ModelFile, options: DiacritizerOptions) -> Sources:
    metadata = file.metadata
    script = Script(dict(metadata["script"]))
    letters: LetterModel
    if options.letter_model in ORDERS:
        letters = LetterHmm.from_file(file, script, ORDERS[options.letter_model])
    else:
        letters = LetterCrf(file, script, options.hidden_size)
    corpus = Corpus(file, script, options.corpus_lookup) if metadata["has_corpus"] else None
    stemmer = Stemmer.from_file(file, script) if metadata["has_stemmer"] else None
    tagger, classes = None, {}
    if (stored := metadata["tagger"]) is not None:
        if stored["version"] > taggers.FORMAT_VERSION:
            raise ValueError("its tagger is of a newer format")
        arrays = {name.removeprefix(_TAGGER): own for name, own in file.arrays.items() if name.startswith(_TAGGER)}
        tagger = taggers.Tagger.unpack(ModelFile(taggers.KIND, stored["version"], stored["metadata"], arrays))
        classes = _tag_classes(tagger, {tag: str(stored["classes"][tag]) for tag in tagger.tags})
    lexicon = Lexicon.from_file(file, script)
    return Sources(script, letters, corpus, lexicon, options.lexicon_lookup, stemmer, tagger, classes)
