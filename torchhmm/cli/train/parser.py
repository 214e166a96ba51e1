"""`torchhmm train parser`"""

import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.learning.options import from_preset
from torchhmm.parsing.options import MAX_LENGTH, PRESETS
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination

if TYPE_CHECKING:
    from torchhmm.parsing.parser import Parser

_GRAMMAR_SUFFIXES = (".cfg", ".pcfg")


def _change(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Changes to the preset")


def run(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA", help="Files or folders of trees; with --grammar, of sentences.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", help="The model file to write; or a grammar's text, if it ends in .pcfg.")
    ],
    preset: Annotated[str | None, typer.Option(help=f"One of {', '.join(PRESETS)}; by default the first.")] = None,
    vertical: Annotated[int | None, _change("Labels in a symbol: its own, then its ancestors'.")] = None,
    horizontal: Annotated[int | None, _change("Siblings remembered inside a binarised phrase.")] = None,
    substates: Annotated[int | None, _change("Latent sub-symbols of each symbol: 1, 2, 4, 8 or 16.")] = None,
    grammars: Annotated[int | None, _change("Latent grammars, which vote on each parse.")] = None,
    iterations: Annotated[int | None, _change("Rounds of EM after each halving; with --grammar, in all.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same model.")] = 0,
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
) -> None:
    """Learn a parser from Penn Treebank brackets, or fit a grammar's probabilities to sentences by inside-outside."""
    given = {
        "vertical": vertical,
        "horizontal": horizontal,
        "substates": substates,
        "grammars": grammars,
        "iterations": iterations,
    }
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    from_preset(PRESETS, preset or "latent", changes)
    as_text, paths, started = output.endswith(_GRAMMAR_SUFFIXES), find_files(data), time.perf_counter()
    if grammar is not None and (preset or drop_contacts or credit or changes.keys() - {"iterations"}):
        raise InputError("with --grammar, only the probabilities are learnt; leave out the options for trees")
    if grammar is None and (start or normalize or format not in (None, "penn")):
        raise InputError("--start, --normalize and --format are for fitting a grammar to sentences; give --grammar")
    if (
        grammar is None
        and as_text
        and (preset or drop_contacts or credit or changes.keys() - {"vertical", "horizontal"})
    ):
        raise InputError(
            f"{output}: a grammar's text has only --vertical and --horizontal; for a whole model, choose another name"
        )
    check_destination(output, [*paths, *filter(None, [grammar])])
    models.check_device(device, backend)

    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser
    from torchhmm.parsing.trees.treebank import read_trees

    trained: Parser | Grammar
    if grammar is not None:
        parser = models.parser_for(grammar, start, normalize, encoding, device, backend)
        parser, size = _reestimated(
            parser, paths, format, encoding, iterations=iterations or 10, max_length=max_length, backend=backend
        )
        trained = parser.grammar if as_text and parser.grammar else parser
    else:
        trees = read_trees(paths, tagged=not as_text, encoding=encoding)
        if not trees:
            raise InputError(f"{', '.join(data)}: there are no trees to train on; check the path")
        size = len(trees)
        settings: dict[str, Any] = {
            "seed": seed,
            "drop_contacts": drop_contacts,
            "credit": credit,
            "device": device,
            "backend": backend,
        }
        settings |= {"preset": preset or "latent", "on_iteration": lambda iteration: terminal.say(str(iteration))}
        trained = Grammar.from_trees(trees, **changes) if as_text else Parser.fit(trees, **settings, **changes)
    trained.save(output)
    terminal.say(f"Trained on {size:,} sentences in {time.perf_counter() - started:.1f} s. Saved {output}")


def _reestimated(
    parser: "Parser", paths: list[str], format: str | None, encoding: str | None, **settings: Any
) -> tuple["Parser", int]:
    from torchhmm.text.corpus import CorpusFile

    files = (
        CorpusFile(path, needs_tags=False, format=format, encoding=encoding, text_format="pretokenized")
        for path in paths
    )
    sentences = [words for file in files for record in file for words in record.sentences() if words]
    parser, log_likelihoods, skipped = parser.reestimate(sentences, **settings)
    terminal.say(f"The log-likelihood went from {log_likelihoods[0]:.4f} to {log_likelihoods[-1]:.4f}.")
    if skipped:
        terminal.warn(f"{skipped:,} of the sentences have no parse or are too long, and were left out")
    return parser, len(sentences) - skipped
