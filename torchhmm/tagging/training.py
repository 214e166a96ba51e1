"""The steps around the training of a model: checking the request, choosing a dev set, and recording what was done."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import PathLike
from torchhmm.tagging.crf.extra.function import FeatureFunction
from torchhmm.tagging.crf.extra.gazetteers import GazetteerSources
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.metrics import score_sentences
from torchhmm.tagging.model import Model, Sentences
from torchhmm.tagging.options import LSTM_KINDS
from torchhmm.tagging.predicting import outcomes
from torchhmm.tagging.tokens import TaggedSentence
from torchhmm.tagging.training_set import RowTable
from torchhmm.text import spans
from torchhmm.text.checks import word_lists
from torchhmm.text.spool import Spool
from torchhmm.text.tag_maps import resolve_tag_map
from torchhmm.version import __version__

if TYPE_CHECKING:
    from torchhmm.tagging.crf.extra.features import Sources

# With no dev set, a BiLSTM stops early on every 20th sentence, if there are enough for that to mean something.
_HELD_OUT_STEP = 20
_MIN_SENTENCES_TO_HOLD_OUT = 1000

TrainingRecord = dict[str, Any]
"""How a tagger was trained, as the JSON that its file holds under "training"."""


def resolve_scheme(scheme: str) -> str:
    """One of `spans.SCHEMES`, "auto" or "none". A chunk scheme may be given in lower case."""
    if isinstance(scheme, str) and scheme.upper() in spans.SCHEMES:
        return scheme.upper()
    check_choice("scheme", scheme, ("auto", *spans.SCHEMES, "none"))
    return scheme


def check_kind_allows(kind: str, *, vectors: PathLike | None, distributed: bool) -> None:
    if vectors is not None and kind not in LSTM_KINDS:
        raise InputError(f"vectors are for kinds bilstm and bilstm-crf, not {kind}; leave them out")
    if distributed and kind != "hmm":
        raise InputError(f"only kind hmm is trained by several processes; train the {kind} in one")


def extra_sources(
    kind: str, gazetteers: GazetteerSources | None, features: FeatureFunction | None, encoding: str | None
) -> "Sources | None":
    """What gives a CRF the features that the user adds, if there are any."""
    if gazetteers is None and features is None:
        return None
    if kind != "crf":
        name = "gazetteers" if features is None else "features"
        raise InputError(f"{name} are for kind crf, not {kind}; choose that kind, or leave them out")
    from torchhmm.tagging.crf.extra.features import Sources

    return Sources.of(gazetteers, features, encoding)


def choose_dev(
    kind: str, sentences: Iterable[TaggedSentence], dev: Iterable[TaggedSentence] | None
) -> tuple[Iterable[TaggedSentence], Sequence[TaggedSentence]]:
    """The sentences to train on, and those on which to choose the best epoch, which may be none."""
    if kind == "hmm":
        return sentences, []
    if dev is not None:
        held_out = [list(sentence) for sentence in dev]
        if not any(held_out):
            raise InputError("dev holds no tagged words; give some, or leave it out")
        return sentences, held_out
    if kind in LSTM_KINDS:
        return _hold_out(sentences)
    return sentences, []


def _hold_out(sentences: Iterable[TaggedSentence]) -> tuple[Sequence[TaggedSentence], Sequence[TaggedSentence]]:
    kept = [list(sentence) for sentence in sentences]
    non_empty = [index for index, sentence in enumerate(kept) if sentence]
    held_out = []
    if len(non_empty) >= _MIN_SENTENCES_TO_HOLD_OUT:
        for index in non_empty[::_HELD_OUT_STEP]:
            held_out.append(kept[index])
            # The sentence leaves an empty place, so that errors still give the right index.
            kept[index] = []
    return kept, held_out


def dev_score(model: Model, tag_map: Mapping[str, str], gold: list[Sentences]) -> float:
    """The accuracy, or for chunks the F1, on columns of words, inputs and right tags."""
    return score_sentences(outcomes(model, tag_map, gold), model.signature.scheme).headline


def new_record(
    corpus: RowTable,
    *,
    column: str | None,
    input_columns: Sequence[str | int],
    tag_map: Mapping[str, str],
    drop_contacts: bool,
    credit: str | None,
) -> TrainingRecord:
    """The entries that every kind of tagger has. The keyword arguments are those of `Tagger.fit`."""
    if isinstance(input_columns, str) or len(input_columns) not in (0, len(corpus.inputs)):
        raise InputError(f"input_columns must list one name for each of the {len(corpus.inputs)} inputs")
    record: TrainingRecord = {
        "sentences": corpus.spool.sentences,
        "tokens": int(corpus.spool.counts.sum()),
        "column": None if column is None else str(column),
    }
    if corpus.inputs:
        record["input_columns"] = list(map(str, input_columns))
    return record | {
        "tag_map": tag_map,
        "drop_contacts": bool(drop_contacts),
        "credit": credit,
        "torchhmm_version": __version__,
    }


def check_record(record: TrainingRecord) -> None:
    """Checks those entries of a file's record that the package acts on."""
    if not isinstance(record["column"], str | None) or not isinstance(record["tag_map"], dict):
        raise InputError("its training record is malformed")
    names = record.get("input_columns", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError("its input columns are malformed")
    updates = record.get("updates", [])
    if not isinstance(updates, list) or not all(isinstance(update, dict) for update in updates):
        raise InputError("its list of updates is malformed")
    resolve_tag_map(record["tag_map"])


def adapt_to_text(
    model: Model,
    record: TrainingRecord,
    sentences: Iterable[Sequence[str]],
    *,
    iterations: int,
    weight: float,
    distributed: bool,
) -> tuple[Hmm, TrainingRecord]:
    """The model and the record of the tagger that `Tagger.adapt` returns. The model is on the CPU."""
    from torchhmm.tagging.hmm.adaptation import adapt

    if type(iterations) is not int or iterations < 1 or not 1e-6 <= weight <= 1e6:
        raise InputError(f"iterations must be at least 1 and weight positive, got {iterations!r} and {weight!r}")
    if type(model) is not Hmm:
        raise InputError("only a tagger of kind hmm, without input columns, can learn from unlabelled text")
    if model.options.order == 0:
        raise InputError("a model of order 0 has no context to learn from unlabelled text with; use order 1 or 2")
    text = Spool(word_lists(sentences), Ranks.of(distributed))
    if not text.items:
        raise InputError("there are no unlabelled words to train on")
    adapted = adapt(model, text, iterations, weight, drop_contacts=bool(record.get("drop_contacts")))
    unlabelled = {"tokens": int(text.counts.sum()), "iterations": iterations, "weight": weight}
    return adapted, record | {"unlabelled": unlabelled}
