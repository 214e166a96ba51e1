"""Where the modules of earlier releases have gone.

A pickle, or a layer saved whole by `torch.save`, names each of its classes by module. Those files must always open.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

NEW_HOMES = {
    "torchhmm.nn.categorical": "torchhmm.nn",
    "torchhmm.nn.gaussian": "torchhmm.nn",
    "torchhmm.ops.chain.filtering": "torchhmm.ops.chain.results",
    "torchhmm.ops.second_order": "torchhmm.ops.lattice.second_order",
    "torchhmm.parsing.binarised": "torchhmm.parsing.grammar.binarised",
    "torchhmm.parsing.latent_training": "torchhmm.parsing.learned.latent_training",
    "torchhmm.parsing.normal_form": "torchhmm.parsing.grammar.grammar",
    "torchhmm.parsing.rules": "torchhmm.parsing.grammar.rules",
    "torchhmm.parsing.treebank": "torchhmm.parsing.trees.treebank",
    "torchhmm.speech.analysis": "torchhmm.speech.recordings.analysis",
    "torchhmm.speech.synthesis": "torchhmm.speech.generation.synthesis",
    "torchhmm.tagging.corpus": "torchhmm.text.corpus",
    "torchhmm.tagging.epochs": "torchhmm.learning.epochs",
    "torchhmm.tagging.sentences": "torchhmm.text.tokenizing.sentences",
    "torchhmm.tagging.spans": "torchhmm.text.spans",
    "torchhmm.tagging.tokenizer": "torchhmm.text.tokenizing.tokenizer",
}


class _OldNames:
    """Imports an old name as an empty module, which looks its attributes up in the new one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(getattr, import_module(NEW_HOMES[module.__name__]))


def keep_old_names_importable() -> None:
    # Last in the list, so that it is asked only about modules that do not exist.
    sys.meta_path.append(_OldNames())
