"""`torchhmm eval`: scores a model of any kind against gold data."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar, cast

import typer

from torchhmm.cli import reports
from torchhmm.cli.common import flags, models, terminal
from torchhmm.learning.scores import Scores
from torchhmm.parsing.options import MAX_LENGTH
from torchhmm.speech.options import SpeechOptions
from torchhmm.storage.errors import InputError
from torchhmm.storage.pictures import check_picture_path
from torchhmm.storage.text import find_files

if TYPE_CHECKING:
    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.diacritics.metrics import DiacriticEvaluation
    from torchhmm.parsing.metrics import ParseEvaluation
    from torchhmm.parsing.parser import Parser
    from torchhmm.speech.voice import Voice
    from torchhmm.tagging.metrics import Evaluation
    from torchhmm.tagging.tagger import Tagger

ScoresOfKind = TypeVar("ScoresOfKind", bound=Scores)

# Enough to tell whether the job is a small one.
_SENTENCES_SAMPLED = 20_000

Gold = Annotated[
    list[str],
    typer.Argument(
        metavar="GOLD", help="Tagged text, trees or marked text; for a voice, its sound and then its labels."
    ),
]
Plot = Annotated[str | None, typer.Option(help="Draw the confusion matrix to this .png, .svg or .pdf file.")]


class _TaggerFlags(NamedTuple):
    """The flags that only a tagger takes. Each is None if it was left out."""

    plot: str | None
    pos_model: str | None
    format: str | None
    column: str | None
    word_column: int | None
    input_columns: list[str] | None
    labels: str | None
    allow_untagged: bool | None
    beam: int | None
    prune: bool | None
    lexicon: str | None

    def any_given(self) -> bool:
        # Penn brackets are a parser's gold format too, so naming them is no mistake.
        for_taggers_only = self._replace(format=None) if self.format == "penn" else self
        return any(flag is not None for flag in for_taggers_only)


def run(
    model: flags.Model,
    gold: Gold,
    as_json: flags.Json = False,
    plot: Plot = None,
    pos_model: flags.PosModel = None,
    format: flags.TaggedFormat = None,
    column: flags.Column = None,
    word_column: flags.WordColumn = None,
    input_columns: flags.InputColumns = None,
    labels: flags.Labels = None,
    allow_untagged: flags.AllowUntagged = False,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    beam: flags.Beam = None,
    prune: flags.Prune = None,
    lexicon: flags.TagLexicon = None,
    max_length: flags.MaxLength = MAX_LENGTH,
    memory: flags.Memory = None,
    case: flags.Case = None,
    given: flags.Given = None,
    postfilter: flags.Postfilter = None,
    global_variance: flags.GlobalVariance = False,
) -> None:
    """Score a model against gold tags, chunks, trees, marks or recordings. Rates are in percent."""
    paths = find_files(gold)
    if plot is not None:
        check_picture_path(plot)
    tagger_flags = _TaggerFlags(
        plot=plot,
        pos_model=pos_model,
        format=format,
        column=column,
        word_column=word_column,
        input_columns=input_columns,
        labels=labels,
        allow_untagged=allow_untagged or None,
        beam=beam,
        prune=prune,
        lexicon=lexicon,
    )
    loaded = models.load_any_model(model, device, backend)
    # Asking for the kind's name, where `isinstance` would do, saves importing all four applications.
    kind = loaded.info()["kind"]
    if kind != "tagger" and tagger_flags.any_given():
        raise InputError(f"{model}: this is a {kind}; leave out the options for taggers")
    if kind != "voice" and (case or given or postfilter or global_variance):
        raise InputError(f"{model}: this is a {kind}; leave out the options for voices")

    if kind == "parser":
        bracket_scores = _score_parser(cast("Parser", loaded), paths, encoding, max_length, memory, backend)
        _show(bracket_scores, reports.print_parse_report, as_json)
    elif kind == "diacritizer":
        mark_scores = _score_diacritizer(cast("Diacritizer", loaded), paths, encoding, backend)
        _show(mark_scores, reports.print_mark_report, as_json)
    elif kind == "voice":
        audio, *label_paths = gold
        speech_scores = cast("Voice", loaded).evaluate(
            audio,
            label_paths or [audio],  # one folder may hold both
            encoding=encoding,
            case=case or SpeechOptions.case,
            given=given or SpeechOptions.given,
            postfilter=bool(postfilter),
            global_variance=global_variance,
        )
        _show(speech_scores, reports.print_speech_report, as_json)
    else:
        tag_scores = _score_tagger(cast("Tagger", loaded), paths, encoding, tagger_flags, device, backend)
        _show(tag_scores, reports.print_tag_report, as_json)
        if plot is not None:
            tag_scores.plot(plot)


def _show(scores: ScoresOfKind, print_report: Callable[[ScoresOfKind], None], as_json: bool) -> None:
    if as_json:
        terminal.print_json(scores.to_dict())
    else:
        print_report(scores)


def _score_tagger(
    tagger: "Tagger",
    paths: list[str],
    encoding: str | None,
    tagger_flags: _TaggerFlags,
    device: str,
    backend: flags.Backend,
) -> "Evaluation":
    from torchhmm.tagging.files.job import backend_for
    from torchhmm.tagging.search.user_lexicon import resolve_lexicon
    from torchhmm.tagging.untagged import evaluate_tagged_words

    pos_tagger = models.load_pos_tagger(tagger, tagger_flags.pos_model, device, backend)
    sentences = _gold_sentences(tagger, paths, encoding, tagger_flags)
    first_sentences = list(islice(sentences, _SENTENCES_SAMPLED))
    words_sampled = sum(map(len, first_sentences))
    evaluate = partial(evaluate_tagged_words, tagger) if tagger_flags.allow_untagged else tagger.evaluate
    evaluation = evaluate(
        chain(first_sentences, sentences),
        pos_tagger=pos_tagger,
        prune=tagger_flags.prune,
        beam=tagger_flags.beam,
        lexicon=resolve_lexicon(tagger_flags.lexicon, tagger.tags, encoding),
        backend=backend_for(backend, words_sampled, tagger_flags.prune),
    )
    words_in_tag_set = sum(evaluation.per_tag[tag].support for tag in tagger.tags if tag in evaluation.per_tag)
    if words_in_tag_set < evaluation.tokens / 2:
        terminal.warn("most gold tags are not in the model's tag set; check --column")
    return evaluation


def _gold_sentences(
    tagger: "Tagger", paths: list[str], encoding: str | None, tagger_flags: _TaggerFlags
) -> Iterator[list[tuple[str, ...]]]:
    """The files' sentences. After the last, it says how many words had no tag."""
    from torchhmm.text.corpus import CorpusFile
    from torchhmm.text.formats import conllu
    from torchhmm.text.survey import Survey
    from torchhmm.text.tag_maps import resolve_labels

    open_corpus = partial(
        CorpusFile,
        needs_tags=True,
        format=tagger_flags.format,
        column=tagger_flags.column,
        usual_column=tagger.info()["training"]["column"] or conllu.column_for(tagger.tags, None, tagger.scheme),
        word_column=tagger_flags.word_column,
        input_columns=models.input_columns_for(tagger, tagger_flags.input_columns, tagger_flags.pos_model),
        encoding=encoding,
        allows_untagged=bool(tagger_flags.allow_untagged),
        labels=resolve_labels(tagger_flags.labels, encoding),
    )
    survey = Survey()
    for file in map(open_corpus, paths):
        for record in file:
            if record.words:
                survey.add(file, record)
                yield record.rows()
    if not survey.tag_places:
        remedy = "check --column" if survey.words else "check the path"
        raise InputError(f"{', '.join(paths)}: there are no tagged words to score; {remedy}")
    known_tags = {*tagger.tags, *tagger.info()["training"]["tag_map"]}
    if all(tag.isdecimal() and tag not in known_tags for tag in survey.tag_places):
        terminal.warn("the gold tags are numbers, and the model's are not; name them with --labels")
    if survey.untagged_words:
        counts = f"{survey.untagged_words:,} of {survey.words:,} words"
        terminal.say(f"No tag on {counts}, first at {survey.untagged_place}. They are not scored")


def _score_parser(
    parser: "Parser",
    paths: list[str],
    encoding: str | None,
    max_length: int,
    memory: int | None,
    backend: flags.Backend,
) -> "ParseEvaluation":
    from torchhmm.parsing.trees.treebank import read_trees

    trees = read_trees(paths, encoding=encoding)
    if not trees:
        raise InputError(f"{', '.join(paths)}: there are no trees to score; check the path")
    return parser.evaluate(trees, max_length=max_length, memory=memory, backend=backend)


def _score_diacritizer(
    diacritizer: "Diacritizer", paths: list[str], encoding: str | None, backend: flags.Backend
) -> "DiacriticEvaluation":
    from torchhmm.diacritics.files import marked_text, read_marked

    lines = list(map(marked_text, read_marked(paths, encoding)))
    try:
        return diacritizer.evaluate(lines, backend=backend)
    except InputError as error:
        raise InputError(f"{', '.join(paths)}: {error}") from None
