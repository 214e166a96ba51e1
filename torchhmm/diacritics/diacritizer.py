"""The diacritizer as users meet it."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import torch

from torchhmm.diacritics.draft import SOURCES, Sources
from torchhmm.diacritics.files import LexiconSource, affix_list, lexicon_entries, pronunciation_entries
from torchhmm.diacritics.fitting import Data, fit_sources, pack_sources, read_sources
from torchhmm.diacritics.letters.training import Progress
from torchhmm.diacritics.metrics import DiacriticEvaluation, agreeing_on, score_marks
from torchhmm.diacritics.options import PRESETS, DiacritizerOptions, OptionChanges
from torchhmm.diacritics.restoring import Restored, restore_marks
from torchhmm.diacritics.sounds.entries import with_marks_from_sounds
from torchhmm.diacritics.sources.lexicon import Listed
from torchhmm.diacritics.sources.overrides import overrides_of
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.diacritics.writing.text import PAGE_CHARACTERS, Page, Text, checked_lines, in_pages
from torchhmm.learning.options import check_seed, from_preset
from torchhmm.ops.backend import Backend
from torchhmm.storage.compression import compress, expand
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike
from torchhmm.streaming.batches import lazily
from torchhmm.tagging.tagger import Tagger
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.version import __version__

KIND = "diacritizer"
FORMAT_VERSION = 2

# The script is recognised from the first page of the text, and from this many entries of the lexicon.
_SAMPLE_ENTRIES = 20_000


class Decision(NamedTuple):
    """A word with its marks, which is `line[start:end]` of the restored line, and the source that chose them."""

    word: str
    source: str
    start: int
    end: int


class Diacritizer(SavedModel):
    """Adds the vowel marks that Urdu, Arabic and other scripts leave out.

    Make one with `Diacritizer.fit`, or with `torchhmm.load` from a file or the bundled "ur". Each word goes to the
    first source that can speak of it: the marked text, the lexicon, a stem with affixes, and last a model of letters.

    Example:
        >>> from torchhmm import Diacritizer
        >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
        >>> diacritizer.restore(["قلم"])
        ['قَلَم']
    """

    def __init__(
        self,
        sources: Sources,
        options: DiacritizerOptions,
        training: dict[str, Any],
        format_version: int = FORMAT_VERSION,
    ) -> None:
        self._sources = sources
        self._options = options
        self._training = training
        self._format_version = format_version

    @classmethod
    def fit(
        cls,
        lines: Iterable[str] = (),
        *,
        lexicon: LexiconSource | None = None,
        pronunciations: LexiconSource | None = None,
        prefixes: PathLike | Iterable[str] | None = None,
        suffixes: PathLike | Iterable[str] | None = None,
        tagger: Tagger | None = None,
        tag_map: Mapping[str, str] | PathLike | None = None,
        script: Mapping[str, Any] | PathLike = "auto",
        preset: str = "default",
        credit: str | None = None,
        encoding: str | None = None,
        seed: int = 0,
        device: torch.device | str = "cpu",
        on_progress: Progress | None = None,
        **options: Unpack[OptionChanges],
    ) -> "Diacritizer":
        """Train on lines of fully or sparsely marked text, on a lexicon, or on both.

        Args:
            lines: marked text. It is all held in memory, as arrays.
            lexicon: files, a mapping of plain words to marked ones, or rows of (plain, marked[, parts of speech]).
            pronunciations: of Urdu words, in the IPA: files, a mapping, or rows of (word, pronunciation).
            prefixes: a file with one on each line, or a list. Affixes turn stemming on, and need a lexicon.
            suffixes: likewise.
            tagger: chooses among a word's entries in the lexicon. The model keeps a copy.
            tag_map: the tagger's and the lexicon's tags as noun, verb, adjective, adverb, pronoun or harf.
                Universal Dependencies' tags need none.
            script: "urdu", "arabic", "auto" for whichever fits the data, or a table of your own or its TOML file.
            preset: "default", or "paper" for the system of Ali and Hussain, "Automatic Diacritization for Urdu".
            credit: the data's source and licence, to travel with the model.
            encoding: that of the lexicon, affix and tag map files, if it is not UTF-8.
            seed: decides all that is random in training.
            device: where the letter model is trained, and then runs.
            on_progress: called with a stage, how much of it is done and how much there is.
            options: changes to the preset. `letter_model` is "crf", "trigram" or "bigram", and `epochs` and
                `hidden_size` are the CRF's. `corpus_lookup` is "context", "bigram" or "none". `lexicon_lookup`,
                `weighing` and `stemming` may be False. `marking` is "full", "sparse", or "auto" to judge each line.

        Returns:
            The trained diacritizer.

        Raises:
            InputError: if there are no marks to learn from, or an entry of the lexicon or an option is wrong.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(["كَتَبَ الْوَلَدُ", "هَذِهِ كُتُبٌ"], preset="paper")
            >>> diacritizer.restore(["هذه كتب", "كتب الولد"])
            ['هَذِهِ كُتُبٌ', 'كَتَبَ الْوَلَدُ']
        """
        model_options = from_preset(PRESETS, preset, options)
        tag_map = resolve_tag_map(tag_map, encoding)
        check_seed(seed)
        entries = lexicon_entries(lexicon, encoding) + pronunciation_entries(pronunciations, encoding)
        pages = in_pages(lines)
        first_page = next(pages, [])
        sample_words = [entry.marked for entry in entries[:_SAMPLE_ENTRIES]]
        chosen_script = resolve_script(script, sample=first_page + sample_words)
        data = Data(
            script=chosen_script,
            listed=Listed.of(chosen_script, with_marks_from_sounds(chosen_script, entries), tag_map),
            prefixes=affix_list(prefixes, encoding),
            suffixes=affix_list(suffixes, encoding),
            text=Text.of(chosen_script, chain(first_page, chain.from_iterable(pages))),
            tagger=copy.copy(tagger),
            tag_map=tag_map,
        )
        sources, sizes = fit_sources(data, model_options, seed, torch.device(device), on_progress or (lambda *_: None))
        training = sizes | {"seed": seed, "credit": credit, "torchhmm_version": __version__}
        return cls(sources, model_options, training).to(device)

    def restore(self, lines: Iterable[str], *, backend: Backend = "auto") -> list[str]:
        """Add marks to lines of text, in time linear in their length. Many lines at once are fastest.

        Args:
            lines: any text. Marks that it has are kept, and guide the rest.
            backend: "torch", "fused" (the kernels of the model's device) or "auto". All give the same marks.

        Returns:
            The lines with marks added, and nothing else changed.

        Raises:
            TypeError: if `lines` is one string, or holds anything but strings.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
            >>> diacritizer.restore(["قلم (PDF)"])
            ['قَلَم (PDF)']
        """
        written = []
        for page in self._pages(lines):
            written += page.write(restore_marks(self._sources, page.text, backend).marks)
        return written

    def stream(self, lines: Iterable[str], *, backend: Backend = "auto") -> Iterator[str]:
        """Restore lazily, a batch at a time, so that the lines may be more than memory holds.

        Args:
            lines, backend: as for `restore`. The lines are read only as the results are asked for.

        Returns:
            An iterator over the lines with their marks, in order.

        Example:
            >>> import itertools
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
            >>> next(diacritizer.stream(itertools.repeat("قلم")))
            'قَلَم'
        """
        return lazily(partial(self.restore, backend=backend), checked_lines(lines), len, PAGE_CHARACTERS)

    def explain(self, lines: Iterable[str], *, backend: Backend = "auto") -> list[list[Decision]]:
        """Say which source gives each word its marks.

        Args:
            lines, backend: as for `restore`.

        Returns:
            For each line, its words. Each has the `word` as `restore` writes it, its `start` and `end` in the restored
            line, and its `source`: "corpus", "lexicon", "pos" (the lexicon's entry for its tag), "stemmer", "letters",
            "overrides", or "none" for a word that is too long to mark.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
            >>> [words] = diacritizer.explain(["قلم دان"])
            >>> [word.source for word in words]
            ['lexicon', 'letters']
        """
        decisions = []
        for page in self._pages(lines):
            decisions += _list_decisions(page, restore_marks(self._sources, page.text, backend))
        return decisions

    def with_overrides(self, overrides: LexiconSource, *, encoding: str | None = None) -> "Diacritizer":
        """A copy that always writes some words your way, with no more training. Saving it keeps them.

        Args:
            overrides: a file with a marked word on each line; or a lexicon, as for `fit`. A word with no marks stays
                bare. Of two spellings, the later is used unless typed marks rule it out.
            encoding: that of the files, if it is not UTF-8.

        Returns:
            The new diacritizer. This one is unchanged.

        Raises:
            InputError: if an entry is no word of the model's script, or is not its plain word with marks.

        Example:
            >>> import torchhmm
            >>> torchhmm.load("ur").with_overrides({"گل": "گُل"}).restore(["گل"])
            ['گُل']
        """
        sources = self._sources
        spellings = overrides_of(sources.script, lexicon_entries(overrides, encoding), sources.overrides)
        # Each copy can then move to a device by itself.
        sources = sources._replace(
            overrides=spellings, letters=copy.copy(sources.letters), tagger=copy.copy(sources.tagger)
        )
        return type(self)(sources, self._options, self._training)

    def strip(self, lines: Iterable[str]) -> list[str]:
        """Take all of the script's marks off `lines`, and return them otherwise unchanged.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
            >>> diacritizer.strip(["کِتاب"])
            ['کتاب']
        """
        return [self._sources.script.strip(line) for line in checked_lines(lines)]

    def evaluate(
        self, lines: Iterable[str], *, ignore_redundant: bool = False, backend: Backend = "auto"
    ) -> DiacriticEvaluation:
        """Strip marked lines, restore them, and score the result against them, as Fadel and others (2019) do.

        Args:
            lines: text with the right marks.
            ignore_redundant: whether to overlook marks that a letter shows by itself, and that editions therefore
                write or leave out as they please: in Arabic, the kasra of إ. Published figures count them.
            backend: as for `restore`.

        Returns:
            Rates in percent, such as the shares of wrong letters, `der`, and of wrong words, `wer`; and those two
            `by_source`. For sparsely marked text only `marked_accuracy` is fair.

        Raises:
            InputError: if the lines have none of the script's marks.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(["كَتَبَ الْوَلَدُ"], preset="paper")
            >>> scores = diacritizer.evaluate(["كَتَبَ الْوَلَدَ"])
            >>> scores.der, scores.wer, scores.wer_without_endings
            (12.5, 50.0, 0.0)
        """
        texts = [page.text for page in self._pages(lines)]
        if not any(text.marks.any() for text in texts):
            raise InputError(f"there are no {self._sources.script.name} marks to score against; give marked text")
        restored = [restore_marks(self._sources, text.bare(), backend) for text in texts]
        marks = np.concatenate([page.marks for page in restored])
        decided_by = np.concatenate([page.decided_by for page in restored])
        by_source = {name: decided_by == index for index, name in enumerate(SOURCES)}
        gold = Text.join(texts)
        if ignore_redundant:
            marks = agreeing_on(gold.redundant_marks(self._sources.script), gold, marks)
        return score_marks(gold, marks, by_source)

    def to(self, device: torch.device | str) -> "Diacritizer":
        """Run the letter model and the tagger on `device`, such as "cuda", from now on. Returns this same diacritizer.

        Example:
            >>> from torchhmm import Diacritizer
            >>> diacritizer = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, preset="paper")
            >>> diacritizer.to("cpu") is diacritizer
            True
        """
        self._sources.letters.move_to(torch.device(device))
        if self._sources.tagger is not None:
            self._sources.tagger.to(device)
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info --json` prints it.

        Returns:
            A new dictionary, with `kind`, `format_version`, `script`, the `sources` in use, `options` and `training`.

        Example:
            >>> from torchhmm import Diacritizer
            >>> info = Diacritizer.fit(lexicon={"قلم": "قَلَم"}, script="urdu", preset="paper").info()
            >>> info["script"], info["sources"], info["training"]["lexicon_entries"]
            ('urdu', ['lexicon', 'letters'], 1)
        """
        return {
            "kind": KIND,
            "format_version": self._format_version,
            "script": self._sources.script.name,
            "sources": self._sources.names(),
            "options": self._option_values(),
            "training": copy.deepcopy(self._training),
        }

    def __repr__(self) -> str:
        return f"<Diacritizer: {self._sources.script.name}, {self._options.letter_model}>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        # Version 1 weighed no evidence.
        options = DiacritizerOptions(**{"weighing": False} | file.metadata["options"])
        return cls(read_sources(expand(file), options), options, dict(file.metadata["training"]), file.format_version)

    def pack(self) -> ModelFile:
        metadata, arrays = pack_sources(self._sources)
        metadata |= {"options": self._option_values(), "training": self._training}
        file = ModelFile(KIND, self._format_version, metadata, arrays)
        # A model that was read from a file of version 1 is written as one again.
        return file if self._format_version == 1 else compress(file)

    def _option_values(self) -> dict[str, object]:
        values = asdict(self._options)
        if self._format_version == 1:
            del values["weighing"]
        return values

    def _pages(self, lines: Iterable[str]) -> Iterator[Page]:
        return (Page(self._sources.script, batch) for batch in in_pages(lines))


def _list_decisions(page: Page, restored: Restored) -> list[list[Decision]]:
    """Each line's words as they are written with the restored marks, and the source of each."""
    text = page.text
    written = page.write(restored.marks)
    starts, ends = page.word_spans(restored.marks).T.tolist()
    lines = text.lines[text.is_word].tolist()
    sources = restored.decided_by[text.is_word].tolist()
    decisions: list[list[Decision]] = [[] for _ in written]
    for line, source_number, start, end in zip(lines, sources, starts, ends, strict=True):
        word = written[line][start:end]
        source = SOURCES[source_number]
        decisions[line].append(Decision(word, source, start, end))
    return decisions
