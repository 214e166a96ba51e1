"""Asks each source in turn about the words that are still open, which is to say not yet given their marks."""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.draft import NO_SOURCE, Draft, Sources, kept_within
from torchhmm.diacritics.letters.stacks import ANY, Bounds
from torchhmm.diacritics.sources.corpus import Bigrams, Corpus
from torchhmm.diacritics.sources.parts_of_speech import tag_bit
from torchhmm.diacritics.sources.reading_classifier import context_scores
from torchhmm.diacritics.sources.readings import LEAST_SHARE_TO_TRUST
from torchhmm.diacritics.sources.spellings import Candidates, Spellings, winners
from torchhmm.diacritics.sources.stemmer import Stemmer
from torchhmm.diacritics.writing.ranges import all_each, ranges, starts_of
from torchhmm.diacritics.writing.text import Text
from torchhmm.ops.backend import Backend

# This is above any difference of scores, so that a score only decides between entries of equal rank.
_RANK_WEIGHT = 1e6
# Where the evidence was weighed, a fitting tag and the letter model's score count as this many votes.
_VOTES_PER_RANK = 0.6
_VOTES_PER_SCORE = 0.03
# With this many votes, a spelling is the usual one even though writers also use its marks as a flag.
_VOTES_TO_BE_USUAL = 0.66
# On letters that could do without, the letter model's marks must score better than none, by a margin that shrinks
# as the lexicon grows: this number over its entries, within these bounds.
_ENTRIES_FOR_UNIT_MARGIN = 20_000
_MARGINS = (0.5, 4.0)


class Restored(NamedTuple):
    marks: np.ndarray
    """[N]: each letter's marks."""
    decided_by: np.ndarray
    """[W]: each token's index into `SOURCES`."""


def restore_marks(sources: Sources, text: Text, backend: Backend) -> Restored:
    """Gives every word its marks, from the first source that can speak of it."""
    draft = Draft(sources, text, backend)
    if sources.overrides is not None:
        _override(draft, sources.overrides)
    corpus = sources.corpus
    if corpus is not None:
        if corpus.bigrams:
            _choose_by_counts(draft, corpus, after_same_word=True)
        else:
            _choose_by_context(draft, corpus)
    if sources.looks_up_lexicon:
        _look_up(draft)
    if corpus is not None and corpus.bigrams:
        _choose_by_counts(draft, corpus, after_same_word=False)

    # From here on nothing knows the word, so a letter that tells its readings apart stays as it was read.
    np.copyto(draft.bounds.most, draft.bounds.least, where=draft.bounds.most != ANY)
    if sources.stemmer is not None:
        _stem(draft, sources.stemmer)
    _spell_the_rest(draft)
    return Restored(marks=draft.marks, decided_by=draft.decided_by)


def _override(draft: Draft, overrides: Spellings) -> None:
    candidates = overrides.within(draft.text, draft.open_tokens(), draft.bounds)
    chosen = candidates.take(winners(candidates.owners, np.zeros(len(candidates.owners))))
    draft.settle(chosen.owners, overrides.marks(chosen.entries), "overrides")


def _spell_the_rest(draft: Draft) -> None:
    """A bare letter misleads nobody, so those that can do without a mark get one only with some confidence."""
    tokens = draft.open_tokens()
    marks, scores = draft.spell(tokens, draft.bounds_of(tokens))
    needs = draft.sources.lexicon.needs
    if needs is not None and len(needs.settings) and not draft.sources.letters.uses_context:
        words = draft.text.take(tokens)
        may_be_bare = ~needs.of_letters(words)
        in_doubt = words.per_token(may_be_bare & (marks != 0)).nonzero()[0]
        places = words.places(in_doubt)
        least, most = draft.bounds_of(tokens[in_doubt])
        plainer = Bounds(least=least, most=np.where(may_be_bare[places], least, most))
        plainer_marks, plainer_scores = draft.spell(tokens[in_doubt], plainer)
        margin = np.clip(_ENTRIES_FOR_UNIT_MARGIN / len(draft.sources.lexicon.spellings), *_MARGINS)
        is_doubtful = (scores[in_doubt] < plainer_scores + margin).repeat(words.lengths[in_doubt])
        marks[places[is_doubtful]] = plainer_marks[is_doubtful]
    draft.settle(tokens, marks, "letters")


def _possible_readings(draft: Draft, corpus: Corpus) -> Candidates:
    """The readings of the words that no source has spoken of yet."""
    tokens = (draft.is_open & (draft.decided_by == NO_SOURCE)).nonzero()[0]
    return corpus.readings.within(draft.text, tokens, draft.bounds)


def _apply_readings(draft: Draft, corpus: Corpus, chosen: Candidates) -> None:
    """A reading gives only some marks, so it narrows the word's bounds and leaves it open."""
    places = draft.text.places(chosen.owners)
    reading_places = corpus.readings.words.places(chosen.entries)
    rival_marks = corpus.rival_marks[reading_places] & ~_usual_marks(draft, corpus, chosen)
    draft.bounds.least[places] |= corpus.readings.words.marks[reading_places]
    draft.bounds.most[places] = ~rival_marks | draft.bounds.least[places]
    draft.credit(chosen.owners, "corpus")


def _usual_marks(draft: Draft, corpus: Corpus, chosen: Candidates) -> np.ndarray:
    """[M]: for the letters of each bare reading, the marks of the word's usual spelling, if the lexicon is sure of it.

    Writers may flag a rare *meaning* with the very marks that the usual one has. So if they seldom mark a word, bare
    does not rule those marks out.
    """
    lexicon = draft.sources.lexicon
    words = corpus.readings.words.take(chosen.entries)
    marks = np.zeros_like(words.marks)
    if lexicon.votes is None or not draft.sources.looks_up_lexicon:
        return marks
    listed = lexicon.spellings.find(words.keys, words.lengths)
    best = listed.take(winners(listed.owners, lexicon.votes[listed.entries]))
    rivals = corpus.readings.find(words.keys, words.lengths)
    uses = np.bincount(rivals.owners, corpus.readings.counts[rivals.entries], len(chosen.entries))
    is_seldom_flagged = corpus.readings.counts[chosen.entries] > (1 - LEAST_SHARE_TO_TRUST) * uses
    is_bare = (words.per_token(words.marks) == 0) & is_seldom_flagged
    usual = best.take(is_bare[best.owners] & (lexicon.votes[best.entries] >= _VOTES_TO_BE_USUAL))
    marks[words.places(usual.owners)] = lexicon.spellings.marks(usual.entries)
    return marks


def _choose_by_counts(draft: Draft, corpus: Corpus, *, after_same_word: bool) -> None:
    """Gives each word its commonest reading and spelling: after the same word as here, or in the whole corpus."""

    def commonest(candidates: Candidates, bigrams: Bigrams, entry_counts: np.ndarray) -> Candidates:
        counts = bigrams.count_of(draft.text, candidates) if after_same_word else entry_counts[candidates.entries]
        was_seen = counts > 0
        seen = candidates.take(was_seen)
        return seen.take(winners(seen.owners, counts[was_seen]))

    readings = _possible_readings(draft, corpus)
    _apply_readings(draft, corpus, commonest(readings, corpus.bigrams["readings"], corpus.readings.counts))
    spellings = corpus.spellings.within(draft.text, draft.open_tokens(), draft.bounds)
    chosen = commonest(spellings, corpus.bigrams["spellings"], corpus.spellings.counts)
    draft.settle(chosen.owners, corpus.spellings.marks(chosen.entries), "corpus")


def _choose_by_context(draft: Draft, corpus: Corpus) -> None:
    """The corpus's classifier chooses among each word's readings, and the letter model among its spellings."""
    assert corpus.classifier is not None
    text = draft.text
    readings = _possible_readings(draft, corpus)
    if len(readings.owners):
        scores = context_scores(corpus.classifier, text, readings)
        _apply_readings(draft, corpus, readings.take(winners(readings.owners, scores)))

    spellings = corpus.spellings.within(text, draft.open_tokens(), draft.bounds)
    marks = corpus.spellings.marks(spellings.entries)
    # A typed mark picks out a spelling, whose ending the context may still change.
    is_free = (text.is_last() & text.per_letter(draft.has_typed_marks))[text.places(spellings.owners)]
    bounds = draft.bounds_of(spellings.owners)
    proposals = Bounds(least=np.where(is_free, bounds.least, marks), most=np.where(is_free, bounds.most, marks))
    _weigh_proposals(draft, spellings.owners, proposals, np.zeros(len(spellings.owners)), "corpus")


def _look_up(draft: Draft) -> None:
    """Gives each word the entry with the most votes, or that best fits its tag. Ties go to the letter model."""
    spellings = draft.sources.lexicon.spellings
    candidates = spellings.within(draft.text, draft.open_tokens(), draft.bounds)
    owners = candidates.owners
    ranks = _tag_agreement(draft, candidates)

    has_rivals = np.bincount(owners)[owners] > 1
    marks = spellings.marks(candidates.entries[has_rivals])
    scores = np.zeros(len(owners), np.float64)
    _, scores[has_rivals] = draft.spell(owners[has_rivals], Bounds(least=marks, most=marks))

    votes = draft.sources.lexicon.votes
    if votes is None:
        best = winners(owners, ranks * _RANK_WEIGHT + scores)
    else:
        best = winners(owners, votes[candidates.entries] + _VOTES_PER_RANK * ranks + _VOTES_PER_SCORE * scores)
    lowest_ranks = ranks[winners(owners, -ranks)]
    chosen_by_tag = best[ranks[best] > lowest_ranks]
    draft.credit(owners[chosen_by_tag], "pos")
    draft.settle(owners[best], spellings.marks(candidates.entries[best]), "lexicon")


def _stem(draft: Draft, stemmer: Stemmer) -> None:
    stems, proposals = stemmer.propose(draft.sources.lexicon.spellings, draft.text, draft.open_tokens())
    bounds = draft.bounds_of(stems.owners)
    proposals = Bounds(least=proposals.least | bounds.least, most=proposals.most & bounds.most)
    lengths = draft.text.lengths[stems.owners]
    is_possible = all_each((proposals.least & ~proposals.most) == 0, lengths)
    stems = stems.take(is_possible)
    proposals = proposals.take(is_possible.repeat(lengths))
    _weigh_proposals(draft, stems.owners, proposals, _tag_agreement(draft, stems), "stemmer")


def _weigh_proposals(draft: Draft, owners: np.ndarray, proposals: Bounds, ranks: np.ndarray, source: str) -> None:
    """Gives each word the best of its top-ranked proposals, unless the letter model far prefers its free choice.

    Args:
        owners: [c], the token that each proposal is for.
        proposals: the bounds of the proposals' letters, proposal after proposal.
        ranks: [c]. Only a word's proposals of the highest rank are considered.
    """
    lengths = draft.text.lengths
    tokens, token_numbers = np.unique(owners, return_inverse=True)
    free_marks, free_scores = draft.spell(tokens, draft.bounds_of(tokens))

    # Mostly the letter model's free choice is among the proposals, and then none needs a score.
    is_top = ranks == ranks[winners(owners, ranks)][token_numbers]
    free_places = ranges(starts_of(lengths[tokens])[token_numbers], lengths[owners])
    agrees = is_top & all_each(proposals.admit(free_marks[free_places]), lengths[owners])
    draft.credit(owners[agrees], source)

    is_contested = is_top & ~np.isin(owners, owners[agrees])
    _settle_contested(
        draft,
        owners=owners[is_contested],
        proposals=proposals.take(is_contested.repeat(lengths[owners])),
        free_scores=free_scores[token_numbers[is_contested]],
        source=source,
    )
    is_left = draft.is_open[tokens]
    draft.settle(tokens[is_left], free_marks[is_left.repeat(lengths[tokens])], "letters")


def _settle_contested(
    draft: Draft, owners: np.ndarray, proposals: Bounds, free_scores: np.ndarray, source: str
) -> None:
    """Gives each word its best proposal, if that scores nearly as well as the letter model's free choice."""
    marks, scores = draft.spell(owners, proposals)
    best = winners(owners, scores)
    leeway = np.full(len(best), draft.sources.letters.leeway, np.float64)
    if source == "corpus":
        # The letter model leans to a word's usual spelling even when a typed mark rules that out.
        leeway[draft.has_typed_marks[owners[best]]] = np.inf
    accepted = best[scores[best] + leeway >= free_scores[best]]
    lengths = draft.text.lengths[owners]
    places = ranges(starts_of(lengths)[accepted], lengths[accepted])
    draft.settle(owners[accepted], kept_within(proposals, marks)[places], source)


def _tag_agreement(draft: Draft, candidates: Candidates) -> np.ndarray:
    """[c]: how well each entry of the lexicon fits its word's tag. Only lines where it matters are tagged."""
    sources = draft.sources
    text = draft.text
    token_tags = np.zeros(len(text.lengths), np.uint8)
    ambiguous_tokens = sources.lexicon.tags_differ(candidates)
    if sources.tagger is not None and len(ambiguous_tokens):
        lines = np.unique(text.lines[ambiguous_tokens])
        sentences = text.take_lines(lines).plain_sentences(sources.script)
        tagged = sources.tagger.tag(sentences, backend=draft.backend)
        bits = {tag: tag_bit(tag_class) for tag, tag_class in sources.tag_classes.items()}
        token_tags[np.isin(text.lines, lines)] = [bits[tag] for tags in tagged for tag in tags]
    return sources.lexicon.agreement(candidates.entries, token_tags[candidates.owners])
