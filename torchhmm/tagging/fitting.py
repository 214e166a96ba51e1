"""Trains a model of any kind, and reads one from its file. A kind's code is imported only when it is needed."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from torchhmm.learning.checkpoints import Checkpoint
from torchhmm.learning.seeds import seeded
from torchhmm.storage.model_file import ModelFile
from torchhmm.storage.text import PathLike
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.specialised import SpecialisedHmm
from torchhmm.tagging.model import Model, Sentences, Signature
from torchhmm.tagging.options import KINDS, CrfOptions, HmmOptions, LstmOptions, Options
from torchhmm.tagging.training_set import RowTable, TrainingSet
from torchhmm.version import __version__

if TYPE_CHECKING:
    from torchhmm.learning.epochs import Epoch


class Run(NamedTuple):
    """How to train in epochs. An HMM is counted in one pass, and needs none of it."""

    seed: int
    device: torch.device
    dev: list[Sentences] | None
    """The held-out words, inputs and tags."""
    score: Callable[[Model], float]
    """On `dev`."""
    vectors: PathLike | None
    encoding: str | None
    checkpoint: PathLike | None
    on_epoch: "Callable[[Epoch], None]"


def fit_model(kind: str, data: RowTable, options: Options, run: Run) -> tuple[Model, dict[str, Any]]:
    """The model, and what there is to add to its training record."""
    if isinstance(options, HmmOptions):
        model = (SpecialisedHmm if data.inputs else Hmm).fit(data, options)
        model.move_to(run.device)
        return model, {}
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast(run.device.type, enabled=False):
        return _fit_in_epochs(kind, data.in_memory(), options, run)


def _fit_in_epochs(
    kind: str, data: TrainingSet, options: CrfOptions | LstmOptions, run: Run
) -> tuple[Model, dict[str, Any]]:
    from torchhmm.learning import epochs
    from torchhmm.tagging.crf.learner import CrfLearner
    from torchhmm.tagging.neural.learner import LstmLearner
    from torchhmm.tagging.neural.vectors import no_vectors, read_vectors

    public = data.words.values[: data.public_words]
    vectors = no_vectors() if run.vectors is None else read_vectors(run.vectors, public, run.encoding)
    learner: CrfLearner | LstmLearner
    with seeded(run.seed, 0, run.device):
        if isinstance(options, CrfOptions):
            learner = CrfLearner(data, options, run.device)
        else:
            learner = LstmLearner(data, options, kind == "bilstm-crf", vectors, run.device)
    checkpoint = None
    if run.checkpoint is not None:
        # The limits on epochs are left out, so that a run can be resumed with more of them.
        settings = asdict(options) | {"epochs": None, "patience": None}
        inputs = json.dumps([__version__, kind, settings, run.seed, data.digest(), run.dev, vectors.words]).encode()
        checkpoint = Checkpoint(run.checkpoint, hashlib.sha256(inputs + vectors.table.numpy().tobytes()).hexdigest())
    selection = epochs.Selection(
        weights=learner.weights,
        score=(lambda weights: run.score(learner.model(weights))) if run.dev else None,
        patience=options.patience,
    )
    trained = epochs.train(
        learner, options.epochs, seed=run.seed, selection=selection, checkpoint=checkpoint, on_epoch=run.on_epoch
    )
    record = {
        "seed": run.seed,
        "dev_sentences": len(run.dev[0]) if run.dev else 0,
        "epochs_run": trained.epochs,
        "epoch_kept": trained.kept_epoch,
    }
    return learner.model(trained.weights), record


def read_model_of(file: ModelFile) -> Model:
    method = file.metadata["method"]
    if method not in KINDS:
        raise ValueError(f"its method {method!r} is unknown")
    if method == "hmm":
        return (SpecialisedHmm if Signature.from_file(file).inputs else Hmm).from_file(file)
    if method == "crf":
        from torchhmm.tagging.crf.model import CrfModel

        return CrfModel.from_file(file)
    from torchhmm.tagging.neural.model import LstmModel

    return LstmModel.from_file(file)
