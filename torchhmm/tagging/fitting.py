"""Trains a tagger's model of any kind, and reads one from its file. A kind's code is imported only when needed."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch

from torchhmm.learning.checkpoints import Checkpoint
from torchhmm.learning.epochs import Epoch, Learner, Selection, Weights, train, training_mode
from torchhmm.learning.seeds import seeded
from torchhmm.storage.model_file import ModelFile
from torchhmm.storage.text import PathLike
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.specialised import SpecialisedHmm
from torchhmm.tagging.model import Model, Sentences, Signature
from torchhmm.tagging.options import KINDS, CrfOptions, EpochOptions, HmmOptions, Options, TransformerOptions
from torchhmm.tagging.training_set import RowTable, TrainingSet
from torchhmm.version import __version__

if TYPE_CHECKING:
    from torchhmm.tagging.crf.extra.features import Sources
    from torchhmm.tagging.neural.vectors import Vectors


class Run(NamedTuple):
    """How to train in epochs. An HMM is counted in one pass, and needs only the device."""

    seed: int
    device: torch.device
    dev: list[Sentences] | None
    """The held-out words, inputs and tags."""
    score: Callable[[Model], float]
    """Scores a model on `dev`."""
    vectors: PathLike | None
    """A file of pretrained word vectors."""
    encoding: str | None
    """That of `vectors`."""
    checkpoint: PathLike | None
    on_epoch: Callable[[Epoch], None]
    sources: "Sources | None" = None
    """A CRF's gazetteers and feature function."""


class TaggerLearner(Learner, Protocol):
    """The learner of any kind of tagger that is trained in epochs."""

    def weights(self) -> Weights:
        """A float16 copy of the present weights, on the CPU."""

    def model(self, weights: Weights) -> Model:
        """The model that has those weights, on the learner's device."""


def fit_model(kind: str, corpus: RowTable, options: Options, run: Run) -> tuple[Model, dict[str, int]]:
    """The model, and the entries to add to its training record."""
    if isinstance(options, HmmOptions):
        model_class = SpecialisedHmm if corpus.inputs else Hmm
        model = model_class.fit(corpus, options)
        model.move_to(run.device)
        return model, {}
    with training_mode(run.device):
        return _fit_in_epochs(kind, corpus.in_memory(), options, run)


def _fit_in_epochs(kind: str, corpus: TrainingSet, options: EpochOptions, run: Run) -> tuple[Model, dict[str, int]]:
    from torchhmm.tagging.crf.learner import CrfLearner
    from torchhmm.tagging.neural.learner import LstmLearner
    from torchhmm.tagging.neural.vectors import no_vectors, read_vectors
    from torchhmm.tagging.transformer.learner import TransformerLearner

    public_words = corpus.words.values[: corpus.public_words]
    vectors = no_vectors() if run.vectors is None else read_vectors(run.vectors, public_words, run.encoding)
    learner: TaggerLearner
    settings = decisive_settings(options)
    with seeded(run.seed, 0, run.device):
        if isinstance(options, CrfOptions):
            learner = CrfLearner(corpus, options, run.device, run.sources)
            if learner.extra_digest is not None:
                settings["extra"] = learner.extra_digest
        elif isinstance(options, TransformerOptions):
            learner = TransformerLearner(corpus, options, run.device)
            # The encoder counts by what it holds, not by its name.
            settings["encoder"] = learner.encoder_digest
        else:
            learner = LstmLearner(corpus, options, vectors, run.device, with_crf=kind == "bilstm-crf")
    return run_epochs(learner, options, run, partial(_fingerprint, kind, corpus, settings, run, vectors))


def decisive_settings(options: EpochOptions) -> dict[str, object]:
    """The options that a checkpoint must share. Limits on epochs are left out, so that a run can resume with more."""
    settings = asdict(options) | {"epochs": None, "patience": None}
    if isinstance(options, TransformerOptions):
        # Here the number of epochs sets every step's rate.
        settings["epochs"] = options.epochs
    return settings


def run_epochs(
    learner: TaggerLearner, options: EpochOptions, run: Run, fingerprint: Callable[[], str]
) -> tuple[Model, dict[str, int]]:
    """The model of the best epoch, and the entries for its record. `fingerprint` is called only for a checkpoint."""

    def score(weights: Weights) -> float:
        return run.score(learner.model(weights))

    selection = Selection(weights=learner.weights, score=score if run.dev else None, patience=options.patience)
    checkpoint = None
    if run.checkpoint is not None:
        checkpoint = Checkpoint(path=run.checkpoint, fingerprint=fingerprint())
    trained = train(
        learner, options.epochs, seed=run.seed, selection=selection, checkpoint=checkpoint, on_epoch=run.on_epoch
    )
    record = {
        "seed": run.seed,
        "dev_sentences": len(run.dev[0]) if run.dev else 0,
        "epochs_run": trained.epochs,
        "epoch_kept": trained.kept_epoch,
    }
    return learner.model(trained.weights), record


def _fingerprint(kind: str, corpus: TrainingSet, settings: dict[str, object], run: Run, vectors: "Vectors") -> str:
    description = json.dumps([__version__, kind, settings, run.seed, corpus.digest(), run.dev, vectors.words])
    return hashlib.sha256(description.encode() + vectors.table.numpy().tobytes()).hexdigest()


def read_model_of(file: ModelFile) -> Model:
    """The model in a tagger's file, of whichever kind it is."""
    method = file.metadata["method"]
    if method not in KINDS:
        raise ValueError(f"its method {method!r} is unknown")
    if method == "hmm":
        model_class = SpecialisedHmm if Signature.from_file(file).inputs else Hmm
        return model_class.from_file(file)
    if method == "crf":
        from torchhmm.tagging.crf.model import CrfModel

        return CrfModel.from_file(file)
    if method == "transformer":
        from torchhmm.tagging.transformer.model import TransformerModel

        return TransformerModel.from_file(file)
    from torchhmm.tagging.neural.model import LstmModel

    return LstmModel.from_file(file)
