"""A GPU for the tests: a real one, or else the stand-in device with Triton's interpreter."""

import os
import sys
from importlib import import_module
from pathlib import Path

import torch
from torch.utils._pytree import tree_map_only


def load_standin(folder):
    """Must come before the first backward pass, which fixes the devices that autograd knows."""
    if torch.cuda.is_available():
        return
    os.environ["TRITON_INTERPRET"] = "1"
    if folder and Path(folder).is_dir():
        os.environ["TORCHHMM_STANDIN"] = str(Path(folder).absolute())
        sys.path.append(os.environ["TORCHHMM_STANDIN"])
        import_module("standin")


def moved(values, device):
    """Every tensor in any nest of tuples, lists and dictionaries. Gradients flow back through the move."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), values)


class Engine:
    """Calls a function in one way, such as on a GPU with its kernels, and brings the results to the CPU."""

    def __init__(self, device="cpu", **options):
        self.device, self.options = device, options

    def __call__(self, function, *arguments, **keywords):
        results = function(*moved(arguments, self.device), **moved(keywords, self.device), **self.options)
        return moved(results, "cpu")
