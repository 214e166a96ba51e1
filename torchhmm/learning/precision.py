"""Mixed precision for training on a GPU."""

import torch


def mixed_precision(device: torch.device) -> torch.autocast:
    """Runs matrix products in bfloat16 on a device that has it, and elsewhere changes nothing.

    bfloat16 has float32's range, so the loss needs no scaling, and a checkpoint no more state.
    """
    return torch.autocast(device.type, dtype=torch.bfloat16, enabled=_is_fast_in_bfloat16(device))


def _is_fast_in_bfloat16(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_bf16_supported(including_emulation=False)
