"""`torchhmm train parser`, which does one of three things.

From trees it learns a model; or, if the output is named as a grammar's text, the relative frequencies of the rules.
With --grammar it fits that grammar's probabilities to plain sentences.
"""

import time
from collections.abc import Set
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.learning.options import from_preset
from torchhmm.parsing.options import MAX_LENGTH, PRESETS
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination

if TYPE_CHECKING:
    from torchhmm.parsing.parser import Parser
    from torchhmm.parsing.trees.tree import Tree

_GRAMMAR_SUFFIXES = (".cfg", ".pcfg")
_DEFAULT_PRESET = "latent"
_INSIDE_OUTSIDE_ITERATIONS = 10
_BROKEN_TREES_NAMED = 5

Data = Annotated[
    list[str], typer.Argument(metavar="DATA", help="Files or folders of trees; with --grammar, of sentences.")
]
Output = Annotated[
    str, typer.Option("--output", "-o", help="The model file to write; or a grammar's text, if it ends in .pcfg.")
]
Preset = Annotated[str | None, typer.Option(help=f"One of {', '.join(PRESETS)}; by default the first.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same model.")]
KeepGoing = Annotated[bool, typer.Option("--keep-going", help="Pass over broken trees, and count them.")]

_CHANGES = "Changes to the preset"
Vertical = Annotated[
    int | None, typer.Option(help="Labels in a symbol: its own, then its ancestors'.", rich_help_panel=_CHANGES)
]
Horizontal = Annotated[
    int | None, typer.Option(help="Siblings remembered inside a binarised phrase.", rich_help_panel=_CHANGES)
]
Substates = Annotated[
    int | None, typer.Option(help="Latent sub-symbols of each symbol: 1, 2, 4, 8 or 16.", rich_help_panel=_CHANGES)
]
Grammars = Annotated[
    int | None, typer.Option(help="Latent grammars, which vote on each parse.", rich_help_panel=_CHANGES)
]
Iterations = Annotated[
    int | None, typer.Option(help="Rounds of EM after each halving; with --grammar, in all.", rich_help_panel=_CHANGES)
]


def run(
    data: Data,
    output: Output,
    preset: Preset = None,
    vertical: Vertical = None,
    horizontal: Horizontal = None,
    substates: Substates = None,
    grammars: Grammars = None,
    iterations: Iterations = None,
    seed: Seed = 0,
    drop_contacts: flags.DropContacts = False,
    credit: flags.Credit = None,
    grammar: flags.GrammarFile = None,
    start: flags.Start = None,
    normalize: flags.Normalize = False,
    max_length: flags.MaxLength = MAX_LENGTH,
    format: flags.AnyFormat = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    keep_going: KeepGoing = False,
) -> None:
    """Learn a parser from Penn Treebank brackets, or fit a grammar's probabilities to sentences by inside-outside."""
    changes = flags.given_only(
        vertical=vertical, horizontal=horizontal, substates=substates, grammars=grammars, iterations=iterations
    )
    options = from_preset(PRESETS, preset or _DEFAULT_PRESET, changes)
    paths = find_files(data)
    started = time.perf_counter()
    if grammar is None and (start or normalize or format not in (None, "penn")):
        raise InputError("--start, --normalize and --format are for fitting a grammar to sentences; give --grammar")
    if grammar is not None and keep_going:
        raise InputError("--keep-going passes over broken trees, and --grammar reads sentences; leave one out")
    _check_tree_flags(grammar, output, changes.keys(), has_model_flags=bool(preset or drop_contacts or credit))
    check_destination(output, [*paths, grammar] if grammar else paths)
    models.check_device(device, backend)

    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser

    writes_text = output.endswith(_GRAMMAR_SUFFIXES)
    trained: Parser | Grammar
    if grammar is not None:
        parser = models.load_grammar_parser(grammar, start, normalize, encoding, device, backend)
        sentences = _read_sentences(paths, format, encoding)
        parser, sentence_count = _reestimate(parser, sentences, iterations, max_length, backend)
        trained = parser.grammar if writes_text and parser.grammar else parser
    else:
        trees = _read_trees(paths, encoding, tagged=not writes_text, keep_going=keep_going)
        if not trees:
            raise InputError(f"{', '.join(data)}: there are no trees to train on; check the path")
        sentence_count = len(trees)
        if writes_text:
            trained = Grammar.from_trees(trees, vertical=options.vertical, horizontal=horizontal)
        else:
            trained = Parser.fit(
                trees,
                preset=preset or _DEFAULT_PRESET,
                seed=seed,
                drop_contacts=drop_contacts,
                credit=credit,
                device=device,
                backend=backend,
                on_iteration=lambda iteration: terminal.say(str(iteration)),
                **asdict(options),
            )
    trained.save(output)
    terminal.say(f"Trained on {sentence_count:,} sentences in {time.perf_counter() - started:.1f} s. Saved {output}")


def _check_tree_flags(grammar: str | None, output: str, changed_options: Set[str], has_model_flags: bool) -> None:
    """Refuses the flags for learning a model from trees, where something else is being made."""
    if grammar is not None:
        if has_model_flags or changed_options - {"iterations"}:
            raise InputError("with --grammar, only the probabilities are learnt; leave out the options for trees")
    elif output.endswith(_GRAMMAR_SUFFIXES) and (has_model_flags or changed_options - {"vertical", "horizontal"}):
        raise InputError(
            f"{output}: a grammar's text has only --vertical and --horizontal; for a whole model, choose another name"
        )


def _read_trees(paths: list[str], encoding: str | None, *, tagged: bool, keep_going: bool) -> list["Tree"]:
    from torchhmm.parsing.trees.tree import BrokenTreeError
    from torchhmm.parsing.trees.treebank import read_trees

    errors: list[InputError] = []
    try:
        trees = read_trees(paths, tagged=tagged, encoding=encoding, on_broken=errors.append if keep_going else None)
    except BrokenTreeError as error:
        raise InputError(f"{error}, or pass over broken trees with --keep-going") from None
    for passed_over in errors[:_BROKEN_TREES_NAMED]:
        terminal.warn(str(passed_over))
    if errors:
        terminal.warn(f"passed over {terminal.counted(len(errors), 'broken tree')}, and kept {len(trees):,}")
    return trees


def _read_sentences(paths: list[str], format: str | None, encoding: str | None) -> list[list[str]]:
    from torchhmm.text.corpus import CorpusFile

    sentences: list[list[str]] = []
    for path in paths:
        corpus = CorpusFile(path, needs_tags=False, format=format, encoding=encoding, text_format="pretokenized")
        for record in corpus:
            sentences.extend(words for words in record.sentences() if words)
    return sentences


def _reestimate(
    parser: "Parser", sentences: list[list[str]], iterations: int | None, max_length: int, backend: flags.Backend
) -> tuple["Parser", int]:
    """Returns the fitted parser, and how many of the sentences it could use."""
    fit = parser.reestimate(
        sentences, iterations=iterations or _INSIDE_OUTSIDE_ITERATIONS, max_length=max_length, backend=backend
    )
    terminal.say(f"The log-likelihood went from {fit.log_likelihoods[0]:.4f} to {fit.log_likelihoods[-1]:.4f}.")
    if fit.skipped:
        terminal.warn(f"{fit.skipped:,} of the sentences have no parse or are too long, and were left out")
    return fit.parser, len(sentences) - fit.skipped
