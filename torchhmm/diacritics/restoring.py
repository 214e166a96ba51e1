"""Asks each source in turn about the words that are still open."""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import ANY, Bounds, LetterModel
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.corpus import Corpus
from torchhmm.diacritics.sources.lexicon import Lexicon
from torchhmm.diacritics.sources.parts_of_speech import tag_bit
from torchhmm.diacritics.sources.reading_classifier import context_scores
from torchhmm.diacritics.sources.spellings import Candidates, Spellings, winners
from torchhmm.diacritics.sources.stemmer import Stemmer
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, hash_each, mix, ranges, starts_of, sum_each
from torchhmm.ops.backend import Backend
from torchhmm.tagging.tagger import Tagger

SOURCES = ("none", "corpus", "lexicon", "pos", "stemmer", "letters")
_WORDS_AT_ONCE = 2000
# Above any difference of scores.
_RANK_WEIGHT = 1e6


class Sources(NamedTuple):
    script: Script
    letters: LetterModel
    corpus: Corpus | None
    lexicon: Lexicon
    looks_up_lexicon: bool
    """If not, the lexicon is there for the stemmer."""
    stemmer: Stemmer | None
    tagger: Tagger | None
    tag_classes: dict[str, str]
    """The tagger's tags as the paper's six."""


class Restoration:
    """On construction, finds `marks` [N] for a text, and each token's index into SOURCES, `decided_by` [W]."""

    def __init__(self, sources: Sources, text: Text, backend: Backend) -> None:
        self._sources, self._text, self._backend = sources, text, backend
        self._speller = sources.letters.speller(text, backend)
        self._bounds = Bounds(text.marks.copy(), np.full_like(text.marks, ANY))
        self._is_typed = text.per_token(text.marks) > 0
        self._is_open = text.is_word & (text.lengths <= MAX_WORD_LETTERS)
        self.marks, self.decided_by = text.marks.copy(), np.zeros(len(text.lengths), np.int8)

        corpus = sources.corpus
        if corpus is not None and corpus.bigrams:
            self._read_by_counts(corpus, by_bigram=True)
        elif corpus is not None:
            self._read_by_context(corpus)
        if sources.looks_up_lexicon:
            self._look_up()
        if corpus is not None and corpus.bigrams:
            self._read_by_counts(corpus, by_bigram=False)
        # From here on nothing knows the word, so a letter that tells its readings apart stays as it was read.
        least, most = self._bounds
        np.copyto(most, least, where=most != ANY)
        if sources.stemmer is not None:
            self._stem(sources.stemmer)
        tokens = self._open()
        self._settle(tokens, self._spell(tokens, self._bounds_of(tokens))[0], "letters")

    def _open(self) -> np.ndarray:
        return self._is_open.nonzero()[0]

    def _bounds_of(self, tokens: np.ndarray) -> Bounds:
        return self._bounds.take(self._text.places(tokens))

    def _credit(self, tokens: np.ndarray, source: str) -> None:
        """The first source to speak of a word is the one that decided it."""
        self.decided_by[tokens[self.decided_by[tokens] == 0]] = SOURCES.index(source)

    def _settle(self, tokens: np.ndarray, marks: np.ndarray, source: str) -> None:
        places = self._text.places(tokens)
        # Where no stack that the letter model knows keeps to the bounds, the bounds prevail.
        self.marks[places] = np.where(self._bounds.take(places).admit(marks), marks, self._bounds.least[places])
        self._is_open[tokens] = False
        self._credit(tokens, source)

    def _spell(self, tokens: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """The letter model's best [M] marks within the bounds, and their [n] scores."""
        lengths = self._text.lengths[tokens]
        starts, asked = starts_of(lengths), np.arange(len(tokens))
        same_as = asked
        if not self._sources.letters.uses_context:
            questions = mix(self._text.keys[tokens], *(hash_each(own, lengths) for own in bounds))
            _, asked, inverse = np.unique(questions, return_index=True, return_inverse=True)
            same_as = asked[inverse]
        marks, scores = np.zeros_like(bounds.least), np.zeros(len(tokens), np.float32)
        asked = asked[np.lexsort((tokens[asked], lengths[asked]))]
        for first in range(0, len(asked), _WORDS_AT_ONCE):
            own = asked[first : first + _WORDS_AT_ONCE]
            places = ranges(starts[own], lengths[own])
            marks[places], scores[own] = self._speller(tokens[own], bounds.take(places))
        return marks[ranges(starts[same_as], lengths)], scores[same_as]

    def _narrow(self, corpus: Corpus, chosen: Candidates) -> None:
        """A reading gives only some marks, and leaves the word open."""
        places, own = self._text.places(chosen.owners), corpus.readings.words.places(chosen.entries)
        self._bounds.least[places] |= corpus.readings.words.marks[own]
        self._bounds.most[places] = ~corpus.rival_marks[own] | self._bounds.least[places]
        self._credit(chosen.owners, "corpus")

    def _readings(self, corpus: Corpus) -> Candidates:
        return corpus.readings.within(self._text, (self._is_open & (self.decided_by == 0)).nonzero()[0], self._bounds)

    def _read_by_counts(self, corpus: Corpus, by_bigram: bool) -> None:
        """The commonest form after the same word; or else, once the lexicon has had its turn, the commonest of all."""

        def commonest(name: str, forms: Spellings, found: Candidates) -> Candidates:
            counts = corpus.bigrams[name].count_of(self._text, found) if by_bigram else forms.counts[found.entries]
            found, counts = found.take(counts > 0), counts[counts > 0]
            return found.take(winners(found.owners, counts))

        self._narrow(corpus, commonest("readings", corpus.readings, self._readings(corpus)))
        chosen = commonest(
            "spellings", corpus.spellings, corpus.spellings.within(self._text, self._open(), self._bounds)
        )
        self._settle(chosen.owners, corpus.spellings.marks(chosen.entries), "corpus")

    def _read_by_context(self, corpus: Corpus) -> None:
        assert corpus.classifier is not None
        found = self._readings(corpus)
        if len(found.owners):
            self._narrow(
                corpus, found.take(winners(found.owners, context_scores(corpus.classifier, self._text, found)))
            )
        found = corpus.spellings.within(self._text, self._open(), self._bounds)
        marks = corpus.spellings.marks(found.entries)
        # A typed mark picks out a spelling, whose ending the context may still change.
        is_free = (self._text.is_last() & self._text.per_letter(self._is_typed))[self._text.places(found.owners)]
        proposed = Bounds(*(np.where(is_free, own, marks) for own in self._bounds_of(found.owners)))
        self._consider(found.owners, proposed, np.zeros(len(found.owners)), "corpus")

    def _consider(self, owners: np.ndarray, proposed: Bounds, ranks: np.ndarray, source: str) -> None:
        """Gives each owner the best of its top-ranked proposals, unless the letter model far prefers its own."""
        lengths, (tokens, asker) = self._text.lengths, np.unique(owners, return_inverse=True)
        own_marks, own_scores = self._spell(tokens, self._bounds_of(tokens))
        own_places = ranges(starts_of(lengths[tokens])[asker], lengths[owners])
        is_top = ranks == ranks[winners(owners, ranks)][asker]
        # Mostly the letter model's own spelling is among the proposals, and then none needs a score.
        agrees = is_top & (sum_each(~proposed.admit(own_marks[own_places]), lengths[owners]) == 0)
        self._credit(owners[agrees], source)
        is_contested = is_top & ~np.isin(owners, owners[agrees])
        owners, proposed = owners[is_contested], proposed.take(is_contested.repeat(lengths[owners]))
        marks, scores = self._spell(owners, proposed)
        best = winners(owners, scores)
        # The letter model leans to a word's usual spelling even when a typed mark rules that out.
        leeway = np.where(self._is_typed[owners[best]] & (source == "corpus"), np.inf, self._sources.letters.leeway)
        best = best[scores[best] + leeway >= own_scores[asker[is_contested][best]]]
        places = ranges(starts_of(lengths[owners])[best], lengths[owners[best]])
        self._settle(owners[best], np.where(proposed.admit(marks), marks, proposed.least)[places], source)
        is_left = self._is_open[tokens]
        self._settle(tokens[is_left], own_marks[is_left.repeat(lengths[tokens])], "letters")

    def _look_up(self) -> None:
        spellings = self._sources.lexicon.spellings
        found = spellings.within(self._text, self._open(), self._bounds)
        ranks, scores = self._agreement(found), np.zeros(len(found.owners), np.float32)
        is_contested = np.bincount(found.owners)[found.owners] > 1
        marks = spellings.marks(found.entries[is_contested])
        scores[is_contested] = self._spell(found.owners[is_contested], Bounds(marks, marks))[1]
        best = winners(found.owners, ranks * _RANK_WEIGHT + scores.astype(np.float64))
        by_tag = ranks[best] > ranks[winners(found.owners, -ranks)]
        self._credit(found.owners[best[by_tag]], "pos")
        self._settle(found.owners[best], spellings.marks(found.entries[best]), "lexicon")

    def _stem(self, stemmer: Stemmer) -> None:
        found, proposed = stemmer.propose(self._sources.lexicon.spellings, self._text, self._open())
        given, lengths = self._bounds_of(found.owners), self._text.lengths[found.owners]
        proposed = Bounds(proposed.least | given.least, proposed.most & given.most)
        fits = sum_each(proposed.least & ~proposed.most != 0, lengths) == 0
        found = found.take(fits)
        self._consider(found.owners, proposed.take(fits.repeat(lengths)), self._agreement(found), "stemmer")

    def _agreement(self, found: Candidates) -> np.ndarray:
        """[c]: how well each entry of the lexicon fits its word's tag. Only lines where it matters are tagged."""
        sources, text = self._sources, self._text
        tags, asked = np.zeros(len(text.lengths), np.uint8), sources.lexicon.tags_differ(found)
        if sources.tagger is not None and len(asked):
            lines = np.unique(text.lines[asked])
            tagged = sources.tagger.tag(text.take_lines(lines).plain_sentences(sources.script), backend=self._backend)
            bits = {tag: tag_bit(six) for tag, six in sources.tag_classes.items()}
            tags[np.isin(text.lines, lines)] = [bits[tag] for line in tagged for tag in line]
        return sources.lexicon.agreement(found.entries, tags[found.owners])
