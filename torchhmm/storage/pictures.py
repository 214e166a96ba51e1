"""Checks, made before any long work, that a picture can be drawn and saved."""

from importlib.util import find_spec
from pathlib import Path

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import check_destination


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def check_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    if not can_draw():
        raise InputError("drawing needs the `plot` extra; run `pip install matplotlib`")
    check_destination(path)
