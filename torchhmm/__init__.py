"""Exact, batched hidden Markov models and part-of-speech tagging in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchhmm.version import __version__ as __version__

if TYPE_CHECKING:
    from torchhmm.loading import load
    from torchhmm.ops.chain import forward_backward, log_partition, viterbi
    from torchhmm.ops.second_order import second_order_forward_backward, second_order_viterbi
    from torchhmm.storage.errors import InputError
    from torchhmm.tagging.corpus import read_tagged
    from torchhmm.tagging.sentences import tokenize
    from torchhmm.tagging.tagger import Tagger

__all__ = [
    "InputError",
    "Tagger",
    "forward_backward",
    "load",
    "log_partition",
    "read_tagged",
    "second_order_forward_backward",
    "second_order_viterbi",
    "tokenize",
    "viterbi",
]

# Names are imported on first use, so that `torchhmm --help` does not wait for torch.
_HOMES = {
    "InputError": "storage.errors",
    "Tagger": "tagging.tagger",
    "forward_backward": "ops.chain",
    "load": "loading",
    "log_partition": "ops.chain",
    "read_tagged": "tagging.corpus",
    "second_order_forward_backward": "ops.second_order",
    "second_order_viterbi": "ops.second_order",
    "tokenize": "tagging.sentences",
    "viterbi": "ops.chain",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchhmm' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"torchhmm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
