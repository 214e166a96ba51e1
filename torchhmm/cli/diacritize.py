"""`torchhmm diacritize`"""

from typing import Annotated

import typer

from torchhmm.cli import common
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, TextFile, find_files
from torchhmm.storage.writing import check_destination, safe_write


def run(
    files: common.Files = None,
    model: Annotated[str | None, typer.Option("--model", "-m", help="A model from `train diacritizer`.")] = None,
    output: common.Output = STANDARD_STREAM,
    strip: Annotated[bool, typer.Option("--strip", help="Take the marks off. This needs no model.")] = False,
    explain: Annotated[bool, typer.Option("--explain", help="List each word with the source that decided it.")] = False,
    script: Annotated[
        str | None, typer.Option(help="Whose marks --strip takes off without a model: urdu, arabic or a TOML file.")
    ] = None,
    encoding: common.Encoding = None,
    backend: common.Backend = "auto",
    device: common.Device = "cpu",
) -> None:
    """Add vowel marks to Urdu, Arabic or another script. Nothing else in the text changes."""
    from torchhmm.diacritics.script import resolve_script

    if strip and explain:
        raise InputError("--strip decides nothing for --explain to show; leave one out")
    if model is None and not strip:
        raise InputError("no diacritizer is bundled; make one with `torchhmm train diacritizer`, and name it with -m")
    if script is not None and model is not None:
        raise InputError("a model has its own script; leave out --script")
    paths = find_files(files or [STANDARD_STREAM])
    check_destination(output, [*paths, *filter(None, [model, script])])
    loaded = model and common.load_model(model, "diacritizer", device, backend)
    with safe_write(output) as stream:
        for path in paths:
            for block in TextFile(path, encoding).blocks(1 << 18):
                if not loaded:
                    texts = [resolve_script(script or "urdu").strip(block.text())]
                elif explain:
                    lines = loaded.explain(block.lines(), backend=backend)
                    texts = ["".join(f"{own.word}\t{own.source}\n" for own in line) + "\n" for line in lines]
                else:
                    texts = loaded.strip(block.lines()) if strip else loaded.restore(block.lines(), backend=backend)
                stream.write("".join(texts).encode())
