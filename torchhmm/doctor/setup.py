"""The versions, the device and the backend that a run would use."""

import platform
from importlib import metadata

import torch

from torchhmm.ops.backend import fused_available, triton_mode, use_fused, use_triton
from torchhmm.version import __version__


def best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def describe(device: torch.device) -> dict[str, str]:
    facts = {
        "torchhmm": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "torch": torch.__version__,
        "NumPy": metadata.version("numpy"),
        "Numba": metadata.version("numba") if fused_available() else "missing or switched off",
        "Triton": _triton_version(),
        "CPU threads": str(torch.get_num_threads()),
        "device": str(device),
    }
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        facts["device"] += f", {card.name}, {card.total_memory / 1e9:.0f} GB, {runtime}"
    return facts | {"backend": _default_backend(device)}


def _triton_version() -> str:
    if triton_mode() == "missing":
        return "missing"
    # Its package has other names in torch's nightly and ROCm builds.
    import triton

    return f"{triton.__version__}, {triton_mode()}"


def _default_backend(device: torch.device) -> str:
    probe = torch.empty(0, device=device)
    if use_fused("auto", probe):
        return "Numba kernels"
    return "Triton kernels" if use_triton("auto", probe) else "torch path"
