"""The run folder, which holds all that an experiment writes, and remembers its finished trials."""

import json
import os
import platform
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

import tomli_w
import torch

from torchhmm.experiments.config import Settings
from torchhmm.experiments.task import Figures
from torchhmm.learning.options import names_of
from torchhmm.storage.errors import InputError
from torchhmm.storage.writing import safe_write
from torchhmm.version import __version__

# Each of these subfolders has a folder for each model.
_SUBFOLDERS = ("models", "predictions", "confusions", "tensorboard", "checkpoints", "trials")
_REPORT_FILES = ("results.json", "results.md", "speed.png", "learning_curves.png")
_LIBRARIES = ("torch", "numpy", "numba", "safetensors", "tensorboard", "matplotlib")


@dataclass
class TrialRecord:
    """What came of one trial, which is one training of a model and its scoring."""

    fingerprint: str = ""
    """A hash of the data, the settings and the code."""
    seed: int | None = None
    """None if the model does not depend on one."""
    files: dict[str, str] = field(default_factory=dict)
    """The paths of the "predictions", "confusions" and "model" that it wrote, from the run folder."""
    point: Settings = field(default_factory=dict)
    train_units: int = 0
    train_seconds: float | None = None
    dev: float | None = None
    """The task's metric on the dev set."""
    test: float | None = None
    """The task's metric on the test set."""
    # Only a final trial, which has the chosen settings and all the training data, measures the rest.
    figures: Figures = field(default_factory=dict)
    tallies: list[tuple[float, float]] = field(default_factory=list)
    units_per_second: float | None = None
    model_bytes: int | None = None

    def to_json(self) -> dict[str, object]:
        """Leaves out what the trial did not measure."""
        content = dict(vars(self))
        for name in ("dev", "test", "figures", "tallies", "units_per_second", "model_bytes"):
            if content[name] in (None, {}, []):
                del content[name]
        return content


class RunFolder:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        is_taken = self.path.exists() and (self.path.is_file() or any(self.path.iterdir()))
        if is_taken and not (self.path / "trials").is_dir():
            raise InputError(f"{path}: this is not an empty folder or an earlier run; choose another with -o")

    def begin(self, config: Settings, device: str) -> None:
        """Records what is about to be run, and on what."""
        (self.path / "trials").mkdir(parents=True, exist_ok=True)
        self.write_text("config.toml", tomli_w.dumps(config))
        self.write_json("versions.json", _describe_environment(device))
        # A report of fewer or other models must not outlast a run that fails.
        for name in _REPORT_FILES:
            (self.path / name).unlink(missing_ok=True)

    def place(self, subfolder: str, model: str, name: str) -> Path:
        """The path for one of a model's files, whose folder this makes."""
        model_folder = self.path / subfolder / model
        model_folder.mkdir(parents=True, exist_ok=True)
        return model_folder / name

    def relative(self, path: Path) -> str:
        return path.relative_to(self.path).as_posix()

    def has_changed(self, model: str, fingerprint: str) -> bool:
        """Whether some trial of the model was run on other data, settings or code."""
        records = map(_read_record, (self.path / "trials" / model).glob("*.json"))
        return any(record is None or record.fingerprint != fingerprint for record in records)

    def finished(self, model: str, trial: str) -> TrialRecord | None:
        """A trial's record, if it and the trial's files are all there."""
        record = _read_record(self.path / "trials" / model / f"{trial}.json")
        if record is not None and all((self.path / name).exists() for name in record.files.values()):
            return record
        return None

    def finish(self, model: str, trial: str, record: TrialRecord) -> None:
        with safe_write(self.place("trials", model, f"{trial}.json")) as stream:
            stream.write(json.dumps(record.to_json()).encode())

    def discard(self, model: str, subfolders: tuple[str, ...] = _SUBFOLDERS) -> None:
        for subfolder in subfolders:
            model_folder = self.path / subfolder / model
            if model_folder.exists():
                shutil.rmtree(model_folder)
        with suppress(OSError):  # another model may still have a checkpoint
            (self.path / "checkpoints").rmdir()

    def write_json(self, name: str, content: object) -> None:
        self.write_text(name, json.dumps(content, indent=2, default=str) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with safe_write(self.path / name) as stream:
            stream.write(text.encode("utf-8", "backslashreplace"))


def _describe_environment(device: str) -> dict[str, object]:
    versions = {"torchhmm": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return {
        **versions,
        "system": platform.system(),
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "device": device,
    }


def _read_record(path: Path) -> TrialRecord | None:
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content["files"], dict):
            raise ValueError
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: this record of a trial is damaged; delete it to run the trial again") from None
    # Another release may have written other keys. Its fingerprint then differs, so the record is not used.
    return TrialRecord(**{name: content[name] for name in names_of(TrialRecord) if name in content})
