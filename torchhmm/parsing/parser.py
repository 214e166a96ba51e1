"""The parser as users meet it. It checks and batches the input, and leaves the work to a `ChartModel`."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, Self, TypeVar, Unpack

import torch

from torchhmm.learning.options import check_seed, check_whole, from_preset
from torchhmm.ops.backend import Backend
from torchhmm.parsing.grammar.grammar import Grammar
from torchhmm.parsing.inference.chart_model import ChartModel, ScoredTree, Sentences
from torchhmm.parsing.inference.given_tags import GivenTags, make_words_plain, with_tags
from torchhmm.parsing.inference.grammar_model import GrammarModel
from torchhmm.parsing.inference.labelled_spans import SpanPosteriors
from torchhmm.parsing.inference.limits import DEVICE_BATCH_SCALE, LimitOptions, Limits
from torchhmm.parsing.inference.reestimation import reestimate
from torchhmm.parsing.learned.latent_counts import LatentCounts
from torchhmm.parsing.learned.latent_model import LatentModel
from torchhmm.parsing.learned.latent_training import Iteration, train_latent
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.parsing.metrics import ParseEvaluation, score_trees
from torchhmm.parsing.options import PRESETS, PresetChanges
from torchhmm.parsing.trees.tree import Tree, TreeLike, as_tree
from torchhmm.parsing.trees.treebank import cleaned, flaw
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.streaming.batches import lazily
from torchhmm.text.checks import word_lists
from torchhmm.version import __version__

KIND = "parser"
FORMAT_VERSION = 1
NO_PARSE = "no parse"
TOO_LONG = "too long"

_WORDS_AT_ONCE = 5000

Result = TypeVar("Result")


class Parse(NamedTuple):
    """A sentence's tree, or the reason why it has none."""

    tree: Tree | None
    log_prob: float
    """The natural log of the tree's probability; -inf with no parse, and NaN for a sentence that is too long."""
    problem: str | None = None
    """When there is no tree, "no parse" or "too long"."""


class Reestimation(NamedTuple):
    """What `Parser.reestimate` gives."""

    parser: "Parser"
    log_likelihoods: list[float]
    """Before each update, and after the last."""
    skipped: int
    """How many sentences have no parse, or are too long."""


_TOO_LONG_PARSE = Parse(tree=None, log_prob=math.nan, problem=TOO_LONG)


class Parser(SavedModel):
    """A constituency parser. Make one from a `Grammar`, with `Parser.fit` or with `torchhmm.load`.

    It fills a chart (Kasami 1965, Younger 1967), in time cubic and memory quadratic in a sentence's length. A
    sentence is a list of words. The methods that take sentences share these keywords, which they call `limits`:
        max_length: a sentence of more words, by default 200, is not tried, and gets a result that says so.
        memory: the megabytes that a batch of sentences may take; by default 512, or a quarter of a CUDA device.
        backend: "torch", "fused" (kernels on the CPU; a GPU has none for parsing) or "auto".

    Args:
        grammar: any context-free grammar. Results are exact, and trees come back in its rules.

    Raises:
        InputError: if a cycle of unary rules has probability 1 or more.

    Example:
        >>> from torchhmm import Grammar, Parser
        >>> parser = Parser(Grammar.from_string("S -> N V\\nN -> 'dogs' | 'cats'\\nV -> 'bark'"))
        >>> print(parser.parse([["dogs", "bark"]])[0].tree)
        (S (N dogs) (V bark))
    """

    def __init__(self, grammar: Grammar) -> None:
        if not isinstance(grammar, Grammar):
            raise TypeError(f"grammar must be a Grammar, as from Grammar.from_string; got {grammar!r:.60}")
        self._model: ChartModel = GrammarModel(grammar)
        self._training: dict[str, object] = {}

    @classmethod
    def fit(
        cls,
        trees: Iterable[TreeLike],
        *,
        preset: str = "latent",
        seed: int = 0,
        drop_contacts: bool = False,
        credit: str | None = None,
        device: torch.device | str = "cpu",
        backend: Backend = "auto",
        on_iteration: Callable[[Iteration], None] | None = None,
        **options: Unpack[PresetChanges],
    ) -> "Parser":
        """Learns a parser from a treebank. It guesses the tags of unknown words from their spelling.

        Args:
            trees: `Tree`s, their brackets or NLTK trees. Traces and function tags are removed first.
            preset: "latent" learns sub-symbols by EM (Petrov and others 2006), and is the most accurate. "markov"
                marks phrases with their ancestors (Klein and Manning 2003), and "plain" keeps the treebank's rules.
            seed: for the noise that parts the sub-symbols.
            drop_contacts: keep e-mail addresses, URLs and phone numbers out of the vocabulary.
            credit: the data's source and licence, to travel with the model.
            device: where to train, and then to parse.
            backend: "torch", "fused" or "auto", for EM.
            on_iteration: called after each EM iteration, with an object that has its `number`, `substates` and `loss`.
            options: changes to the preset. `vertical` and `horizontal` are as for `Grammar.from_trees`. `substates` is
                1, 2, 4, 8 or 16 for each symbol, `grammars` how many latent grammars vote, and `iterations` the rounds
                of EM after each halving of the symbols.

        Raises:
            InputError: for a bad option, a word without a tag, or no trees.

        Example:
            >>> from torchhmm import Parser
            >>> parser = Parser.fit(["(S (N dogs) (V bark))", "(S (N cats) (V purr))"], preset="plain")
            >>> print(parser.parse([["owls", "hoot"]])[0].tree)
            (S (N owls) (V hoot))
        """
        settings = from_preset(PRESETS, preset, options)
        treebank = _cleaned_trees(trees, tagged=True)
        check_seed(seed)
        if not treebank:
            raise InputError("there are no trees to train on")
        sentences = [tree.words() for tree in treebank]
        model, derivations = TreebankModel.count_trees(treebank, settings, drop_contacts)
        if settings.substates > 1:
            counts = train_latent(model, derivations, sentences, seed, torch.device(device), backend, on_iteration)
            model = LatentModel(model, counts)
        training: dict[str, object] = {
            "sentences": len(treebank),
            "tokens": sum(map(len, sentences)),
            "seed": seed,
            "drop_contacts": bool(drop_contacts),
            "credit": credit,
            "torchhmm_version": __version__,
        }
        return cls._of(model, training).to(device)

    @property
    def grammar(self) -> Grammar | None:
        """The grammar that it parses with; None for a parser that was learnt from trees."""
        return self._model.source if isinstance(self._model, GrammarModel) else None

    def knows(self, word: str) -> bool:
        """Whether `word` is in the grammar, or in the vocabulary that was learnt from trees.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> 'dogs' 'bark'"))
            >>> parser.knows("dogs"), parser.knows("cats")
            (True, False)
        """
        return self._model.knows(word)

    def parse(
        self, sentences: Iterable[Sequence[str]], *, tags: GivenTags | None = None, **limits: Unpack[LimitOptions]
    ) -> list[Parse]:
        """The best tree of each sentence.

        Args:
            sentences: lists of words.
            tags: for each sentence, the tag that each word must have, or None for a word that is free. A tag holds
                even for a word that the parser has never seen with it.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Returns:
            A `Parse` for each sentence, with its `tree` and the tree's `log_prob`. Where the tree is None, `problem`
            is "no parse" or "too long".

        Raises:
            InputError: for a tag that the parser does not have, or tags that do not match the words in number.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> S S [0.2] | 'a' [0.8]"))
            >>> good, bad = parser.parse([["a", "a"], ["b"]])
            >>> good.tree, round(good.log_prob, 3), bad.problem
            (<Tree (S (S a) (S a))>, -2.056, 'no parse')
        """

        def parse_batch(batch: Sentences, backend: Backend) -> list[Parse]:
            return list(map(_as_parse, self._model.parse(batch, backend)))

        def parse_empty() -> Parse:
            return _as_parse(next(self._model.parses([], "auto"), None))

        tagged = self._with_tags(sentences, tags)
        parses = self._run(parse_batch, tagged, limits, if_empty=parse_empty, if_too_long=_TOO_LONG_PARSE)
        if tags is not None:
            _make_words_plain(parses)
        return parses

    def stream(self, sentences: Iterable[Sequence[str]], **limits: Unpack[LimitOptions]) -> Iterator[Parse]:
        """What `parse` gives, lazily, so that the sentences may be more than memory holds.

        Args:
            sentences: lists of words, which are read a few thousand words ahead at most.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Example:
            >>> from itertools import repeat
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> S S | 'a'"))
            >>> next(parser.stream(repeat(["a", "a"]))).tree
            <Tree (S (S a) (S a))>
        """
        return lazily(lambda batch: self.parse(batch, **limits), word_lists(sentences), len, self._words_at_once())

    def parses(self, sentence: Sequence[str], **limits: Unpack[LimitOptions]) -> Iterator[Parse]:
        """All the parses of one sentence, lazily and best first. With a cycle of rules, there is no end to them.

        A latent parser lists the trees that survive pruning, in order of its grammars' votes and not of `log_prob`.

        Args:
            sentence: a list of words.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Raises:
            InputError: if the sentence is too long.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> 'a' S [0.5] | S 'a' [0.3] | 'a' [0.2]"))
            >>> [parse.tree for parse in parser.parses(["a", "a"])]
            [<Tree (S a (S a))>, <Tree (S (S a) a)>]
        """
        (words,) = word_lists([sentence])
        checked_limits = Limits.of(limits)
        if checked_limits.is_too_long(self._model, words):
            raise InputError(f"the sentence has {len(words):,} words, too many to parse; raise max_length or memory")
        return (_as_parse(scored) for scored in self._model.parses(words, checked_limits.backend))

    def kbest(
        self,
        sentences: Iterable[Sequence[str]],
        *,
        k: int,
        tags: GivenTags | None = None,
        **limits: Unpack[LimitOptions],
    ) -> list[list[Parse]]:
        """Each sentence's best parses, in the order of `parses`; none for a sentence that is too long.

        Args:
            sentences: lists of words.
            k: how many parses to give for each sentence, if it has so many.
            tags: the tags that the words must have, as for `parse`.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> S S | 'a'"))
            >>> [len(parses) for parses in parser.kbest([["a"] * 3, ["a"] * 9], k=4)]
            [2, 4]
        """
        check_whole("k", k, 1, 10**9)
        listed = parses_or_problem(self, self._with_tags(sentences, tags), k, limits)
        if tags is not None:
            _make_words_plain(chain.from_iterable(listed))
        return [[parse for parse in parses if parse.problem is None] for parses in listed]

    def recognize(self, sentences: Iterable[Sequence[str]], **limits: Unpack[LimitOptions]) -> list[bool | None]:
        """Whether each sentence has a parse; None if it is too long.

        Args:
            sentences: lists of words.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> '(' S ')' S |"))
            >>> parser.recognize([list("(())"), list("(()"), list("()()()")], max_length=4)
            [True, False, None]
        """
        model = self._model
        return self._run(model.recognise, sentences, limits, if_empty=model.recognises_empty, if_too_long=None)

    def log_prob(self, sentences: Iterable[Sequence[str]], **limits: Unpack[LimitOptions]) -> list[float]:
        """The natural log of each sentence's probability, summed over its parses; -inf with none, NaN if too long.

        A latent parser sums over the trees that survive pruning, and takes the mean over its grammars.

        Args:
            sentences: lists of words.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Example:
            >>> import math
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> 'a' S [0.5] | S 'a' [0.3] | 'a' [0.2]"))
            >>> [round(math.exp(log_prob), 3) for log_prob in parser.log_prob([["a", "a"], ["b"]])]
            [0.16, 0.0]
        """
        model = self._model
        return self._run(model.log_probs, sentences, limits, if_empty=model.empty_log_prob, if_too_long=math.nan)

    def count(self, sentences: Iterable[Sequence[str]], **limits: Unpack[LimitOptions]) -> list[int | float | None]:
        """Each sentence's exact number of parses; `math.inf` if there is no end to them, and None if it is too long.

        Args:
            sentences: lists of words.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> Parser(Grammar.from_string("S -> S S | 'a'")).count([["a"] * 4, ["a"] * 25])
            [5, 1289904147324]
        """
        model = self._model
        return self._run(model.count, sentences, limits, if_empty=model.empty_count, if_too_long=None)

    def span_posteriors(
        self, sentences: Iterable[Sequence[str]], **limits: Unpack[LimitOptions]
    ) -> list[SpanPosteriors | None]:
        """How likely each labelled bracket is, given the sentence.

        Args:
            sentences: lists of words.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Returns:
            For each sentence, a dict from (label, start, end) to the number of such brackets over `words[start:end]`
            that a parse is expected to have; None if it is too long. Only unary rules can take a number above 1.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> (posteriors,) = Parser(Grammar.from_string("S -> S S | 'a'")).span_posteriors([["a", "a", "a"]])
            >>> round(posteriors["S", 0, 2], 3), round(posteriors["S", 0, 3], 3)
            (0.5, 1.0)
        """
        return self._run(self._model.span_posteriors, sentences, limits, if_empty=dict, if_too_long=None)

    def tree_log_prob(self, trees: Iterable[TreeLike], *, backend: Backend = "auto") -> list[float]:
        """The natural log of the probability of each tree with its words; -inf for one that the parser cannot make.

        Args:
            trees: `Tree`s, their brackets or NLTK trees.
            backend: "torch", "fused" or "auto".

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> S S [0.2] | 'a' [0.8]"))
            >>> [round(log_prob, 3) for log_prob in parser.tree_log_prob(["(S a)", "(S a a)"])]
            [-0.223, -inf]
        """
        return self._model.tree_log_probs(list(_as_trees(trees)), backend)

    def reestimate(
        self,
        sentences: Iterable[Sequence[str]],
        *,
        iterations: int = 10,
        tolerance: float = 1e-6,
        **limits: Unpack[LimitOptions],
    ) -> Reestimation:
        """Fits the grammar's probabilities to raw sentences by inside-outside (Baker 1979). This parser stays as it is.

        Args:
            sentences: lists of words. Those that have no parse or are too long are skipped.
            iterations: the most updates to make.
            tolerance: stop once an update gains less log-likelihood than this for each word.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Returns:
            The new `parser`, the `log_likelihoods` before each update and after the last, and how many sentences
            were `skipped`.

        Raises:
            InputError: if this parser was learnt from trees, or no sentence has a parse.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> 'a' | 'b'"))
            >>> fitted, log_likelihoods, skipped = parser.reestimate([["a"], ["a"], ["a"], ["b"], ["c"]])
            >>> [round(prob, 3) for prob in fitted.grammar.probabilities], skipped
            ([0.75, 0.25], 1)
        """
        check_whole("iterations", iterations, 1, 10**6)
        if self.grammar is None:
            raise InputError("only a parser made from a Grammar can be re-estimated; see Grammar.from_trees")
        listed = list(word_lists(sentences))
        have_parses = self.recognize(listed, **limits)
        usable = [words for words, has_parse in zip(listed, have_parses, strict=True) if has_parse]
        if not usable:
            raise InputError("none of the sentences has a parse; check that the grammar has their words")
        model, history = reestimate(self.grammar, usable, iterations, tolerance, Limits.of(limits), self._model.device)
        parser = self._of(model, {"sentences": len(usable), "iterations": len(history) - 1})
        return Reestimation(parser=parser, log_likelihoods=history, skipped=len(listed) - len(usable))

    def evaluate(self, trees: Iterable[TreeLike], **limits: Unpack[LimitOptions]) -> ParseEvaluation:
        """Parses the words of gold trees, and scores the labelled brackets as EVALB does with COLLINS.prm.

        Args:
            trees: `Tree`s, their brackets or NLTK trees. Traces and function tags are removed first.
            limits: `max_length`, `memory` and `backend`; see `Parser`.

        Returns:
            `precision`, `recall`, `f1`, `exact_match`, `tag_accuracy` and more, in percent. A sentence that gets no
            tree counts against recall.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> N V\\nN -> 'dogs'\\nV -> 'bark'"))
            >>> scores = parser.evaluate(["(S (NP (N dogs)) (V bark))"])
            >>> scores.precision, scores.recall
            (100.0, 50.0)
        """
        gold = _cleaned_trees(trees, tagged=False)
        parses = self.parse([tree.words() for tree in gold], **limits)
        return score_trees(gold, [None if parse.tree is None else cleaned(parse.tree) for parse in parses])

    def to(self, device: torch.device | str) -> "Parser":
        """Parses on `device`, such as "cuda", from now on. Returns this parser.

        Example:
            >>> import torch
            >>> from torchhmm import Grammar, Parser
            >>> parser = Parser(Grammar.from_string("S -> S S | 'a'"))
            >>> parser.to("cuda" if torch.cuda.is_available() else "cpu").count([["a"] * 4])
            [5]
        """
        if torch.device(device) != self._model.device:
            self._model.move_to(torch.device(device))
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as the JSON that `torchhmm info` prints.

        Example:
            >>> from torchhmm import Grammar, Parser
            >>> info = Parser(Grammar.from_string("S -> S S | 'a'")).info()
            >>> info["method"], info["rules"], info["vocabulary"]
            ('grammar', 2, 1)
        """
        return {"kind": KIND, "format_version": FORMAT_VERSION, **copy.deepcopy(self._metadata())}

    def __repr__(self) -> str:
        metadata = self._model.metadata()
        return f"<Parser: {metadata['method']}, {metadata['rules']:,} rules, {metadata['vocabulary']:,} words>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        method = file.metadata["method"]
        training = file.metadata["training"]
        if method not in ("grammar", "treebank") or not isinstance(training, dict):
            raise ValueError("its description is malformed")
        if method == "grammar":
            return cls._of(GrammarModel.from_file(file), training)
        model = TreebankModel.from_file(file)
        if model.treebank.options.substates > 1:
            model = LatentModel(model, LatentCounts.from_file(file, model))
        return cls._of(model, training)

    def pack(self) -> ModelFile:
        return ModelFile(KIND, FORMAT_VERSION, self._metadata(), self._model.arrays())

    def _with_tags(self, sentences: Iterable[Sequence[str]], tags: GivenTags | None) -> Iterable[Sequence[str]]:
        return sentences if tags is None else with_tags(list(word_lists(sentences)), tags, self._model.tags())

    def _words_at_once(self) -> int:
        return _WORDS_AT_ONCE if self._model.device.type == "cpu" else _WORDS_AT_ONCE * DEVICE_BATCH_SCALE

    def _metadata(self) -> dict[str, Any]:
        return self._model.metadata() | {"training": self._training}

    @classmethod
    def _of(cls, model: ChartModel, training: dict[str, object]) -> Self:
        parser = cls.__new__(cls)
        parser._model = model
        parser._training = training
        return parser

    def _run(
        self,
        answer_batch: Callable[[Sentences, Backend], Sequence[Result]],
        sentences: Iterable[Sequence[str]],
        limits: LimitOptions,
        *,
        if_empty: Callable[[], Result],
        if_too_long: Result,
    ) -> list[Result]:
        """A result for each sentence, in order. Empty sentences and those that are too long get no chart."""
        listed = list(word_lists(sentences))
        checked_limits = Limits.of(limits)
        results = [if_too_long if words else if_empty() for words in listed]
        for batch in checked_limits.batches(self._model, listed):
            answers = answer_batch([listed[index] for index in batch], checked_limits.backend)
            for index, answer in zip(batch, answers, strict=True):
                results[index] = answer
        return results


def parses_or_problem(
    parser: Parser, sentences: Iterable[Sequence[str]], k: int, limits: LimitOptions
) -> list[list[Parse]]:
    """`Parser.kbest`, in which a sentence without a tree gets one `Parse` that says why."""
    model = parser._model

    def as_parses(trees: Iterable[ScoredTree]) -> list[Parse]:
        return list(map(_as_parse, trees)) or [_as_parse(None)]

    def list_batch(batch: Sentences, backend: Backend) -> list[list[Parse]]:
        return list(map(as_parses, model.kbest(batch, k, backend)))

    def list_empty() -> list[Parse]:
        return as_parses(islice(model.parses([], "auto"), k))

    return parser._run(list_batch, sentences, limits, if_empty=list_empty, if_too_long=[_TOO_LONG_PARSE])


def _as_parse(scored: ScoredTree | None) -> Parse:
    if scored is None:
        return Parse(tree=None, log_prob=-math.inf, problem=NO_PARSE)
    return Parse(tree=scored.tree, log_prob=scored.log_prob)


def _make_words_plain(parses: Iterable[Parse]) -> None:
    for parse in parses:
        if parse.tree is not None:
            make_words_plain(parse.tree)


def _as_trees(trees: Iterable[TreeLike]) -> Iterator[Tree]:
    is_one_tree = isinstance(trees, str | Tree) or callable(getattr(trees, "label", None))
    if is_one_tree:
        raise TypeError("trees must be a list of trees; to read a file, use read_trees")
    return (as_tree(tree, f"trees[{index}]") for index, tree in enumerate(trees))


def _cleaned_trees(trees: Iterable[TreeLike], *, tagged: bool) -> list[Tree]:
    """Without those that are left with no words. `tagged` is as for `read_trees`."""
    kept = []
    for index, tree in enumerate(map(cleaned, _as_trees(trees))):
        if tree is None:
            continue
        problem = flaw(tree) if tagged else None
        if problem is not None:
            raise InputError(f"in trees[{index}], {problem}")
        kept.append(tree)
    return kept
