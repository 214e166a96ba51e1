"""Opening the models that a command names, on its device."""

import warnings
from typing import TYPE_CHECKING, TypeVar

from torchhmm.cli.common import terminal, torchrun
from torchhmm.storage.errors import InputError

if TYPE_CHECKING:
    from torchhmm.loading import Model
    from torchhmm.ops.backend import Backend
    from torchhmm.parsing.parser import Parser
    from torchhmm.tagging.tagger import Tagger

ModelOfKind = TypeVar("ModelOfKind", bound="Model")


def check_device(device: str, backend: "Backend" = "auto") -> None:
    """Tries the device and the backend now, so that a bad one is reported in one line before any work is done."""
    import torch

    from torchhmm.ops.backend import use_fused

    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"cannot use device {device!r} ({first_line:.80}); try --device cpu") from None
    if backend == "fused":
        try:
            use_fused(backend, probe)
        except ValueError as error:
            raise InputError(str(error)) from None


def load_any_model(name: str, device: str, backend: "Backend" = "auto", *, will_run: bool = True) -> "Model":
    """`name` is a path, or the name of a bundled model. One that `will_run` must need none of its user's code."""
    from torchhmm.loading import load

    device = torchrun.claim_device(device)
    check_device(device, backend)
    model = load(name)
    if will_run and "feature_function" in model.info():
        raise InputError(
            f"{name}: this tagger needs the Python function that gave its features, and a model file holds no code; "
            "use it from Python, as torchhmm.load(path).with_features(function)"
        )
    return model.to(device)


def load_model(
    name: str, model_class: type[ModelOfKind], device: str, backend: "Backend" = "auto", *, will_run: bool = True
) -> ModelOfKind:
    """Refuses a model of any other class."""
    model = load_any_model(name, device, backend, will_run=will_run)
    if not isinstance(model, model_class):
        kind = model.info()["kind"]
        needed_kind = model_class.__name__.lower()
        raise InputError(f"{name}: this is a {kind}, and a {needed_kind} is needed here; choose another model")
    return model


def load_grammar_parser(
    path: str, start: str | None, normalize: bool, encoding: str | None, device: str, backend: "Backend"
) -> "Parser":
    """A parser for the grammar in a text file."""
    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser

    device = torchrun.claim_device(device)
    check_device(device, backend)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        grammar = Grammar.from_file(path, start=start, normalize=normalize, encoding=encoding)
    notes = [str(warning.message).removeprefix(f"{path}: ") for warning in caught]
    if grammar.undefined:
        symbol = terminal.printable(grammar.undefined[0])
        notes.append(f"{symbol} has no rules; if it is a word, put it in quotes")
    if notes:
        terminal.warn(f"{path}: {'; '.join(notes)}")
    try:
        return Parser(grammar).to(device)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_pos_tagger(tagger: "Tagger", pos_model: str | None, device: str, backend: "Backend") -> "Tagger | None":
    """The model that --pos-model names, if any. It must write the tags that `tagger` reads with each word."""
    from torchhmm.tagging.tagger import Tagger, check_pos_tagger

    if pos_model is None:
        return None
    pos_tagger = load_model(pos_model, Tagger, device, backend)
    check_pos_tagger(tagger, pos_tagger)
    return pos_tagger


def input_columns_for(tagger: "Tagger", named_columns: list[str] | None, pos_model: str | None) -> list[str]:
    """The columns from which to read the tagger's inputs: those that the user named, or else those of its training."""
    if named_columns and pos_model is not None:
        raise InputError("--input-column and --pos-model both say where the input comes from; leave one out")
    if pos_model is not None:
        return []
    if named_columns:
        if len(named_columns) != tagger.inputs:
            raise InputError(
                f"the model reads {tagger.inputs} input columns, not {len(named_columns)}; check --input-column"
            )
        return named_columns
    remembered_columns = tagger.info()["training"].get("input_columns")
    # An empty name leaves the choice of column to the file's format.
    return remembered_columns or [""] * tagger.inputs
