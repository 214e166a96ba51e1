"""The tagger as users meet it."""

import copy
import gc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch

from torchhmm.learning.options import check_seed
from torchhmm.nn.distributed import Ranks
from torchhmm.ops.backend import Backend
from torchhmm.storage.errors import InputError, check_choice, excerpt
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import check_destination
from torchhmm.streaming.batches import lazily
from torchhmm.tagging.fitting import Run, fit_model, read_model_of
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.metrics import Evaluation, Outcome, score_sentences
from torchhmm.tagging.model import Batch, Decoding, Model, Sentences
from torchhmm.tagging.options import resolve_options
from torchhmm.tagging.tokens import Tokens, gold_batches, gold_columns, token_columns, word_lists
from torchhmm.tagging.training_set import RowTable, TaggedSentence
from torchhmm.text import spans
from torchhmm.text.spool import Spool
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.text.tokenizing.sentences import tokenize
from torchhmm.text.words import normal_form
from torchhmm.version import __version__

if TYPE_CHECKING:
    from torchhmm.learning.epochs import Epoch

KIND = "tagger"
FORMAT_VERSION = 2

# Enough words to hide the cost of a call, and few enough that look-up and decoding can overlap.
_WORDS_AT_ONCE = 1 << 18
_DEVICE_WORDS_AT_ONCE = 1 << 22
# With no dev set, a BiLSTM stops early on every 20th sentence, if there are enough for that to mean something.
_HELD_OUT_STEP, _MIN_SENTENCES_TO_HOLD_OUT = 20, 1000


class TaggedToken(NamedTuple):
    """A token of raw text; `text[start:end]` is `word`."""

    word: str
    tag: str
    confidence: float
    start: int
    end: int


class Tagger(SavedModel):
    """Gives each word a tag. Make one with `Tagger.fit` or `torchhmm.load`."""

    def __init__(self, model: Model, training: dict[str, Any]) -> None:
        self._model, self._training = model, training

    @classmethod
    def fit(
        cls,
        sentences: Iterable[TaggedSentence],
        *,
        kind: str = "hmm",
        preset: str = "default",
        scheme: str = "auto",
        tag_map: Mapping[str, str] | PathLike | None = None,
        drop_contacts: bool = False,
        column: str | None = None,
        input_columns: Sequence[str | int] = (),
        credit: str | None = None,
        dev: Iterable[TaggedSentence] | None = None,
        seed: int = 0,
        device: torch.device | str = "cpu",
        vectors: PathLike | None = None,
        encoding: str | None = None,
        checkpoint: PathLike | None = None,
        on_epoch: "Callable[[Epoch], None] | None" = None,
        distributed: bool = False,
        **options: Any,
    ) -> "Tagger":
        """Train on sentences of (word, tag), or of (word, further inputs..., tag) such as (word, POS, chunk tag).

        Args:
            kind: "hmm", "crf", "bilstm" or "bilstm-crf".
            preset: a named set of HMM options: "default", "most-frequent", "most-frequent-classes",
                "bigram-classes" or "bigram-add-alpha".
            scheme: "BIO" or "BIOES" to learn and write chunks in that scheme, "none" for plain tags, or "auto" to
                go by the tags.
            tag_map: fine tags to coarse ones: a mapping, a two-column file, or "universal" for Penn tags.
                Tags that it does not list stay as they are.
            drop_contacts: keep e-mail addresses, URLs and phone numbers out of the vocabulary.
            column: where the tags came from, such as "xpos"; the command line then uses it by default.
                Likewise `input_columns`.
            credit: the data's source and licence, to travel with the model.
            dev: sentences on which to choose the best epoch and stop early. An HMM has no use for them.
            vectors: for a BiLSTM, a text file of GloVe or word2vec vectors, in `encoding`.
            checkpoint: a file that is written after each epoch. If it exists, training resumes from it.
            on_epoch: called with each epoch's `number`, `loss`, `dev_score`, `seconds` and `restored`.
            distributed: every rank of the default process group calls this with its share of the sentences, and
                all get the HMM of the whole.
            options: the kind's own, such as `order` or `epochs`.
        """
        resolved, mapping = resolve_options(kind, preset, options), resolve_tag_map(tag_map)
        scheme = scheme.upper() if isinstance(scheme, str) and scheme.upper() in spans.SCHEMES else scheme
        check_choice("scheme", scheme, ("auto", *spans.SCHEMES, "none"))
        check_seed(seed)
        if vectors is not None and not kind.startswith("bilstm"):
            raise InputError(f"vectors are for kinds bilstm and bilstm-crf, not {kind}; leave them out")
        if distributed and kind != "hmm":
            raise InputError(f"only kind hmm is trained by several processes; train the {kind} in one")
        if checkpoint is not None:
            check_destination(checkpoint)
        held_out = None if dev is None or kind == "hmm" else [list(sentence) for sentence in dev]
        if held_out is not None and not any(held_out):
            raise InputError("dev holds no tagged words; give some, or leave it out")
        if held_out is None and kind.startswith("bilstm"):
            sentences, held_out = _hold_out([list(sentence) for sentence in sentences])
        data = RowTable.of(sentences, mapping, drop_contacts, scheme, Ranks.of(distributed))
        if isinstance(input_columns, str) or len(input_columns) not in (0, len(data.inputs)):
            raise InputError(f"input_columns must list one name for each of the {len(data.inputs)} inputs")
        training = {
            "sentences": data.spool.sentences,
            "tokens": int(data.spool.counts.sum()),
            "column": None if column is None else str(column),
            **({"input_columns": list(map(str, input_columns))} if data.inputs else {}),
            "tag_map": mapping,
            "drop_contacts": bool(drop_contacts),
            "credit": credit,
            "torchhmm_version": __version__,
        }
        gold = gold_columns(held_out or [], len(data.inputs), "dev")

        def score(model: Model) -> float:
            return score_sentences(cls(model, training)._outcomes(*gold), model.signature.scheme).headline

        run = Run(
            seed,
            torch.device(device),
            gold if held_out else None,
            score,
            vectors,
            encoding,
            checkpoint,
            on_epoch or (lambda _: None),
        )
        model, record = fit_model(kind, data, resolved, run)
        return cls(model, training | record)

    def adapt(
        self, sentences: Iterable[Sequence[str]], *, iterations: int = 2, weight: float = 0.1, distributed: bool = False
    ) -> "Tagger":
        """A new HMM tagger that has gone on training on unlabelled lists of words, by Baum-Welch.

        Args:
            weight: how much an unlabelled word counts beside a labelled one.
            distributed: as for `fit`.
        """
        from torchhmm.tagging.hmm.adaptation import adapt

        if type(iterations) is not int or iterations < 1 or not 1e-6 <= weight <= 1e6:
            raise InputError(f"iterations must be at least 1 and weight positive, got {iterations!r} and {weight!r}")
        if type(self._model) is not Hmm:
            raise InputError("only a tagger of kind hmm, without input columns, can learn from unlabelled text")
        if self._model.options.order == 0:
            raise InputError("a model of order 0 has no context to learn from unlabelled text with; use order 1 or 2")
        text = Spool(word_lists(sentences), Ranks.of(distributed))
        if not text.items:
            raise InputError("there are no unlabelled words to train on")
        model = adapt(self._model, text, iterations, weight, bool(self._training.get("drop_contacts")))
        record = {"tokens": int(text.counts.sum()), "iterations": iterations, "weight": weight}
        return Tagger(model, self._training | {"unlabelled": record}).to(self._model.device)

    @property
    def tags(self) -> list[str]:
        """The tag set, commonest first."""
        return list(self._model.signature.tags)

    @property
    def scheme(self) -> str | None:
        """ "BIO" or "BIOES" if the tags spell chunks."""
        return self._model.signature.scheme

    @property
    def inputs(self) -> int:
        """How many strings the tagger reads with each word, such as 1 for a POS tag."""
        return self._model.signature.inputs

    def knows(self, word: str) -> bool:
        """Whether the word is in the model's vocabulary."""
        return self._model.knows(word)

    def tag(
        self,
        sentences: Iterable[Tokens],
        *,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
    ) -> list[list[str]]:
        """The likeliest tags for each list of words, or of (word, inputs...) if the tagger was trained with inputs.

        Args:
            pos_tagger: supplies the one input of such a tagger, which then takes plain words.
            prune: whether an HMM considers only each word's plausible tags; by default as it was trained.
            beam: an HMM keeps only this many tags at each word. By default the search is exact.
            backend: "torch", "fused" (the kernels of the tagger's device) or "auto". All give the same tags.
        """
        return self._decode(self._columns(sentences, pos_tagger, backend), Decoding(prune, beam, backend, False))

    def tag_with_confidence(
        self,
        sentences: Iterable[Tokens],
        *,
        pos_tagger: "Tagger | None" = None,
        prune: bool | None = None,
        beam: int | None = None,
        backend: Backend = "auto",
    ) -> list[list[tuple[str, float]]]:
        """The tags of `tag`, each with its posterior probability given the whole sentence."""
        return self._decode(self._columns(sentences, pos_tagger, backend), Decoding(prune, beam, backend, True))

    def stream(self, sentences: Iterable[Tokens], *, confidence: bool = False, **decoding: Any) -> Iterator[list[Any]]:
        """What `tag` or `tag_with_confidence` gives, lazily, so that the sentences may be more than memory holds."""
        decode = self.tag_with_confidence if confidence else self.tag
        return lazily(lambda batch: decode(batch, **decoding), sentences, len, self._words_at_once)

    def tag_text(self, text: str, **decoding: Any) -> list[list[TaggedToken]]:
        """Split raw English text into sentences and tokens, and tag them. Options as for `tag`."""
        sentences = tokenize(text)
        tagged = self.tag_with_confidence([[token.word for token in tokens] for tokens in sentences], **decoding)
        return [
            [TaggedToken(word, *found, start, end) for (word, start, end), found in zip(tokens, tags, strict=True)]
            for tokens, tags in zip(sentences, tagged, strict=True)
        ]

    def chunk(self, sentences: Iterable[Tokens], **decoding: Any) -> list[list[spans.Chunk]]:
        """Each sentence's chunks, as (type, start, end). Arguments as for `tag`."""
        if self.scheme is None:
            raise InputError("this tagger's tags do not spell chunks; train one on tags such as B-NP, I-NP and O")
        return list(map(spans.read_chunks, self.tag(sentences, **decoding)))

    def evaluate(
        self, sentences: Iterable[TaggedSentence], *, pos_tagger: "Tagger | None" = None, **decoding: Any
    ) -> Evaluation:
        """Score against sentences like those of training, with tags mapped likewise. Options as for `tag`.

        With `pos_tagger`, its tags replace the sentences' own input, if they have one.
        """
        batches = gold_batches(sentences, self.inputs if pos_tagger is None else None, self._words_at_once)
        if pos_tagger is not None:
            backend = decoding.get("backend", "auto")
            batches = ([*self._columns(words, pos_tagger, backend), tags] for words, *_, tags in batches)
        outcomes = (outcome for columns in batches for outcome in self._outcomes(*columns, **decoding))
        return score_sentences(outcomes, self.scheme)

    def to(self, device: torch.device | str) -> "Tagger":
        """Decode on `device` from now on. Returns this tagger."""
        self._model.move_to(torch.device(device))
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it."""
        return {"kind": KIND, "format_version": self._format_version(), **copy.deepcopy(self._metadata())}

    def __repr__(self) -> str:
        metadata = self._model.metadata()
        return f"<Tagger: {metadata['method']}, {len(self.tags)} tags, {metadata['vocabulary']:,} words>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        training = file.metadata["training"]
        if not isinstance(training["column"], str | None) or not isinstance(training["tag_map"], dict):
            raise InputError("its training record is malformed")
        if not isinstance(names := training.get("input_columns", []), list) or set(map(type, names)) - {str}:
            raise InputError("its input columns are malformed")
        resolve_tag_map(training["tag_map"])
        return cls(read_model_of(file), training)

    def pack(self) -> ModelFile:
        return ModelFile(KIND, self._format_version(), self._metadata(), self._model.arrays())

    @property
    def _words_at_once(self) -> int:
        return _WORDS_AT_ONCE if self._model.device.type == "cpu" else _DEVICE_WORDS_AT_ONCE

    def _format_version(self) -> int:
        """The earliest that can hold the model."""
        return 1 if type(self._model) is Hmm and self.scheme is None else FORMAT_VERSION

    def _metadata(self) -> dict[str, Any]:
        return self._model.metadata() | {"training": self._training}

    def _columns(self, sentences: Iterable[Tokens], pos_tagger: "Tagger | None", backend: Backend) -> list[Sentences]:
        if pos_tagger is None:
            return token_columns(sentences, self.inputs)
        check_pos_tagger(self, pos_tagger)
        (words,) = token_columns(sentences, 0)
        return [words, pos_tagger.tag(words, backend=backend)]

    def _outcomes(
        self, *columns: Sentences, prune: bool | None = None, beam: int | None = None, backend: Backend = "auto"
    ) -> list[Outcome]:
        """`columns` are the words, the inputs and the gold tags."""
        predicted = self._decode(list(columns[:-1]), Decoding(prune, beam, backend, False))
        tag_map = self._training["tag_map"]
        outcomes = [
            Outcome(list(map(tag_map.get, tags, tags)), guesses, list(map(self.knows, words)))
            for words, tags, guesses in zip(columns[0], columns[-1], predicted, strict=True)
        ]
        if self.scheme is not None:
            spans.check_chunk_tags({tag for outcome in outcomes for tag in outcome.gold})
        return outcomes

    def _decode(self, columns: list[Sentences], decoding: Decoding) -> list[list[Any]]:
        count = len(columns[0])
        lengths = np.fromiter(map(len, columns[0]), np.int64, count)
        ends = np.concatenate([[0], lengths.cumsum()])
        cuts = sorted({*ends.searchsorted(np.arange(0, ends[-1], self._words_at_once)).tolist(), 0, count})
        batches = [Batch([own[first:stop] for own in columns], lengths[first:stop]) for first, stop in pairwise(cuts)]
        tagged = _empty_lists(count)
        for (first, stop), decoded in zip(pairwise(cuts), self._model.decode(batches, decoding), strict=True):
            found = decoded.as_list()
            bounds = (ends[first : stop + 1] - ends[first]).tolist()
            for row, start, end in zip(tagged[first:stop], bounds, bounds[1:], strict=False):
                row += found[start:end]
        return tagged


def check_pos_tagger(tagger: Tagger, pos_tagger: Tagger) -> None:
    if not isinstance(pos_tagger, Tagger):
        raise TypeError(f"pos_tagger must be a Tagger, such as torchhmm.load('en-xpos'); got {pos_tagger!r:.60}")
    if tagger.inputs != 1 or pos_tagger.inputs:
        raise InputError("a POS model reads plain words, for a model that reads one input with each word; leave it out")
    wanted, given = tagger._model.input_values(), set(map(normal_form, pos_tagger.tags))
    if 2 * len(given.intersection(wanted)) < min(len(wanted), len(given)):
        raise InputError(
            f"the POS model writes tags such as {excerpt(pos_tagger.tags[0])}, but this model reads tags such as "
            f"{excerpt(next(tag for tag in wanted if tag not in given))}; choose one with its tag set"
        )


def _hold_out(sentences: list[list[Any]]) -> tuple[list[list[Any]], list[list[Any]] | None]:
    """Sentences that are held out leave an empty place, so that errors still give the right index."""
    if sum(map(bool, sentences)) < _MIN_SENTENCES_TO_HOLD_OUT:
        return sentences, None
    held = set([index for index, sentence in enumerate(sentences) if sentence][::_HELD_OUT_STEP])
    return [[] if index in held else sentence for index, sentence in enumerate(sentences)], [
        sentences[index] for index in sorted(held)
    ]


def _empty_lists(count: int) -> list[list[Any]]:
    """Made one by one and full, these would set the garbage collector sweeping, at a cost above the tagging's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return [[] for _ in range(count)]
    finally:
        if was_enabled:
            gc.enable()


def model_of(tagger: Tagger) -> Model:
    return tagger._model
