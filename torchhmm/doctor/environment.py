"""Describes the libraries' versions, the device, and the backend that a run on that device would use."""

import platform
from importlib import metadata

import torch

from torchhmm.ops.backend import fused_available, triton_mode, use_fused, use_triton
from torchhmm.version import __version__


def best_device() -> str:
    """A GPU if there is one, or else the CPU."""
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def describe(device: torch.device) -> dict[str, str]:
    """The facts that a bug report needs, each under its name."""
    return {
        "torchhmm": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "torch": torch.__version__,
        "NumPy": metadata.version("numpy"),
        "Numba": metadata.version("numba") if fused_available() else "missing or switched off",
        "Triton": _triton_version(),
        "CPU threads": str(torch.get_num_threads()),
        "device": _describe_device(device),
        "backend": _default_backend(device),
    }


def _describe_device(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    card = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{device}, {card.name}, {card.total_memory / 1e9:.0f} GB, {runtime}"


def _triton_version() -> str:
    if triton_mode() == "missing":
        return "missing"
    # The module is asked, since the package has other names in torch's nightly and ROCm builds.
    import triton

    return f"{triton.__version__}, {triton_mode()}"


def _default_backend(device: torch.device) -> str:
    probe = torch.empty(0, device=device)
    if use_fused("auto", probe):
        return "Numba kernels"
    return "Triton kernels" if use_triton("auto", probe) else "torch path"
