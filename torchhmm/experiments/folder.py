"""The run folder, and its memory of finished trials."""

import json
import os
import platform
import shutil
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w
import torch

from torchhmm.storage.errors import InputError
from torchhmm.storage.writing import safe_write
from torchhmm.version import __version__

_PER_MODEL = ("models", "predictions", "confusions", "tensorboard", "checkpoints", "trials")
_LIBRARIES = ("torch", "numpy", "numba", "safetensors", "tensorboard", "matplotlib")


class RunFolder:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        if (
            self.path.exists()
            and not (self.path / "trials").is_dir()
            and (self.path.is_file() or any(self.path.iterdir()))
        ):
            raise InputError(f"{path}: this is not an empty folder or an earlier run; choose another with -o")

    def begin(self, config: dict[str, Any], device: str) -> None:
        (self.path / "trials").mkdir(parents=True, exist_ok=True)
        self.write_text("config.toml", tomli_w.dumps(config))
        versions = {"torchhmm": __version__, "python": platform.python_version()}
        for name in _LIBRARIES:
            with suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
        machine = {"system": platform.system(), "machine": platform.machine(), "cores": os.cpu_count()}
        self.write_json("versions.json", versions | machine | {"threads": torch.get_num_threads(), "device": device})
        # A report of fewer or other models must not outlast a run that fails.
        for name in ("results.json", "results.md", "speed.png", "learning_curves.png"):
            (self.path / name).unlink(missing_ok=True)

    def place(self, part: str, model: str, trial: str) -> Path:
        """A path in a folder that exists."""
        (self.path / part / model).mkdir(parents=True, exist_ok=True)
        return self.path / part / model / trial

    def relative(self, path: Path) -> str:
        return path.relative_to(self.path).as_posix()

    def has_changed(self, model: str, fingerprint: str) -> bool:
        """Whether some trial of the model was run on other data, settings or code."""
        trials = (self.path / "trials" / model).glob("*.json")
        return any(_read(path).get("fingerprint") != fingerprint for path in trials)

    def finished(self, model: str, trial: str) -> dict[str, Any] | None:
        """A trial's record, if it and its files are all there."""
        record = _read(self.path / "trials" / model / f"{trial}.json")
        return record if record and all((self.path / name).exists() for name in record["files"].values()) else None

    def finish(self, model: str, trial: str, record: dict[str, Any]) -> None:
        with safe_write(self.place("trials", model, f"{trial}.json")) as stream:
            stream.write(json.dumps(record).encode())

    def discard(self, model: str, parts: tuple[str, ...] = _PER_MODEL) -> None:
        for part in parts:
            if (self.path / part / model).exists():
                shutil.rmtree(self.path / part / model)
        with suppress(OSError):
            (self.path / "checkpoints").rmdir()

    def write_json(self, name: str, content: Any) -> None:
        self.write_text(name, json.dumps(content, indent=2, default=str) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with safe_write(self.path / name) as stream:
            stream.write(text.encode("utf-8", "backslashreplace"))


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        if not isinstance(record["files"], dict):
            raise ValueError
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: this record of a trial is damaged; delete it to run the trial again") from None
    return record
