"""Gets an encoder from transformers: a pretrained one by its name or folder, or a blank one from a saved config.

Only architectures that are part of transformers are built, and only safetensors weights are read.
"""

import hashlib
import json
import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from torchhmm.storage.errors import InputError, visible
from torchhmm.tagging.transformer.extra import check_transformers
from torchhmm.tagging.transformer.pieces import Splitter

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel

Settings = dict[str, Any]
"""An encoder's config, as JSON."""

# Through these, and through private settings, a config could name code to fetch or a pickle to read.
_UNSAFE_SETTINGS = ("auto_map", "attn_implementation", "experts_implementation", "transformers_weights")
_MAX_LAYERS = 256
_MAX_REASON_LENGTH = 300


class Pretrained(NamedTuple):
    encoder: "PreTrainedModel"
    settings: Settings
    splitter: Splitter

    def digest(self) -> str:
        """A hash that is equal for equal encoders. The encoder must still be on the CPU."""
        hashed = hashlib.sha256(json.dumps([self.settings, self.splitter.definition], sort_keys=True).encode())
        for parameter in self.encoder.parameters():
            hashed.update(parameter.detach().numpy().tobytes())
        return hashed.hexdigest()


def load_pretrained(name: str) -> Pretrained:
    """The encoder in a folder, or else the one of that name on the Hugging Face Hub, in float32 on the CPU."""
    check_transformers()
    from transformers import PreTrainedConfig

    if os.path.isfile(name):
        raise InputError(f"{name}: this is a file; give the folder that holds the encoder and its tokenizer")
    with _quietly(), _failing_as(f"{name}: cannot load this encoder", "give a Hugging Face model's name or folder"):
        settings, _ = PreTrainedConfig.get_config_dict(name)
        settings = _without_unsafe(settings)
        config = _config_of(settings)
        splitter = _load_splitter(name, config)
        _check_weight_files(name)
        encoder = _load_encoder(name, config)
        splitter.check_fits(encoder.get_input_embeddings().num_embeddings)
    return Pretrained(encoder=encoder, settings=settings, splitter=splitter)


def blank_encoder(settings: Settings) -> "PreTrainedModel":
    """An encoder with random weights. Nothing is fetched."""
    check_transformers()
    from transformers import AutoModel

    with _quietly(), _failing_as("cannot build its encoder", "try a newer transformers"):
        config = _config_of(_without_unsafe(settings))
        return AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)


def _without_unsafe(settings: Settings) -> Settings:
    return {
        name: _without_unsafe(setting) if isinstance(setting, dict) else setting
        for name, setting in settings.items()
        if not name.startswith("_") and name not in _UNSAFE_SETTINGS
    }


def _config_of(settings: Settings) -> "PreTrainedConfig":
    from transformers import CONFIG_MAPPING
    from transformers.models.auto.modeling_auto import MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING_NAMES

    if "model_type" not in settings:
        raise ValueError("it has no config.json with a model_type")
    model_type = settings["model_type"]
    if model_type not in MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING_NAMES:
        raise ValueError(f"transformers cannot tag with type {model_type!r}, and a model's own code is never run")
    if settings.get("quantization_config") is not None:
        raise ValueError("it is quantized")
    config = CONFIG_MAPPING[model_type].from_dict(settings | {"use_cache": False, "return_dict": True})
    if config.is_encoder_decoder:
        raise ValueError("it has a decoder too")
    if config.num_hidden_layers > _MAX_LAYERS:
        raise ValueError(f"it has over {_MAX_LAYERS} layers")
    return config


def _load_splitter(name: str, config: "PreTrainedConfig") -> Splitter:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name, config=config, trust_remote_code=False)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("its tokenizer cannot be saved as tokenizer.json")
    # For a folder without a tokenizer, transformers makes one that knows only the special pieces.
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError("it has no tokenizer")
    stand_ins = [tokenizer.unk_token_id, tokenizer.pad_token_id, 0]
    unknown_piece = next(piece for piece in stand_ins if piece is not None)
    return Splitter(tokenizer.backend_tokenizer.to_str(), unknown_piece)


def _check_weight_files(name: str) -> None:
    """Even when told to use safetensors, transformers unpickles an adapter, or a shard that an index lists.

    And for a model on the Hub that has only a pickle, it would ask a service there to convert it.
    """
    if _find_file(name, "adapter_config.json") is not None:
        raise ValueError("it has an adapter, which must be merged into it first")
    if _find_file(name, "model.safetensors") is not None:
        return
    index = _find_file(name, "model.safetensors.index.json")
    if index is None:
        raise ValueError("found no model.safetensors, and pickled weights are never read")
    shards = json.loads(Path(index).read_bytes())["weight_map"].values()
    if not all(shard.endswith(".safetensors") for shard in shards):
        raise ValueError("some of its weights are not safetensors")


def _find_file(name: str, file_name: str) -> str | None:
    """The path of one of a model's files, which is downloaded if need be."""
    from transformers.utils import cached_file

    try:
        return cached_file(name, file_name)
    except OSError:
        return None


def _load_encoder(name: str, config: "PreTrainedConfig") -> "PreTrainedModel":
    from transformers import AutoModel

    encoder, report = AutoModel.from_pretrained(
        name,
        config=config,
        dtype=torch.float32,
        use_safetensors=True,
        trust_remote_code=False,
        output_loading_info=True,
        # Otherwise transformers may swap layers for kernels that it fetches from the Hub.
        use_kernels=False,
    )
    # Many checkpoints lack the pooler, which tagging does not use. Any other gap would be filled at random.
    missing = sorted(key for key in report["missing_keys"] if "pooler" not in key)
    if missing:
        raise ValueError(f"its weights lack {missing[0]}")
    return encoder


@contextmanager
def _failing_as(problem: str, remedy: str) -> Iterator[None]:
    """transformers and the libraries under it raise errors of many types, often several lines long."""
    try:
        yield
    except Exception as error:
        reason = textwrap.shorten(str(error), _MAX_REASON_LENGTH, placeholder="…").rstrip(".")
        raise InputError(f"{problem} ({visible(reason)}); {remedy}") from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Hides progress bars, and the report on the pretraining heads that are left behind."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    had_progress_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_progress_bars:
            logging.enable_progress_bar()
