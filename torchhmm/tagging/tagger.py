"""The tagger as users meet it."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, Unpack, overload

import torch

from torchhmm.learning.options import check_seed
from torchhmm.nn.distributed import Ranks
from torchhmm.ops.backend import Backend
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import check_destination
from torchhmm.streaming.batches import lazily
from torchhmm.tagging import predicting, training
from torchhmm.tagging.crf.extra.function import FeatureFunction
from torchhmm.tagging.crf.extra.gazetteers import GazetteerSources
from torchhmm.tagging.fitting import Run, fit_model, read_model_of
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.metrics import Evaluation, score_sentences
from torchhmm.tagging.model import Model, Sentences
from torchhmm.tagging.options import TaggerOptions, resolve_options
from torchhmm.tagging.predicting import Search, SearchOptions
from torchhmm.tagging.search.alternatives import Tagging
from torchhmm.tagging.search.constraints import GivenTags
from torchhmm.tagging.search.user_lexicon import LexiconSource, resolve_lexicon
from torchhmm.tagging.tokens import (
    TaggedSentence,
    Tokens,
    check_supplies_input,
    gold_batches,
    gold_columns,
    token_columns,
)
from torchhmm.tagging.training_set import RowTable
from torchhmm.tagging.updating.settings import UpdateOptions
from torchhmm.text import spans
from torchhmm.text.datasets import Dataset, tagged_sentences
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.text.tokenizing.sentences import tokenize

if TYPE_CHECKING:
    from torchhmm.learning.epochs import Epoch
    from torchhmm.tagging.crf.heaviest import HeaviestWeights

KIND = "tagger"
FORMAT_VERSION = 3


class TaggedToken(NamedTuple):
    """A token of raw text; `text[start:end]` is `word`."""

    word: str
    tag: str
    confidence: float
    """The tag's posterior probability, given the whole sentence."""
    start: int
    end: int


class TagOptions(SearchOptions, total=False):
    """The keyword arguments of `Tagger.tag`, which other methods pass on to it."""

    pos_tagger: "Tagger | None"


class Tagger(SavedModel):
    """Gives each word a tag, such as its part of speech or its place in a chunk.

    Make one with `Tagger.fit`, or with `torchhmm.load` from a file or the name of a bundled model. The model behind it
    is an HMM, a CRF, a BiLSTM or a transformer, and all are used in the same way.

    Example:
        >>> import torchhmm
        >>> tagger = torchhmm.load("en-upos")
        >>> tagger.tag([["The", "dog", "barked"]])
        [['DET', 'NOUN', 'VERB']]
        >>> len(tagger.tags), tagger.scheme, tagger.inputs
        (17, None, 0)
    """

    def __init__(self, model: Model, record: training.TrainingRecord) -> None:
        self._model = model
        self._record = record

    @classmethod
    def fit(
        cls,
        sentences: Iterable[TaggedSentence] | Dataset,
        *,
        kind: str = "hmm",
        preset: str = "default",
        scheme: str = "auto",
        tag_map: Mapping[str, str] | PathLike | None = None,
        drop_contacts: bool = False,
        column: str | None = None,
        input_columns: Sequence[str | int] = (),
        credit: str | None = None,
        dev: Iterable[TaggedSentence] | Dataset | None = None,
        seed: int = 0,
        device: torch.device | str = "cpu",
        vectors: PathLike | None = None,
        gazetteers: GazetteerSources | None = None,
        features: FeatureFunction | None = None,
        encoding: str | None = None,
        checkpoint: PathLike | None = None,
        on_epoch: "Callable[[Epoch], None] | None" = None,
        distributed: bool = False,
        **options: Unpack[TaggerOptions],
    ) -> "Tagger":
        """Train a tagger. An HMM is counted in one pass, and the other kinds are trained in epochs.

        Args:
            sentences: lists of (word, tag), or of (word, further inputs..., tag) such as (word, POS, chunk tag).
                Or a `datasets.Dataset` with a column of tokens, whose other columns `column` and `input_columns` name.
            kind: "hmm", "crf", "bilstm", "bilstm-crf" or "transformer".
            preset: a named set of HMM options: "default", "most-frequent", "most-frequent-classes",
                "bigram-classes" or "bigram-add-alpha".
            scheme: "BIO", "BIOES", "BILOU" or "BMES" to write chunks so, "none" for plain tags, or "auto" to
                go by the tags.
            tag_map: fine tags to coarse ones: a mapping, a two-column file, or "universal" for Penn tags.
                Tags that it does not list stay as they are.
            drop_contacts: keep e-mail addresses, URLs and phone numbers out of the vocabulary.
            column: where the tags came from, such as "xpos". The command line then uses it by default.
            input_columns: likewise, where each further input came from.
            credit: the data's source and licence, to travel with the model.
            dev: sentences on which to choose the best epoch and stop early. An HMM has no use for them. Without
                them, a BiLSTM that has 1,000 sentences or more holds out every 20th.
            seed: decides all that is random in training.
            device: where to train, and where the tagger then decodes.
            vectors: for a BiLSTM, a text file of GloVe or word2vec vectors.
            gazetteers: for a CRF, files with a phrase on each line, or a mapping of names to phrases or to files.
                The model keeps the phrases.
            features: for a CRF, a function from a sentence, as `tag` takes it, to a list of strings or a dict for each
                word, as python-crfsuite takes them. It is not saved; see `with_features`.
            encoding: that of `vectors` and `gazetteers`, if it is not UTF-8.
            checkpoint: a file that is written after each epoch. If it exists, training resumes from it.
            on_epoch: called with an object that has an epoch's `number`, `loss`, `dev_score`, `seconds` and `restored`.
            distributed: every rank of the default process group calls this with its share of the sentences, and
                all get the HMM of the whole.
            options: changes to the kind's defaults, which `torchhmm train tagger --help` explains.
                An HMM has `order`, `smoothing`, `unknown`, `alpha`, `word_states`, `case_states` and `prune`.
                The other kinds have `epochs`, `patience`, `learning_rate`, `dropout` and `batch_words`. A CRF also
                has `margin`, and a BiLSTM `word_size`, `character_size`, `hidden_size` and `layers`.
                A transformer needs `encoder`, a Hugging Face model's name or folder, and `crf` puts a CRF on top.

        Returns:
            The trained tagger.

        Raises:
            InputError: if a sentence is malformed, there are no words, or an option is wrong or is for another kind.

        Example:
            >>> from torchhmm import Tagger
            >>> sentences = [[("they", "PRON"), ("fish", "VERB")], [("the", "DET"), ("fish", "NOUN")]]
            >>> tagger = Tagger.fit(sentences, preset="bigram-add-alpha")
            >>> tagger.tag([["the", "fish"], ["they", "fish"]])
            [['DET', 'NOUN'], ['PRON', 'VERB']]
        """
        model_options = resolve_options(kind, preset, options)
        tag_map = resolve_tag_map(tag_map)
        scheme = training.resolve_scheme(scheme)
        check_seed(seed)
        training.check_kind_allows(kind, vectors=vectors, distributed=distributed)
        sources = training.extra_sources(kind, gazetteers, features, encoding)
        if checkpoint is not None:
            check_destination(checkpoint)

        sentences = tagged_sentences(sentences, column, input_columns)
        dev = None if dev is None else tagged_sentences(dev, column, input_columns)
        sentences, held_out = training.choose_dev(kind, sentences, dev)
        corpus = RowTable.of(sentences, tag_map, drop_contacts, scheme, Ranks.of(distributed))
        record = training.new_record(
            corpus,
            column=column,
            input_columns=input_columns,
            tag_map=tag_map,
            drop_contacts=drop_contacts,
            credit=credit,
        )
        dev_columns = gold_columns(held_out, len(corpus.inputs), "dev")
        run = Run(
            seed=seed,
            device=torch.device(device),
            dev=dev_columns if held_out else None,
            score=partial(training.dev_score, tag_map=tag_map, gold=dev_columns),
            vectors=vectors,
            encoding=encoding,
            checkpoint=checkpoint,
            on_epoch=on_epoch or (lambda _: None),
            sources=sources,
        )
        model, run_record = fit_model(kind, corpus, model_options, run)
        return cls(model, record | run_record)

    def update(
        self,
        sentences: Iterable[TaggedSentence] | Dataset,
        *,
        weight: float | None = None,
        column: str | None = None,
        input_columns: Sequence[str | int] = (),
        credit: str | None = None,
        dev: Iterable[TaggedSentence] | Dataset | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        on_epoch: "Callable[[Epoch], None] | None" = None,
        distributed: bool = False,
        **options: Unpack[UpdateOptions],
    ) -> "Tagger":
        """Go on training on more tagged sentences, without the earlier ones. They may have new words and new tags.

        An HMM adds their counts to its own, and the other kinds start from their weights, on the tagger's device.
        The tagger's tag map, scheme and `drop_contacts` apply to the new sentences too.

        Args:
            sentences: as for `fit`, with the inputs that the tagger reads.
            weight: for an HMM, how many times each new sentence counts. By default once.
            column, input_columns: where a `datasets.Dataset` has them. By default as in the first training.
            credit: the new data's source and licence. The earlier credit is kept too.
            dev, seed, checkpoint, on_epoch, distributed: as for `fit`.
            options: `epochs`, `patience`, `learning_rate`, `dropout` and `batch_words`, for the kinds other than an
                HMM. By default the epochs and the rate are such that little is forgotten.

        Returns:
            A new tagger on the same device, whose `info()["training"]["updates"]` says what was done.
            This one is not changed.

        Raises:
            InputError: if a sentence is malformed, there are no words, or an option is wrong or cannot be changed.

        Example:
            >>> from torchhmm import Tagger
            >>> tagger = Tagger.fit([[("the", "DET"), ("dog", "NOUN")]])
            >>> updated = tagger.update([[("cats", "NOUN"), ("purr", "VERB")]])
            >>> updated.tag([["the", "dog"], ["cats", "purr"]])
            [['DET', 'NOUN'], ['NOUN', 'VERB']]
        """
        from torchhmm.tagging.updating.update import Request, update

        column = column or self._record["column"]
        input_columns = input_columns or self._record.get("input_columns", ())
        request = Request(
            sentences=tagged_sentences(sentences, column, input_columns),
            dev=None if dev is None else tagged_sentences(dev, column, input_columns),
            weight=weight,
            changes=options,
            credit=credit,
            seed=seed,
            checkpoint=checkpoint,
            on_epoch=on_epoch or (lambda _: None),
            distributed=distributed,
        )
        return Tagger(*update(self._model, self._record, request))

    def adapt(
        self, sentences: Iterable[Sequence[str]], *, iterations: int = 2, weight: float = 0.1, distributed: bool = False
    ) -> "Tagger":
        """Go on training an HMM tagger on unlabelled text, by Baum-Welch.

        Args:
            sentences: lists of words.
            iterations: how many rounds of Baum-Welch to run. Each is a pass over the text.
            weight: how much an unlabelled word counts beside a labelled one.
            distributed: as for `fit`.

        Returns:
            A new tagger on the same device. This one is not changed.

        Raises:
            InputError: if there are no words, or the tagger is not an HMM of order 1 or 2 that reads plain words.

        Example:
            >>> from torchhmm import Tagger
            >>> tagger = Tagger.fit([[("the", "DET"), ("dog", "NOUN")]], preset="bigram-add-alpha")
            >>> adapted = tagger.adapt([["the", "cat"]])
            >>> tagger.knows("cat"), adapted.knows("cat")
            (False, True)
        """
        model, record = training.adapt_to_text(
            self._model, self._record, sentences, iterations=iterations, weight=weight, distributed=distributed
        )
        return Tagger(model, record).to(self._model.device)

    @property
    def tags(self) -> list[str]:
        """The tag set, commonest first. Except in an HMM, the tags that `update` added come last."""
        return list(self._model.signature.tags)

    @property
    def scheme(self) -> str | None:
        """The scheme in which the tags spell chunks, such as "BIO"; or None if they are plain tags."""
        return self._model.signature.scheme

    @property
    def inputs(self) -> int:
        """How many strings the tagger reads with each word, such as 1 for a POS tag."""
        return self._model.signature.inputs

    def knows(self, word: str) -> bool:
        """Whether `word` is in the model's vocabulary. A word that is not still gets a tag.

        Example:
            >>> import torchhmm
            >>> tagger = torchhmm.load("en-upos")
            >>> tagger.knows("dog"), tagger.knows("borogove")
            (True, False)
        """
        return self._model.knows(word)

    def tag(
        self,
        sentences: Iterable[Tokens],
        *,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
        lexicon: LexiconSource | None = None,
        given: Iterable[GivenTags | None] | None = None,
    ) -> list[list[str]]:
        """Find each sentence's likeliest tags, in time linear in its length. Many sentences at once are fastest.

        Args:
            sentences: lists of words; or of (word, inputs...), if the tagger was trained with further inputs.
            pos_tagger: supplies the input of a tagger that reads one. The sentences are then plain words.
            prune: whether an HMM considers only each word's plausible tags; by default as it was trained.
            beam: an HMM keeps only this many tags at each word. By default the search is exact.
            backend: "torch", "fused" (the kernels of the tagger's device) or "auto". All give the same tags.
            lexicon: the only tags that some words may take: a mapping from a word to a tag or to several, or a file
                with a word and its tags on each line. Letter case counts.
            given: tags that are known in advance, and overrule the lexicon. For each sentence None, or for each of
                its words a tag, several tags or None.

        Returns:
            For each sentence, a tag for each word.

        Raises:
            TypeError: if a sentence is a string, or its words lack the inputs that the tagger reads.
            InputError: if `pos_tagger`, `prune` or `beam` does not suit this tagger; or if `lexicon` and `given` name
                a tag that it lacks, or leave a sentence no legal sequence of chunk tags.

        Example:
            >>> import torchhmm
            >>> torchhmm.load("en-upos").tag([["I", "work"], ["Good", "work"]])
            [['PRON', 'VERB'], ['ADJ', 'NOUN']]
            >>> torchhmm.load("en-upos").tag([["Time", "flies"]], given=[["VERB", None]])
            [['VERB', 'NOUN']]
        """
        columns = self._columns(sentences, pos_tagger, backend)
        search = Search.of(self._model, columns, given, prune=prune, beam=beam, backend=backend, lexicon=lexicon)
        return predicting.best_tags(search)

    def tag_with_confidence(
        self,
        sentences: Iterable[Tokens],
        *,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
        lexicon: LexiconSource | None = None,
        given: Iterable[GivenTags | None] | None = None,
    ) -> list[list[tuple[str, float]]]:
        """Find the tags of `tag`, and how sure the model is of each.

        Args:
            sentences, pos_tagger, prune, beam, backend, lexicon, given: as for `tag`. Probabilities ignore the beam.

        Returns:
            For each sentence, a pair for each word: its tag, and that tag's probability given the whole sentence.

        Example:
            >>> import torchhmm
            >>> [pairs] = torchhmm.load("en-upos").tag_with_confidence([["The", "dog"]])
            >>> [(tag, round(probability, 1)) for tag, probability in pairs]
            [('DET', 1.0), ('NOUN', 1.0)]
        """
        columns = self._columns(sentences, pos_tagger, backend)
        search = Search.of(self._model, columns, given, prune=prune, beam=beam, backend=backend, lexicon=lexicon)
        return predicting.tags_with_confidence(search)

    def kbest(
        self,
        sentences: Iterable[Tokens],
        *,
        k: int,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        backend: Backend = "auto",
        lexicon: LexiconSource | None = None,
        given: Iterable[GivenTags | None] | None = None,
    ) -> list[list[Tagging]]:
        """Find each sentence's k likeliest taggings. A pruning HMM chooses among each word's plausible tags.

        Args:
            k: how many to find, up to 10,000.
            sentences, pos_tagger, prune, backend, lexicon, given: as for `tag`.

        Returns:
            For each sentence its k best taggings, or all that it has, best first. Each has `tags`, and `log_prob`:
            the natural log of its probability, given the sentence and the constraints.

        Example:
            >>> import torchhmm
            >>> [taggings] = torchhmm.load("en-upos").kbest([["Time", "flies"]], k=2)
            >>> [tagging.tags for tagging in taggings]
            [['NOUN', 'NOUN'], ['NOUN', 'VERB']]
        """
        columns = self._columns(sentences, pos_tagger, backend)
        search = Search.of(self._model, columns, given, prune=prune, backend=backend, lexicon=lexicon)
        return predicting.best_taggings(search, k)

    def tag_probabilities(
        self,
        sentences: Iterable[Tokens],
        *,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        backend: Backend = "auto",
        lexicon: LexiconSource | None = None,
        given: Iterable[GivenTags | None] | None = None,
    ) -> list[list[dict[str, float]]]:
        """Find the probability of every tag at every word, given the whole sentence.

        Args:
            sentences, pos_tagger, prune, backend, lexicon, given: as for `tag`. A tag that is pruned has probability 0.

        Returns:
            For each sentence, a dictionary for each word: from every tag to its probability, likeliest first.

        Example:
            >>> import torchhmm
            >>> [[the, dog]] = torchhmm.load("en-upos").tag_probabilities([["The", "dog"]])
            >>> next(iter(dog)), round(dog["NOUN"], 1), len(dog)
            ('NOUN', 1.0, 17)
        """
        columns = self._columns(sentences, pos_tagger, backend)
        search = Search.of(self._model, columns, given, prune=prune, backend=backend, lexicon=lexicon)
        return predicting.tag_probabilities(search)

    @overload
    def stream(
        self, sentences: Iterable[Tokens], *, confidence: Literal[False] = False, **decoding: Unpack[TagOptions]
    ) -> Iterator[list[str]]: ...

    @overload
    def stream(
        self, sentences: Iterable[Tokens], *, confidence: Literal[True], **decoding: Unpack[TagOptions]
    ) -> Iterator[list[tuple[str, float]]]: ...

    @overload
    def stream(
        self, sentences: Iterable[Tokens], *, confidence: bool, **decoding: Unpack[TagOptions]
    ) -> Iterator[list[str] | list[tuple[str, float]]]: ...

    def stream(
        self, sentences: Iterable[Tokens], *, confidence: bool = False, **decoding: Unpack[TagOptions]
    ) -> Iterator[list[str] | list[tuple[str, float]]]:
        """Tag lazily, a batch at a time, so that the sentences may be more than memory holds.

        Args:
            sentences: as for `tag`. They are read only as the results are asked for.
            confidence: give what `tag_with_confidence` gives, in place of what `tag` does.
            decoding: `pos_tagger`, `prune`, `beam`, `backend` and `lexicon`, as for `tag`.

        Returns:
            An iterator over the sentences' results, in order.

        Example:
            >>> import itertools, torchhmm
            >>> endless = itertools.repeat(["The", "dog", "barked"])
            >>> next(torchhmm.load("en-upos").stream(endless))
            ['DET', 'NOUN', 'VERB']
        """
        budget = predicting.words_at_once(self._model)
        decoding["lexicon"] = resolve_lexicon(decoding.get("lexicon"), self.tags)
        if confidence:
            return lazily(partial(self.tag_with_confidence, **decoding), sentences, len, budget)
        return lazily(partial(self.tag, **decoding), sentences, len, budget)

    def tag_text(self, text: str, **decoding: Unpack[TagOptions]) -> list[list[TaggedToken]]:
        """Split raw English text into sentences and tokens, and tag them.

        Args:
            text: any number of sentences.
            decoding: `pos_tagger`, `prune`, `beam`, `backend` and `lexicon`, as for `tag`.

        Returns:
            For each sentence, its tokens, with `word`, `tag`, `confidence`, and their `start` and `end` in the text.

        Example:
            >>> import torchhmm
            >>> first, second = torchhmm.load("en-upos").tag_text("It rained. We left.")
            >>> [(token.word, token.tag, token.start) for token in second]
            [('We', 'PRON', 11), ('left', 'VERB', 14), ('.', 'PUNCT', 18)]
        """
        sentences = tokenize(text)
        words = [[token.word for token in tokens] for tokens in sentences]
        tagged_sentences = []
        for tokens, pairs in zip(sentences, self.tag_with_confidence(words, **decoding), strict=True):
            tagged_tokens = [
                TaggedToken(word, tag, confidence, start, end)
                for (word, start, end), (tag, confidence) in zip(tokens, pairs, strict=True)
            ]
            tagged_sentences.append(tagged_tokens)
        return tagged_sentences

    def chunk(self, sentences: Iterable[Tokens], **decoding: Unpack[TagOptions]) -> list[list[spans.Chunk]]:
        """Find each sentence's chunks, such as noun phrases or names.

        Args:
            sentences: as for `tag`.
            decoding: `pos_tagger`, `prune`, `beam`, `backend` and `lexicon`, as for `tag`.

        Returns:
            For each sentence, its chunks in order. A chunk has a `type`, and covers `words[start:end]`.

        Raises:
            InputError: if the tagger's tags do not spell chunks.

        Example:
            >>> from torchhmm import Tagger
            >>> sentence = [("the", "B-NP"), ("dog", "I-NP"), ("barks", "B-VP"), (".", "O")]
            >>> Tagger.fit([sentence], preset="bigram-add-alpha").chunk([["the", "cat", "barks", "."]])
            [[Chunk(type='NP', start=0, end=2), Chunk(type='VP', start=2, end=3)]]
        """
        if self.scheme is None:
            raise InputError("this tagger's tags do not spell chunks; train one on tags such as B-NP, I-NP and O")
        return list(map(spans.read_chunks, self.tag(sentences, **decoding)))

    def evaluate(
        self,
        sentences: Iterable[TaggedSentence] | Dataset,
        *,
        pos_tagger: "Tagger | None" = None,
        **decoding: Unpack[SearchOptions],
    ) -> Evaluation:
        """Tag sentences whose right tags are known, and score the result.

        Args:
            sentences: as for `fit`. Their tags go through the tag map that the tagger was trained with.
            pos_tagger: as for `tag`. Its tags replace the sentences' own input, if they have one.
            decoding: `prune`, `beam`, `backend` and `lexicon`, as for `tag`.

        Returns:
            Rates in percent, such as `accuracy`, `unknown_accuracy` and `macro_f1`, with `per_tag` and `confusions`.
            If the tags spell chunks, also conlleval's `precision`, `recall` and `f1`, with `per_type`.

        Raises:
            InputError: if a sentence is malformed, or there are no words.

        Example:
            >>> import torchhmm
            >>> gold = [[("The", "DET"), ("old", "NOUN"), ("are", "AUX"), ("wise", "ADJ")]]
            >>> scores = torchhmm.load("en-upos").evaluate(gold)
            >>> scores.accuracy, scores.confusions
            (75.0, [Confusion(gold='NOUN', predicted='ADJ', count=1)])
        """
        input_columns = () if pos_tagger else self._record.get("input_columns", ())
        sentences = tagged_sentences(sentences, self._record["column"], input_columns)
        budget = predicting.words_at_once(self._model)
        decoding["lexicon"] = resolve_lexicon(decoding.get("lexicon"), self.tags)
        if pos_tagger is None:
            batches = gold_batches(sentences, self.inputs, budget)
        else:
            backend = decoding.get("backend", "auto")
            batches = (
                [*self._columns(words, pos_tagger, backend), tags]
                for words, *_, tags in gold_batches(sentences, None, budget)
            )
        tag_map = self._record["tag_map"]
        outcomes = (predicting.outcomes(self._model, tag_map, gold, **decoding) for gold in batches)
        return score_sentences(chain.from_iterable(outcomes), self.scheme)

    def to(self, device: torch.device | str) -> "Tagger":
        """Decode on `device`, such as "cuda", from now on. Returns this same tagger.

        Example:
            >>> import torchhmm
            >>> tagger = torchhmm.load("en-upos")
            >>> tagger.to("cpu") is tagger
            True
        """
        self._model.move_to(torch.device(device))
        return self

    def with_features(self, features: FeatureFunction) -> "Tagger":
        """Give a loaded CRF the feature function that it was trained with, since a model file holds no code.

        Args:
            features: the function that `fit` was given, or one that returns the same.

        Returns:
            A new tagger on the same device. This one is not changed.

        Raises:
            InputError: if the tagger was trained without a feature function.

        Example:
            >>> import torchhmm
            >>> def lengths(words):
            ...     return [{"length": str(len(word))} for word in words]
            >>> sentences = [[("the", "DET"), ("horse", "NOUN")]]
            >>> torchhmm.Tagger.fit(sentences, kind="crf", features=lengths).save("crf.safetensors")
            >>> torchhmm.load("crf.safetensors").with_features(lengths).tag([["the", "zebra"]])
            [['DET', 'NOUN']]
        """
        from torchhmm.tagging.crf.model import CrfModel

        if not isinstance(self._model, CrfModel):
            raise InputError("only a tagger of kind crf takes a feature function")
        return Tagger(self._model.with_function(features), self._record)

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info --json` prints it.

        Returns:
            A new dictionary, with `kind`, `format_version`, `method`, `options`, `tags`, `vocabulary` and `training`.

        Example:
            >>> import torchhmm
            >>> info = torchhmm.load("en-upos").info()
            >>> info["method"], info["options"]["order"], info["training"]["column"]
            ('hmm', 2, 'upos')
        """
        return {"kind": KIND, "format_version": self._format_version(), **copy.deepcopy(self._metadata())}

    def heaviest_weights(self, count: int = 20) -> "HeaviestWeights":
        """The features and the transitions that most favour a tag, in a tagger of kind "crf".

        Args:
            count: the most to list of each.

        Returns:
            `features` and `transitions`: lists, heaviest first, whose items have a `cause`, a `tag` and a `weight`.

        Raises:
            InputError: if the tagger is of another kind, or `count` is negative.

        Example:
            >>> from torchhmm import Tagger
            >>> tagger = Tagger.fit([[("the", "DET"), ("dog", "NOUN")]] * 9, kind="crf")
            >>> [(move.cause, move.tag) for move in tagger.heaviest_weights(1).transitions]
            [('DET', 'NOUN')]
        """
        from torchhmm.tagging.crf.model import CrfModel

        if not isinstance(self._model, CrfModel):
            raise InputError("only a tagger of kind crf has weights of features to list")
        if count < 0:
            raise InputError(f"count must be 0 or more, got {count}")
        return self._model.heaviest_weights(count)

    def __repr__(self) -> str:
        metadata = self._model.metadata()
        return f"<Tagger: {metadata['method']}, {len(self.tags)} tags, {metadata['vocabulary']:,} words>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        record = file.metadata["training"]
        training.check_record(record)
        return cls(read_model_of(file), record)

    def pack(self) -> ModelFile:
        from torchhmm.tagging.crf.model import CrfModel

        file = ModelFile(KIND, self._format_version(), self._metadata(), self._model.arrays())
        return self._model.stored(file) if isinstance(self._model, CrfModel) else file

    def _format_version(self) -> int:
        """The earliest version that can hold the model."""
        if type(self._model) is Hmm and self.scheme is None:
            return 1
        return getattr(self._model, "format_version", 2)

    def _metadata(self) -> dict[str, Any]:
        return self._model.metadata() | {"training": self._record}

    def _columns(self, sentences: Iterable[Tokens], pos_tagger: "Tagger | None", backend: Backend) -> list[Sentences]:
        """The words, and then each input that the model reads."""
        if pos_tagger is None:
            return token_columns(sentences, self.inputs)
        check_pos_tagger(self, pos_tagger)
        (words,) = token_columns(sentences, 0)
        return [words, pos_tagger.tag(words, backend=backend)]


def check_pos_tagger(tagger: Tagger, pos_tagger: Tagger) -> None:
    """Raises unless `pos_tagger` writes the tags that `tagger` reads with each word."""
    if not isinstance(pos_tagger, Tagger):
        raise TypeError(f"pos_tagger must be a Tagger, such as torchhmm.load('en-xpos'); got {pos_tagger!r:.60}")
    check_supplies_input(pos_tagger._model, tagger._model)


def model_of(tagger: Tagger) -> Model:
    """The model behind a tagger, for this package's own use."""
    return tagger._model
