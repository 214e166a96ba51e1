"""`torchhmm eval`"""

from itertools import chain, islice
from typing import Annotated, Any

import typer

from torchhmm.cli import reports
from torchhmm.cli.common import flags, models, terminal
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB
from torchhmm.storage.errors import InputError
from torchhmm.storage.pictures import check_picture_path
from torchhmm.storage.text import find_files

# Enough to tell whether the job is a small one.
_SENTENCES_SAMPLED = 20_000


def run(
    model: flags.Model,
    gold: Annotated[
        list[str],
        typer.Argument(
            metavar="GOLD", help="Tagged text, trees or marked text; for a voice, its sound and then its labels."
        ),
    ],
    as_json: flags.Json = False,
    plot: Annotated[str | None, typer.Option(help="Draw the confusion matrix to this .png, .svg or .pdf file.")] = None,
    pos_model: flags.PosModel = None,
    format: flags.TaggedFormat = None,
    column: flags.Column = None,
    word_column: flags.WordColumn = None,
    input_columns: flags.InputColumns = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    beam: flags.Beam = None,
    prune: flags.Prune = None,
    max_length: flags.MaxLength = MAX_LENGTH,
    memory: flags.Memory = MEMORY_MB,
    case: flags.Case = None,
    given: flags.Given = None,
    global_variance: flags.GlobalVariance = False,
) -> None:
    """Score a model against gold tags, chunks, trees, marks or recordings. Rates are in percent."""
    paths = find_files(gold)
    if plot is not None:
        check_picture_path(plot)
    loaded = models.load_model(model, None, device, backend)
    kind, speaking = loaded.info()["kind"], flags.speech_options(case, given, global_variance)
    for_taggers = (
        plot,
        pos_model,
        column,
        word_column,
        input_columns,
        beam,
        prune,
        None if format == "penn" else format,
    )
    if kind != "tagger" and any(own is not None for own in for_taggers):
        raise InputError(f"{model}: this is a {kind}; leave out the options for taggers")
    if kind != "voice" and speaking:
        raise InputError(f"{model}: this is a {kind}; leave out the options for voices")
    if kind == "parser":
        evaluation = _evaluate_parser(loaded, paths, encoding, max_length=max_length, memory=memory, backend=backend)
    elif kind == "diacritizer":
        evaluation = _evaluate_diacritizer(loaded, paths, encoding, backend)
    elif kind == "voice":
        evaluation = loaded.evaluate(gold[0], gold[1:] or gold, encoding=encoding, **speaking)
    else:
        inputs = models.input_columns_for(loaded, input_columns, pos_model)
        reading = {"format": format, "column": column, "word_column": word_column, "input_columns": inputs}
        pos_tagger = models.load_pos_tagger(loaded, pos_model, device, backend)
        evaluation = _evaluate_tagger(
            loaded, paths, reading | {"encoding": encoding}, backend, prune, pos_tagger=pos_tagger, beam=beam
        )
    if as_json:
        terminal.print_json(evaluation.to_dict())
    else:
        reports.BY_KIND[kind](evaluation)
    if plot is not None:
        evaluation.plot(plot)


def _evaluate_tagger(
    tagger: Any, paths: list[str], reading: dict[str, Any], backend: Any, prune: bool | None, **decoding: Any
) -> Any:
    from torchhmm.tagging.files.job import backend_for
    from torchhmm.text.corpus import CorpusFile
    from torchhmm.text.formats import conllu

    usual = tagger.info()["training"]["column"] or conllu.column_for(tagger.tags, None, tagger.scheme)
    files = (CorpusFile(path, needs_tags=True, usual_column=usual, **reading) for path in paths)
    sentences = (sentence for file in files for sentence in file.tagged_sentences())
    head = list(islice(sentences, _SENTENCES_SAMPLED))
    if not head:
        raise InputError(f"{', '.join(paths)}: there are no tagged words to score; check the path")
    backend = backend_for(backend, sum(map(len, head)), prune)
    evaluation = tagger.evaluate(chain(head, sentences), prune=prune, backend=backend, **decoding)
    shared = sum(evaluation.per_tag[tag].support for tag in tagger.tags if tag in evaluation.per_tag)
    if shared < evaluation.tokens / 2:
        terminal.warn("most gold tags are not in the model's tag set; check --column")
    return evaluation


def _evaluate_parser(parser: Any, paths: list[str], encoding: str | None, **limits: Any) -> Any:
    from torchhmm.parsing.trees.treebank import read_trees

    trees = read_trees(paths, encoding=encoding)
    if not trees:
        raise InputError(f"{', '.join(paths)}: there are no trees to score; check the path")
    return parser.evaluate(trees, **limits)


def _evaluate_diacritizer(diacritizer: Any, paths: list[str], encoding: str | None, backend: str) -> Any:
    from torchhmm.diacritics.files import marked_text, read_marked

    lines = list(map(marked_text, read_marked(paths, encoding)))
    try:
        return diacritizer.evaluate(lines, backend=backend)
    except InputError as error:
        raise InputError(f"{', '.join(paths)}: {error}") from None
