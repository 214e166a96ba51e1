"""Context-free grammars, with or without probabilities."""

import math
import os
import random
import warnings
from collections.abc import Iterable
from functools import cached_property

from torchhmm.learning.options import check_whole
from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Wrapping
from torchhmm.parsing.grammar.files.reading import read_grammar
from torchhmm.parsing.grammar.files.writing import lines_of, losses_in_writing, within_nltk_bounds
from torchhmm.parsing.grammar.frequencies import rules_of_trees
from torchhmm.parsing.grammar.rules import Rule, Sides, normalised, sides_of, undefined_in
from torchhmm.parsing.grammar.sampling import Expansions, expansions_of, sample_sentence
from torchhmm.parsing.options import MAX_LENGTH, check_markov_orders
from torchhmm.parsing.trees.tree import Tree, TreeLike, as_tree
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike, TextFile, split_lines
from torchhmm.storage.writing import safe_write


class Grammar:
    """A context-free grammar: `rules`, and a `start` symbol. Give it to `Parser` to parse with it.

    Make one with `from_string`, `from_file` or `from_trees`. Rules may be empty, form unary cycles, and have words
    beside symbols. Without probabilities, a symbol's rules count as equally likely. `str` gives NLTK's syntax.

    Example:
        >>> from torchhmm import Grammar, Parser
        >>> grammar = Grammar.from_string("S -> 'a' S 'b' [0.4] | 'c' [0.6]")
        >>> grammar
        <Grammar: 2 rules, start S>
        >>> print(Parser(grammar).parse([["a", "c", "b"]])[0].tree)
        (S a (S c) b)
    """

    def __init__(self, rules: Iterable[Rule], start: str) -> None:
        """Rules that differ only in probability are merged, and their probabilities added."""
        merged: dict[Sides, float | None] = {}
        for rule in rules:
            sides = rule.lhs, rule.rhs
            merged[sides] = None if rule.prob is None else rule.prob + (merged.get(sides) or 0.0)
        self.rules = tuple(Rule(lhs, rhs, prob) for (lhs, rhs), prob in merged.items())
        self.start = start

    @classmethod
    def from_string(cls, text: str, *, start: str | None = None, normalize: bool = False) -> "Grammar":
        """Reads a grammar in NLTK's syntax, or in that of another parser.

        A weight may also stand first, last or after a semicolon, the arrow may be `-->` or left out, and words may
        lack quotes. One warning then says how the text was read, and which symbol was taken as the start.

        Args:
            text: a rule to a line, with `|` between choices, words in quotes, and `[0.5]` after every choice or none.
                `#` begins a comment, and a backslash continues a line.
            start: the start symbol; by default the one that a `%start` line names, or else the first rule's.
            normalize: divide each symbol's weights by their sum, without a warning. Otherwise probabilities in
                brackets must sum to within 0.01 of 1, unless all are whole numbers.

        Raises:
            InputError: for a mistake in the text. The message names the line.

        Example:
            >>> from torchhmm import Grammar
            >>> print(Grammar.from_string("S -> S S [1] | 'a' [3]", normalize=True))
            %start S
            S -> S S [0.25]
            S -> 'a' [0.75]
        """
        rules, start = read_grammar(split_lines(text), "<string>", start, normalize)
        return Grammar(rules, start)

    @classmethod
    def from_file(
        cls, path: PathLike, *, start: str | None = None, normalize: bool = False, encoding: str | None = None
    ) -> "Grammar":
        """Reads a file in any syntax that `from_string` describes.

        Args:
            path: the file.
            start: the start symbol; by default the one that a `%start` line names, or else the first rule's.
            normalize: divide each symbol's weights by their sum, without a warning. Otherwise probabilities in
                brackets must sum to within 0.01 of 1, unless all are whole numbers.
            encoding: by default UTF-8, or the one that a byte order mark shows.

        Raises:
            InputError: if the file is missing or has a mistake. The message names the line.

        Example:
            >>> from pathlib import Path
            >>> from torchhmm import Grammar
            >>> _ = Path("pairs.cfg").write_text("S -> '(' S ')' | S S |")
            >>> Grammar.from_file("pairs.cfg")
            <Grammar: 3 rules, start S>
        """
        if not os.path.exists(path) or os.path.isdir(path):
            raise InputError(f"{path}: no such grammar file; check the path")
        file = TextFile(os.fspath(path), encoding, comment_mark="#")
        rules, start = read_grammar(file.lines(), file.name, start, normalize)
        return Grammar(rules, start)

    @classmethod
    def from_trees(cls, trees: Iterable[TreeLike], *, vertical: int = 1, horizontal: int | None = None) -> "Grammar":
        """The rules of some trees, with their relative frequencies as probabilities.

        The grammar knows only the trees' words; `Parser.fit` makes a parser that guesses others. If the roots differ,
        a new symbol START rewrites to each.

        Args:
            trees: `Tree`s, their brackets or NLTK trees. They are taken as they are, without cleaning.
            vertical: how many labels a phrase's symbol has, from 1 to 5: that of the phrase, then its ancestors'.
            horizontal: binarise, with each step remembering this many siblings (Klein and Manning 2003).

        Example:
            >>> from torchhmm import Grammar
            >>> print(Grammar.from_trees(["(S (N dogs) (V bark))", "(S (N cats) (V bark))"]))
            %start S
            S -> N V [1.0]
            N -> 'dogs' [0.5]
            V -> 'bark' [1.0]
            N -> 'cats' [0.5]
        """
        check_markov_orders(vertical, horizontal)
        rules, start = rules_of_trees(trees, vertical, horizontal)
        return cls(rules, start)

    @property
    def is_probabilistic(self) -> bool:
        """Whether the rules were given probabilities."""
        return self.rules[0].prob is not None

    @property
    def undefined(self) -> list[str]:
        """The symbols that are used but have no rules."""
        return undefined_in(self.rules)

    @cached_property
    def probabilities(self) -> list[float]:
        """One for each rule. If none were given, a symbol's rules are equally likely."""
        rules = self.rules if self.is_probabilistic else normalised([rule._replace(prob=1.0) for rule in self.rules])
        return [rule.prob or 0.0 for rule in rules]

    def log_prob(self, tree: TreeLike) -> float:
        """The natural log of a tree's probability; -inf if the grammar cannot make it from its start symbol.

        Args:
            tree: a `Tree`, its brackets or an NLTK tree.

        Example:
            >>> import math
            >>> from torchhmm import Grammar
            >>> grammar = Grammar.from_string("S -> S S [0.2] | 'a' [0.8]")
            >>> round(math.exp(grammar.log_prob("(S (S a) (S a))")), 3)
            0.128
        """
        tree = as_tree(tree, "tree")
        total = 0.0 if tree.label == self.start else -math.inf
        for node in tree.walk():
            if isinstance(node, Tree):
                total += self._log_probs.get(sides_of(node), -math.inf)
        return total

    def to_cnf(self, *, keep_unaries: bool = False) -> "NormalForm":
        """An equivalent grammar in Chomsky normal form: every sentence keeps its probability. `Parser` needs none.

        Args:
            keep_unaries: leave rules such as A -> B in, which keeps the grammar small.

        Returns:
            A grammar whose rules have two symbols or one word. If the empty sentence is allowed, a new start symbol
            has the only empty rule. Its method `restore` turns one of its trees into a tree of this grammar.

        Raises:
            InputError: if the grammar makes no sentence, or its normal form would have over 5,000,000 rules.

        Example:
            >>> from torchhmm import Grammar
            >>> normal = Grammar.from_string("S -> NP V\\nNP -> N\\nN -> 'dogs'\\nV -> 'bark'").to_cnf()
            >>> print(normal)
            %start S
            S -> NP V
            NP -> 'dogs'
            V -> 'bark'
            >>> print(normal.restore("(S (NP dogs) (V bark))"))
            (S (NP (N dogs)) (V bark))
        """
        # The conversion needs torch, which a program that only reads or samples grammars should not wait for.
        from torchhmm.parsing.grammar.normal_form import convert

        source = Binarised.of(self.rules, self.probabilities, self.start)
        conversion = convert(source, keep_unaries=keep_unaries, is_probabilistic=self.is_probabilistic)
        return NormalForm(conversion.rules, conversion.start, source, conversion.wrappings)

    def sample(self, count: int = 1, *, seed: int | None = None, max_length: int = MAX_LENGTH) -> list[list[str]]:
        """Random sentences, as lists of words, drawn by their probabilities.

        Args:
            count: how many to draw.
            seed: the same seed gives the same sentences. By default they differ at every call.
            max_length: a sentence of more words is thrown away, and another is drawn.

        Raises:
            InputError: if 1,000 tries in a row give no sentence that is short enough.

        Example:
            >>> from torchhmm import Grammar
            >>> Grammar.from_string("S -> 'a' S 'b' | 'c'").sample(3, seed=1)
            [['a', 'c', 'b'], ['c'], ['a', 'a', 'a', 'c', 'b', 'b', 'b']]
        """
        check_whole("count", count, 0, 10**9)
        check_whole("max_length", max_length, 0, 10**6)
        generator = random.Random(seed)
        # Empty rules let a derivation grow without adding words, so its size is bounded too.
        max_nodes = 20 * max_length + 2 * len(self.rules)
        return [sample_sentence(self._choices, self.start, generator, max_length, max_nodes) for _ in range(count)]

    def save(self, path: PathLike) -> None:
        """Writes the grammar as UTF-8 text, which `from_file` and NLTK both read.

        A warning tells of a word that NLTK cannot spell, and of probabilities that had to be scaled for it.

        Args:
            path: the file, which is replaced only once the new one is whole.

        Example:
            >>> from torchhmm import Grammar
            >>> grammar = Grammar.from_string("S -> S S [0.2] | 'a' [0.8]")
            >>> grammar.save("grammar.pcfg")
            >>> Grammar.from_file("grammar.pcfg") == grammar
            True
        """
        with safe_write(path) as stream:
            stream.write(f"{self}\n".encode())
        if losses := losses_in_writing(self.rules):
            warnings.warn(f"{path}: {'; '.join(losses)}", stacklevel=2)

    def __str__(self) -> str:
        return "\n".join(lines_of(within_nltk_bounds(self.rules), self.start))

    def __repr__(self) -> str:
        return f"<Grammar: {len(self.rules):,} rules, start {self.start}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grammar) and self.start == other.start and set(self.rules) == set(other.rules)

    def __hash__(self) -> int:
        return hash((self.start, frozenset(self.rules)))

    @cached_property
    def _log_probs(self) -> dict[Sides, float]:
        weighted = zip(self.rules, self.probabilities, strict=True)
        return {(rule.lhs, rule.rhs): math.log(prob) for rule, prob in weighted if prob}

    @cached_property
    def _choices(self) -> Expansions:
        return expansions_of(self.rules, self.probabilities)


class NormalForm(Grammar):
    """What `Grammar.to_cnf` gives: a grammar that can turn its trees back into the original's."""

    def __init__(self, rules: Iterable[Rule], start: str, source: Binarised, wrappings: dict[Sides, Wrapping]) -> None:
        """`source` is the original, and `wrappings` has the best of its steps that each rule stands for."""
        super().__init__(rules, start)
        # Rounding can leave a symbol's only rule just above 1.
        self.rules = tuple(rule._replace(prob=1.0) if 1 < (rule.prob or 0) < 1 + 1e-6 else rule for rule in self.rules)
        self._source = source
        self._wrappings = wrappings

    def restore(self, tree: TreeLike) -> Tree:
        """The original grammar's likeliest tree among those that `tree` stands for.

        Args:
            tree: one of this grammar's, as a `Tree`, its brackets or an NLTK tree.

        Raises:
            InputError: if this grammar cannot make the tree.
        """
        tree = as_tree(tree, "tree")
        if self.log_prob(tree) == -math.inf:
            raise InputError(f"this grammar cannot make the tree {str(tree)[:60]}; restore one of its own parses")
        derivation: Derivation = []
        after_open_nodes: list[Derivation] = []
        for item in tree.walk():
            if item is None:
                derivation += after_open_nodes.pop()
            elif isinstance(item, Tree):
                before, after = self._wrappings.get(sides_of(item), ([], []))
                derivation += before
                after_open_nodes.append(after)
        return self._source.tree(derivation, tree.words())
