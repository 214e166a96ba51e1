"""The diacritizer as users meet it."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchhmm.diacritics.files import LexiconSource, affix_list, lexicon_entries
from torchhmm.diacritics.fitting import Data, fit_sources, pack_sources, read_sources
from torchhmm.diacritics.letters.training import Progress
from torchhmm.diacritics.metrics import DiacriticEvaluation, score_marks
from torchhmm.diacritics.options import PRESETS, DiacritizerOptions
from torchhmm.diacritics.restoring import SOURCES, Restoration, Sources
from torchhmm.diacritics.sources.lexicon import Lexicon
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.diacritics.writing.text import PAGE_CHARACTERS, Page, Text, checked_lines, in_pages
from torchhmm.learning.options import check_seed, from_preset
from torchhmm.ops.backend import Backend
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike
from torchhmm.streaming.batches import lazily
from torchhmm.tagging.tagger import Tagger
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.version import __version__

KIND = "diacritizer"
FORMAT_VERSION = 1

_SAMPLE_ENTRIES = 20_000


class Decision(NamedTuple):
    """A word with its marks, which is `line[start:end]` of the restored line, and the source that chose them."""

    word: str
    source: str
    start: int
    end: int


class Diacritizer(SavedModel):
    """Adds vowel marks to text. Make one with `Diacritizer.fit` or `torchhmm.load`."""

    def __init__(self, sources: Sources, options: DiacritizerOptions, training: dict[str, Any]) -> None:
        self._sources, self._options, self._training = sources, options, training

    @classmethod
    def fit(
        cls,
        lines: Iterable[str] = (),
        *,
        lexicon: LexiconSource | None = None,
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
        **options: Any,
    ) -> "Diacritizer":
        """Train on lines of fully or sparsely marked text, on a lexicon, or on both.

        Args:
            lexicon: files, a mapping of plain words to marked ones, or rows of (plain, marked[, parts of speech]).
            prefixes: a file with one on each line, or a list; likewise `suffixes`. They turn stemming on.
            tagger: chooses among a word's entries in the lexicon. The model keeps a copy.
            tag_map: the tagger's and the lexicon's tags as noun, verb, adjective, adverb, pronoun or harf.
                Universal Dependencies' tags need none.
            script: "urdu", "arabic", "auto" for whichever fits the data, or a table of your own or its TOML file.
            preset: "default", or "paper" for the system of Ali and Hussain.
            credit: the data's source and licence, to travel with the model.
            encoding: of the lexicon, affix and tag map files.
            on_progress: called with a stage, how much of it is done and how much there is.
            options: `letter_model`, `corpus_lookup`, `lexicon_lookup`, `stemming`, `marking`, `epochs`, `hidden_size`.
        """
        resolved, mapping = from_preset(PRESETS, preset, options), resolve_tag_map(tag_map, encoding)
        check_seed(seed)
        entries, batches = lexicon_entries(lexicon, encoding), in_pages(lines)
        head = next(batches, [])
        table = resolve_script(script, [*head, *(entry.marked for entry in islice(entries, _SAMPLE_ENTRIES))])
        data = Data(
            script=table,
            lexicon=Lexicon.of(table, entries, mapping),
            prefixes=affix_list(prefixes, encoding),
            suffixes=affix_list(suffixes, encoding),
            text=Text.of(table, chain(head, chain.from_iterable(batches))),
            tagger=copy.copy(tagger),
            tag_map=mapping,
        )
        sources, sizes = fit_sources(data, resolved, seed, torch.device(device), on_progress or (lambda *_: None))
        training = sizes | {"seed": seed, "credit": credit, "torchhmm_version": __version__}
        return cls(sources, resolved, training).to(device)

    def restore(self, lines: Iterable[str], *, backend: Backend = "auto") -> list[str]:
        """The lines with marks added, and nothing else changed. Marks that they have are kept, and guide the rest."""
        return [line for page, found in self._pages(lines, backend) for line in page.write(found.marks)]

    def stream(self, lines: Iterable[str], *, backend: Backend = "auto") -> Iterator[str]:
        """What `restore` gives, lazily, so that the lines may be more than memory holds."""
        return lazily(lambda batch: self.restore(batch, backend=backend), checked_lines(lines), len, PAGE_CHARACTERS)

    def explain(self, lines: Iterable[str], *, backend: Backend = "auto") -> list[list[Decision]]:
        """Each line's words as `restore` writes them, with the source that decided each."""
        explained = []
        for page, found in self._pages(lines, backend):
            written, text = page.write(found.marks), page.text
            decisions: list[list[Decision]] = [[] for _ in written]
            columns = (text.lines[text.is_word], found.decided_by[text.is_word], *page.word_spans(found.marks).T)
            for line, source, start, end in np.stack(columns, 1).tolist():
                decisions[line].append(Decision(written[line][start:end], SOURCES[source], start, end))
            explained += decisions
        return explained

    def strip(self, lines: Iterable[str]) -> list[str]:
        """The lines without any of the script's marks."""
        return [self._sources.script.strip(line) for line in checked_lines(lines)]

    def evaluate(self, lines: Iterable[str], *, backend: Backend = "auto") -> DiacriticEvaluation:
        """Strip marked lines, restore them, and score the result against them."""
        texts = [Page(self._sources.script, batch).text for batch in in_pages(lines)]
        if not any(text.marks.any() for text in texts):
            raise InputError(f"there are no {self._sources.script.name} marks to score against; give marked text")
        marks, sources = [], []
        for text in texts:
            found = Restoration(self._sources, text.bare(), backend)
            marks.append(found.marks)
            sources.append(found.decided_by)
        decided_by = np.concatenate(sources)
        by_source = {name: decided_by == index for index, name in enumerate(SOURCES)}
        return score_marks(Text.join(texts), np.concatenate(marks), by_source)

    def to(self, device: torch.device | str) -> "Diacritizer":
        """Run the letter model and the tagger on `device` from now on. Returns this diacritizer."""
        self._sources.letters.move_to(torch.device(device))
        if self._sources.tagger is not None:
            self._sources.tagger.to(device)
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it."""
        sources = self._sources
        used = {
            "corpus": sources.corpus is not None,
            "lexicon": sources.looks_up_lexicon and len(sources.lexicon.spellings) > 0,
            "pos": sources.tagger is not None,
            "stemmer": sources.stemmer is not None,
            "letters": True,
        }
        return {
            "kind": KIND,
            "format_version": FORMAT_VERSION,
            "script": sources.script.name,
            "sources": [name for name, is_used in used.items() if is_used],
            "options": asdict(self._options),
            "training": copy.deepcopy(self._training),
        }

    def __repr__(self) -> str:
        return f"<Diacritizer: {self._sources.script.name}, {self._options.letter_model}>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        options = DiacritizerOptions(**file.metadata["options"])
        return cls(read_sources(file, options), options, dict(file.metadata["training"]))

    def pack(self) -> ModelFile:
        metadata, arrays = pack_sources(self._sources)
        metadata |= {"options": asdict(self._options), "training": self._training}
        return ModelFile(KIND, FORMAT_VERSION, metadata, arrays)

    def _pages(self, lines: Iterable[str], backend: Backend) -> Iterator[tuple[Page, Restoration]]:
        for batch in in_pages(lines):
            page = Page(self._sources.script, batch)
            yield page, Restoration(self._sources, page.text, backend)
