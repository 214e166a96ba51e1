"""Exact, batched HMM, CRF, PCFG and MLPG layers, tagging, parsing, speech and diacritics in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchhmm.moved import keep_old_names_importable
from torchhmm.version import __version__ as __version__

if TYPE_CHECKING:
    from torchhmm import nn, semirings
    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.loading import load
    from torchhmm.ops.chain import (
        entropy,
        forward_backward,
        kbest,
        log_partition,
        posterior_decode,
        sample,
        semiring_sum,
        viterbi,
    )
    from torchhmm.ops.chain.inputs import Banded
    from torchhmm.ops.inside import inside
    from torchhmm.ops.lattice.second_order import second_order_forward_backward, second_order_viterbi
    from torchhmm.ops.mlpg import delta_features, mlpg
    from torchhmm.ops.mlpg.recursive import MLPGStream
    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser
    from torchhmm.parsing.trees.tree import Tree
    from torchhmm.parsing.trees.treebank import read_trees
    from torchhmm.speech.recordings.analysis import mel_cepstra
    from torchhmm.speech.voice import Voice
    from torchhmm.storage.errors import InputError
    from torchhmm.tagging.tagger import Tagger
    from torchhmm.text.corpus import read_tagged
    from torchhmm.text.tokenizing.sentences import tokenize

__all__ = [
    "Banded",
    "Diacritizer",
    "Grammar",
    "InputError",
    "MLPGStream",
    "Parser",
    "Tagger",
    "Tree",
    "Voice",
    "delta_features",
    "entropy",
    "forward_backward",
    "inside",
    "kbest",
    "load",
    "log_partition",
    "mel_cepstra",
    "mlpg",
    "nn",
    "posterior_decode",
    "read_tagged",
    "read_trees",
    "sample",
    "second_order_forward_backward",
    "second_order_viterbi",
    "semiring_sum",
    "semirings",
    "tokenize",
    "viterbi",
]

keep_old_names_importable()

# Names are imported on first use, so that `torchhmm --help` does not wait for torch.
_HOMES = {
    "diacritics.diacritizer": "Diacritizer",
    "loading": "load",
    "ops.chain": "Banded entropy forward_backward kbest log_partition posterior_decode sample semiring_sum viterbi",
    "ops.lattice.second_order": "second_order_forward_backward second_order_viterbi",
    "ops.inside": "inside",
    "parsing.grammar.grammar": "Grammar",
    "parsing.parser": "Parser",
    "parsing.trees.treebank": "read_trees",
    "parsing.trees.tree": "Tree",
    "ops.mlpg": "delta_features mlpg",
    "ops.mlpg.recursive": "MLPGStream",
    "speech.recordings.analysis": "mel_cepstra",
    "speech.voice": "Voice",
    "storage.errors": "InputError",
    "text.corpus": "read_tagged",
    "text.tokenizing.sentences": "tokenize",
    "tagging.tagger": "Tagger",
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "semirings"):
        return import_module(f"torchhmm.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            value = globals()[name] = getattr(import_module(f"torchhmm.{home}"), name)
            return value
    raise AttributeError(f"module 'torchhmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
