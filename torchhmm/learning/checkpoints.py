"""The file from which an interrupted training resumes. Only the release that wrote it needs to read it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import CHECKPOINT_KIND, ModelFile, read_model, write_model
from torchhmm.storage.text import PathLike


class Checkpoint(NamedTuple):
    path: PathLike
    fingerprint: str
    """A digest of all that decides the result: the release, the data, the options and the seed."""


def write_checkpoint(checkpoint: Checkpoint, tensors: Mapping[str, Tensor], metadata: Mapping[str, object]) -> None:
    """The values of `metadata` must suit JSON."""
    file = ModelFile(
        kind=CHECKPOINT_KIND,
        format_version=1,
        metadata={"fingerprint": checkpoint.fingerprint, **metadata},
        arrays={name: tensor.detach().cpu().numpy().ravel() for name, tensor in tensors.items()},
    )
    write_model(checkpoint.path, file)


def read_checkpoint(checkpoint: Checkpoint) -> ModelFile | None:
    """None if there is no file yet. A file that is not this training's checkpoint is refused, so it is not replaced."""
    path = Path(checkpoint.path)
    if not os.path.exists(path):
        return None
    try:
        file = read_model(path)
    except InputError:
        raise InputError(f"{path}: this is not a whole checkpoint; delete it to start afresh") from None
    if file.kind != CHECKPOINT_KIND:
        raise InputError(f"{path}: this is a {file.kind}, not a checkpoint; choose another name for the checkpoint")
    if file.metadata.get("fingerprint") != checkpoint.fingerprint:
        raise InputError(
            f"{path}: this checkpoint is from other data, options or another release; "
            "train as before to resume, or delete it to start afresh"
        )
    return file


def load_tensors(file: ModelFile, tensors: Mapping[str, Tensor]) -> None:
    """Overwrites each tensor with the array of its name. Raises ValueError if one is missing or does not fit."""
    for name, tensor in tensors.items():
        numpy_dtype = torch.empty(0, dtype=tensor.dtype).numpy().dtype
        saved = file.array(name, numpy_dtype.type, tensor.numel())
        tensor.detach().copy_(torch.tensor(saved).view(tensor.shape))
