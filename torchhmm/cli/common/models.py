"""Opening the models that a command names, on its device."""

from typing import TYPE_CHECKING, Any

from torchhmm.cli.common.terminal import printable, warn
from torchhmm.cli.common.torchrun import own_device
from torchhmm.storage.errors import InputError

if TYPE_CHECKING:
    from torchhmm.parsing.parser import Parser
    from torchhmm.tagging.tagger import Tagger


def check_device(device: str, backend: str = "auto") -> None:
    import torch

    from torchhmm.ops.backend import use_fused

    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"cannot use device {device!r} ({str(error).splitlines()[0][:80]}); try --device cpu"
        ) from None
    if backend == "fused":
        try:
            use_fused(backend, probe)
        except ValueError as error:
            raise InputError(str(error)) from None


def load_model(model: str, kind: str | None, device: str, backend: str) -> Any:
    from torchhmm.loading import load

    check_device(device := own_device(device), backend)
    loaded = load(model)
    if kind not in (None, found := loaded.info()["kind"]):
        raise InputError(f"{model}: this is a {found}, and a {kind} is needed here; choose another model")
    return loaded.to(device)


def parser_for(
    grammar: str, start: str | None, normalize: bool, encoding: str | None, device: str, backend: str
) -> "Parser":
    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser

    check_device(device := own_device(device), backend)
    rules = Grammar.from_file(grammar, start=start, normalize=normalize, encoding=encoding)
    for symbol in rules.undefined[:1]:
        warn(f"{grammar}: {printable(symbol)} has no rules; if it is a word, put it in quotes")
    try:
        return Parser(rules).to(device)
    except InputError as error:
        raise InputError(f"{grammar}: {error}") from None


def load_pos_tagger(tagger: "Tagger", pos_model: str | None, device: str, backend: str) -> "Tagger | None":
    from torchhmm.tagging.tagger import check_pos_tagger

    if pos_model is None:
        return None
    pos_tagger = load_model(pos_model, "tagger", device, backend)
    check_pos_tagger(tagger, pos_tagger)
    return pos_tagger


def input_columns_for(tagger: "Tagger", named: list[str] | None, pos_model: str | None) -> list[str]:
    """The columns from which to read the tagger's inputs."""
    if named and pos_model is not None:
        raise InputError("--input-column and --pos-model both say where the input comes from; leave one out")
    if named and len(named) != tagger.inputs:
        raise InputError(f"the model reads {tagger.inputs} input columns, not {len(named)}; check --input-column")
    if pos_model is not None:
        return []
    return named or tagger.info()["training"].get("input_columns") or [""] * tagger.inputs
