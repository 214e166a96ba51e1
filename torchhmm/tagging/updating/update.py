"""Updates a tagger's model of any kind, and records what was done. A kind's code is imported only when needed."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from torchhmm.learning.epochs import Epoch, training_mode
from torchhmm.learning.options import check_seed
from torchhmm.learning.seeds import seeded
from torchhmm.nn.distributed import Ranks
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import check_destination
from torchhmm.tagging import training
from torchhmm.tagging.chain_model import ChainModel
from torchhmm.tagging.fitting import Run, TaggerLearner, decisive_settings, run_epochs
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.model import Model
from torchhmm.tagging.options import CrfOptions, EpochOptions, HmmOptions, TransformerOptions
from torchhmm.tagging.tokens import TaggedSentence, gold_columns
from torchhmm.tagging.training import TrainingRecord
from torchhmm.tagging.training_set import RowTable, TrainingSet
from torchhmm.tagging.updating.growing import after
from torchhmm.tagging.updating.hmm import updated_hmm
from torchhmm.tagging.updating.settings import UpdateOptions, resolve_weight, update_options
from torchhmm.version import __version__


class Request(NamedTuple):
    """The arguments of `Tagger.update`."""

    sentences: Iterable[TaggedSentence]
    dev: Iterable[TaggedSentence] | None
    weight: float | None
    changes: Mapping[str, object]
    credit: str | None
    seed: int
    checkpoint: PathLike | None
    on_epoch: Callable[[Epoch], None]
    distributed: bool


def update(model: Model, record: TrainingRecord, request: Request) -> tuple[Model, TrainingRecord]:
    """The model and the record of the tagger that `Tagger.update` returns. The model is on the same device."""
    metadata = model.metadata()
    kind = metadata["method"]
    options = update_options(kind, metadata["options"], request.changes)
    weight = resolve_weight(kind, request.weight)
    check_seed(request.seed)
    training.check_kind_allows(kind, vectors=None, distributed=request.distributed)
    if request.checkpoint is not None:
        check_destination(request.checkpoint)

    sentences, held_out = training.choose_dev(kind, request.sentences, request.dev)
    corpus = _read(sentences, model, record, Ranks.of(request.distributed))
    updated: Model
    if isinstance(options, HmmOptions):
        updated = updated_hmm(cast(Hmm, model), corpus, weight, drop_contacts=bool(record.get("drop_contacts")))
        how: dict[str, Any] = {"weight": weight}
    else:
        dev_columns = gold_columns(held_out, model.signature.inputs, "dev")
        run = Run(
            seed=request.seed,
            device=model.device,
            dev=dev_columns if held_out else None,
            score=partial(training.dev_score, tag_map=record["tag_map"], gold=dev_columns),
            vectors=None,
            encoding=None,
            checkpoint=request.checkpoint,
            on_epoch=request.on_epoch,
        )
        updated, how = _update_in_epochs(model, corpus.in_memory(), options, run)
    updated.move_to(model.device)

    entry = _what_was_new(model, updated, corpus) | how | {"credit": request.credit, "torchhmm_version": __version__}
    return updated, record | {"updates": [*record.get("updates", []), entry]}


def _read(sentences: Iterable[TaggedSentence], model: Model, record: TrainingRecord, ranks: Ranks) -> RowTable:
    """The sentences, treated as those of the first training were."""
    tags, scheme, inputs = model.signature
    drop_contacts = bool(record.get("drop_contacts"))
    corpus = RowTable.of(sentences, record["tag_map"], drop_contacts, scheme or "none", ranks, earlier_tags=tags)
    if len(corpus.inputs) != inputs:
        raise InputError(
            f"the tagger reads {inputs} inputs with each word, but these sentences have {len(corpus.inputs)}; "
            "give it the columns that it was first trained on"
        )
    return corpus


def _what_was_new(model: Model, updated: Model, corpus: RowTable) -> dict[str, Any]:
    return {
        "sentences": corpus.spool.sentences,
        "tokens": int(corpus.spool.counts.sum()),
        "new_words": updated.metadata()["vocabulary"] - model.metadata()["vocabulary"],
        "new_tags": [tag for tag in corpus.tags.values if tag not in model.signature.tags],
    }


def _update_in_epochs(
    model: Model, corpus: TrainingSet, options: EpochOptions, run: Run
) -> tuple[Model, dict[str, Any]]:
    corpus = corpus._replace(tags=after(model.signature.tags, corpus.tags))
    with training_mode(run.device):
        with seeded(run.seed, 0, run.device):
            learner = _warm_learner(model, corpus, options)
        updated, run_record = run_epochs(learner, options, run, partial(_fingerprint, model, corpus, options, run))

    # The model keeps the options of its first training, so that one update's do not become the next one's defaults.
    cast(ChainModel, updated).keep_options_of(cast(ChainModel, model))
    used_options = {name: getattr(options, name) for name in UpdateOptions.__annotations__}
    return updated, used_options | run_record


def _warm_learner(model: Model, corpus: TrainingSet, options: EpochOptions) -> TaggerLearner:
    from torchhmm.tagging.crf.model import CrfModel
    from torchhmm.tagging.neural.model import LstmModel
    from torchhmm.tagging.transformer.model import TransformerModel
    from torchhmm.tagging.updating import crf, networks

    if isinstance(options, CrfOptions):
        return crf.warm_learner(cast(CrfModel, model), corpus, options)
    if isinstance(options, TransformerOptions):
        return networks.warm_transformer_learner(cast(TransformerModel, model), corpus, options)
    return networks.warm_lstm_learner(cast(LstmModel, model), corpus, options)


def _fingerprint(model: Model, corpus: TrainingSet, options: EpochOptions, run: Run) -> str:
    """Equal only for the same update of the same model."""
    description = [__version__, model.metadata(), decisive_settings(options), run.seed, corpus.digest(), run.dev]
    hashed = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for _, array in sorted(model.arrays().items()):
        hashed.update(np.ascontiguousarray(array).tobytes())
    return hashed.hexdigest()
