"""The parser as users meet it."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

import torch

from torchhmm.learning.options import changed, check_seed, check_whole, from_preset
from torchhmm.ops.backend import Backend
from torchhmm.parsing.grammar.closure import INFINITE
from torchhmm.parsing.grammar.grammar import Grammar
from torchhmm.parsing.inference.chart_model import ChartModel, Sentences, SpanPosteriors
from torchhmm.parsing.inference.grammar_model import GrammarModel
from torchhmm.parsing.inference.limits import Limits
from torchhmm.parsing.inference.reestimation import reestimate
from torchhmm.parsing.learned.latent_counts import LatentCounts
from torchhmm.parsing.learned.latent_model import LatentModel
from torchhmm.parsing.learned.latent_training import Iteration, train_latent
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.parsing.metrics import ParseEvaluation, score_trees
from torchhmm.parsing.options import PRESETS
from torchhmm.parsing.trees.tree import Tree, as_tree
from torchhmm.parsing.trees.treebank import cleaned, flaw
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.streaming.batches import lazily
from torchhmm.tagging.tokens import word_lists
from torchhmm.version import __version__

KIND = "parser"
FORMAT_VERSION = 1
NO_PARSE, TOO_LONG = "no parse", "too long"

_WORDS_AT_ONCE = 5000

Result = TypeVar("Result")


class Parse(NamedTuple):
    tree: Tree | None
    log_prob: float
    """-inf with no parse, and NaN for a sentence that is too long."""
    problem: str | None = None
    """ "no parse" or "too long", when there is no tree."""


class Reestimation(NamedTuple):
    parser: "Parser"
    log_likelihoods: list[float]
    """Before each update, and after the last."""
    skipped: int
    """Sentences that have no parse, or are too long."""


class Parser(SavedModel):
    """Parses with a grammar. Make one from a `Grammar`, with `Parser.fit` or with `torchhmm.load`.

    Methods take lists of words, and these keywords:
        max_length: a longer sentence is not tried, and keeps its place with a value that says so.
        memory: the megabytes that a batch may take.
        backend: "torch", "fused" (kernels on the CPU; a GPU has none for parsing) or "auto".
    """

    def __init__(self, grammar: Grammar) -> None:
        if not isinstance(grammar, Grammar):
            raise TypeError(f"grammar must be a Grammar, as from Grammar.from_string; got {grammar!r:.60}")
        self._model: ChartModel = GrammarModel(grammar)
        self._training: dict[str, Any] = {}

    @classmethod
    def fit(
        cls,
        trees: Iterable[Any],
        *,
        preset: str = "latent",
        seed: int = 0,
        drop_contacts: bool = False,
        credit: str | None = None,
        device: torch.device | str = "cpu",
        backend: Backend = "auto",
        on_iteration: Callable[[Iteration], None] | None = None,
        **options: Any,
    ) -> "Parser":
        """Learn from trees, their brackets or NLTK trees. Traces and function tags are removed first.

        Args:
            preset: "latent", "markov" or "plain".
            drop_contacts: keep e-mail addresses, URLs and phone numbers out of the vocabulary.
            credit: the data's source and licence, to travel with the model.
            on_iteration: called with each EM iteration's `number`, `substates` and `loss`.
            options: changes to the preset: vertical, horizontal, substates, grammars, iterations.
        """
        resolved, kept = from_preset(PRESETS, preset, options), _cleaned(trees, tagged=True)
        check_seed(seed)
        if not kept:
            raise InputError("there are no trees to train on")
        sentences = [tree.words() for tree in kept]
        model, derivations = TreebankModel.count_trees(kept, resolved, drop_contacts)
        if resolved.substates > 1:
            report = on_iteration or (lambda _: None)
            model = LatentModel(
                model, train_latent(model, derivations, sentences, seed, torch.device(device), backend, report)
            )
        sizes = {"sentences": len(kept), "tokens": sum(map(len, sentences))}
        record = sizes | {
            "seed": seed,
            "drop_contacts": bool(drop_contacts),
            "credit": credit,
            "torchhmm_version": __version__,
        }
        return cls._of(model, record).to(device)

    @property
    def grammar(self) -> Grammar | None:
        """None for a parser that was learnt from trees."""
        return self._model.source if isinstance(self._model, GrammarModel) else None

    def knows(self, word: str) -> bool:
        return self._model.knows(word)

    def parse(self, sentences: Iterable[Sequence[str]], **limits: Any) -> list[Parse]:
        """The best tree of each sentence."""

        def parse_batch(batch: Sentences, backend: Backend) -> list[Parse]:
            return [
                Parse(None, -math.inf, NO_PARSE) if own is None else Parse(*own)
                for own in self._model.parse(batch, backend)
            ]

        def parse_empty() -> Parse:
            return next(self.parses([]), Parse(None, -math.inf, NO_PARSE))

        return self._run(parse_batch, sentences, parse_empty, Parse(None, math.nan, TOO_LONG), **limits)

    def stream(self, sentences: Iterable[Sequence[str]], **limits: Any) -> Iterator[Parse]:
        """What `parse` gives, lazily, so that the sentences may be more than memory holds."""
        return lazily(lambda batch: self.parse(batch, **limits), word_lists(sentences), len, _WORDS_AT_ONCE)

    def parses(self, sentence: Sequence[str], **limits: Any) -> Iterator[Parse]:
        """All the parses of one sentence, lazily and best first. There may be no end to them."""
        (words,), settings = word_lists([sentence]), changed(Limits(), limits)
        if settings.exclude(self._model, words):
            raise InputError(f"the sentence has {len(words):,} words, too many to parse; raise max_length or memory")
        return (Parse(*found) for found in self._model.parses(words, settings.backend))

    def kbest(self, sentences: Iterable[Sequence[str]], *, k: int, **limits: Any) -> list[list[Parse]]:
        """Each sentence's k best parses, or as many as it has; none if it is too long."""
        check_whole("k", k, 1, 10**9)
        settings = changed(Limits(), limits)
        return [
            [] if settings.exclude(self._model, words) else list(islice(self.parses(words, **limits), k))
            for words in word_lists(sentences)
        ]

    def recognize(self, sentences: Iterable[Sequence[str]], **limits: Any) -> list[bool | None]:
        """Whether each sentence has a parse; None if it is too long."""
        return self._run(
            self._model.recognise,
            sentences,
            lambda: self._model.grammar.start in self._model.compiled.empties.symbols,
            None,
            **limits,
        )

    def log_prob(self, sentences: Iterable[Sequence[str]], **limits: Any) -> list[float]:
        """Summed over each sentence's parses; -inf with none, and NaN if it is too long."""
        return self._run(self._model.log_probs, sentences, self._model.empty_log_prob, math.nan, **limits)

    def count(self, sentences: Iterable[Sequence[str]], **limits: Any) -> list[int | float | None]:
        """The exact number of parses; `math.inf` if there is no end to them, and None if the sentence is too long."""

        def count_empty() -> int | float:
            found = self._model.compiled.empties.counts.get(self._model.grammar.start, 0)
            return math.inf if found is INFINITE else found

        return self._run(self._model.count, sentences, count_empty, None, **limits)

    def span_posteriors(self, sentences: Iterable[Sequence[str]], **limits: Any) -> list[SpanPosteriors | None]:
        """For each (label, start, end), how many such brackets a parse is expected to have; None if too long."""
        return self._run(self._model.span_posteriors, sentences, dict, None, **limits)

    def tree_log_prob(self, trees: Iterable[Any], *, backend: Backend = "auto") -> list[float]:
        """Of each tree with its words; -inf for one that the parser cannot make."""
        return self._model.tree_log_probs(
            [as_tree(tree, f"trees[{index}]") for index, tree in enumerate(_many(trees))], backend
        )

    def reestimate(
        self, sentences: Iterable[Sequence[str]], *, iterations: int = 10, tolerance: float = 1e-6, **limits: Any
    ) -> Reestimation:
        """Fit the grammar's probabilities to raw sentences by inside-outside. This parser stays as it is.

        Args:
            tolerance: stop once an update gains less than this for each word.
        """
        check_whole("iterations", iterations, 1, 10**6)
        if self.grammar is None:
            raise InputError("only a parser made from a Grammar can be re-estimated; see Grammar.from_trees")
        listed, settings = list(word_lists(sentences)), changed(Limits(), limits)
        usable = [words for words, works in zip(listed, self.recognize(listed, **limits), strict=True) if works]
        if not usable:
            raise InputError("none of the sentences has a parse; check that the grammar has their words")
        model, history = reestimate(self.grammar, usable, iterations, tolerance, settings, self._model.device)
        parser = self._of(model, {"sentences": len(usable), "iterations": len(history) - 1})
        return Reestimation(parser, history, len(listed) - len(usable))

    def evaluate(self, trees: Iterable[Any], **limits: Any) -> ParseEvaluation:
        """Parse the gold trees' words, and score the labelled brackets."""
        gold = _cleaned(trees, tagged=False)
        return score_trees(
            gold, [own.tree and cleaned(own.tree) for own in self.parse([tree.words() for tree in gold], **limits)]
        )

    def to(self, device: torch.device | str) -> "Parser":
        """Parse on `device` from now on. Returns this parser."""
        if torch.device(device) != self._model.device:
            self._model.move_to(torch.device(device))
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it."""
        return {"kind": KIND, "format_version": FORMAT_VERSION, **copy.deepcopy(self._metadata())}

    def __repr__(self) -> str:
        metadata = self._model.metadata()
        return f"<Parser: {metadata['method']}, {metadata['rules']:,} rules, {metadata['vocabulary']:,} words>"

    def _metadata(self) -> dict[str, Any]:
        return self._model.metadata() | {"training": self._training}

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        method, training = file.metadata["method"], file.metadata["training"]
        if method not in ("grammar", "treebank") or not isinstance(training, dict):
            raise ValueError("its description is malformed")
        if method == "grammar":
            return cls._of(GrammarModel.from_file(file), training)
        base = TreebankModel.from_file(file)
        return cls._of(
            base if base.treebank.options.substates == 1 else LatentModel(base, LatentCounts.from_file(file, base)),
            training,
        )

    def pack(self) -> ModelFile:
        return ModelFile(KIND, FORMAT_VERSION, self._metadata(), self._model.arrays())

    @classmethod
    def _of(cls, model: ChartModel, training: dict[str, Any]) -> Self:
        parser = cls.__new__(cls)
        parser._model, parser._training = model, training
        return parser

    def _run(
        self,
        method: Callable[[Sentences, Backend], Sequence[Result]],
        sentences: Iterable[Sequence[str]],
        of_empty: Callable[[], Result],
        of_too_long: Result,
        **limits: Any,
    ) -> list[Result]:
        listed, settings = list(word_lists(sentences)), changed(Limits(), limits)
        results = [of_too_long if words else of_empty() for words in listed]
        for batch in settings.batches(self._model, listed):
            for index, result in zip(batch, method([listed[index] for index in batch], settings.backend), strict=True):
                results[index] = result
        return results


def _many(trees: Any) -> Iterable[Any]:
    if isinstance(trees, str | Tree) or callable(getattr(trees, "label", None)):
        raise TypeError("trees must be a list of trees; to read a file, use read_trees")
    return trees


def _cleaned(trees: Iterable[Any], tagged: bool) -> list[Tree]:
    kept = []
    for index, given in enumerate(_many(trees)):
        if (tree := cleaned(as_tree(given, f"trees[{index}]"))) is not None:
            if tagged and (problem := flaw(tree)):
                raise InputError(f"in trees[{index}], {problem}")
            kept.append(tree)
    return kept
