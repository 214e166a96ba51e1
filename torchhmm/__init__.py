"""Exact, batched HMM, CRF, PCFG and MLPG layers, tagging, parsing, speech and diacritics in PyTorch.

Functions of tensors:
    chains: `viterbi`, `kbest`, `log_partition`, `forward_backward`, `posterior_decode`, `sample`, `entropy`,
        `semiring_sum`, `second_order_viterbi`, `second_order_forward_backward`
    grammars: `inside`
    trajectories: `mlpg`, `MLPGStream`, `delta_features`, `mel_cepstra`

Layers, such as `CRF` and `HMM`, are in `torchhmm.nn`.

The models `Tagger`, `Parser`, `Diacritizer` and `Voice` are trained by their method `fit`, and opened by `load`.
`read_tagged`, `read_trees` and `tokenize` read data for them. Bad input raises `InputError`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchhmm.forking import make_forks_safe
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
    from torchhmm.ops.semi_markov import semi_markov_log_partition, semi_markov_sum, semi_markov_viterbi
    from torchhmm.parsing.grammar.grammar import Grammar
    from torchhmm.parsing.parser import Parser
    from torchhmm.parsing.trees.tree import Tree
    from torchhmm.parsing.trees.treebank import read_trees
    from torchhmm.scoring import score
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
    "score",
    "second_order_forward_backward",
    "second_order_viterbi",
    "semi_markov_log_partition",
    "semi_markov_sum",
    "semi_markov_viterbi",
    "semiring_sum",
    "semirings",
    "tokenize",
    "viterbi",
]

keep_old_names_importable()
make_forks_safe()

# Each name is imported on its first use, so that `torchhmm --help` does not wait for torch. Editors, mypy and the
# import contract read the statements above, and a test holds this table to them.
_SUBMODULES = ("nn", "semirings")
_MODULE_OF_NAME = {
    "Banded": "torchhmm.ops.chain.inputs",
    "Diacritizer": "torchhmm.diacritics.diacritizer",
    "Grammar": "torchhmm.parsing.grammar.grammar",
    "InputError": "torchhmm.storage.errors",
    "MLPGStream": "torchhmm.ops.mlpg.recursive",
    "Parser": "torchhmm.parsing.parser",
    "Tagger": "torchhmm.tagging.tagger",
    "Tree": "torchhmm.parsing.trees.tree",
    "Voice": "torchhmm.speech.voice",
    "delta_features": "torchhmm.ops.mlpg",
    "entropy": "torchhmm.ops.chain",
    "forward_backward": "torchhmm.ops.chain",
    "inside": "torchhmm.ops.inside",
    "kbest": "torchhmm.ops.chain",
    "load": "torchhmm.loading",
    "log_partition": "torchhmm.ops.chain",
    "mel_cepstra": "torchhmm.speech.recordings.analysis",
    "mlpg": "torchhmm.ops.mlpg",
    "posterior_decode": "torchhmm.ops.chain",
    "read_tagged": "torchhmm.text.corpus",
    "read_trees": "torchhmm.parsing.trees.treebank",
    "sample": "torchhmm.ops.chain",
    "score": "torchhmm.scoring",
    "second_order_forward_backward": "torchhmm.ops.lattice.second_order",
    "second_order_viterbi": "torchhmm.ops.lattice.second_order",
    "semi_markov_log_partition": "torchhmm.ops.semi_markov",
    "semi_markov_sum": "torchhmm.ops.semi_markov",
    "semi_markov_viterbi": "torchhmm.ops.semi_markov",
    "semiring_sum": "torchhmm.ops.chain",
    "tokenize": "torchhmm.text.tokenizing.sentences",
    "viterbi": "torchhmm.ops.chain",
}


def _import_public_name(name: str) -> object:
    if name in _SUBMODULES:
        return import_module(f"torchhmm.{name}")
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module 'torchhmm' has no attribute {name!r}")
    value = getattr(import_module(_MODULE_OF_NAME[name]), name)
    globals()[name] = value  # later uses find it without coming here
    return value


# A type checker that saw `__getattr__` would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _import_public_name


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
