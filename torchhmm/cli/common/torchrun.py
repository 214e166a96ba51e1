"""This process's place among those that torchrun has started."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchhmm.nn.distributed import Ranks


def process_count() -> int:
    """How many processes torchrun has started for this job. Other launchers' variables are not this command's."""
    return int(os.environ["WORLD_SIZE"]) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def ranks() -> "Ranks":
    from torchhmm.nn.distributed import Ranks
    from torchhmm.streaming.ranks import join_ranks

    return join_ranks() if process_count() > 1 else Ranks()


def own_device(device: str) -> str:
    """Under torchrun, "cuda" means a device for each of a machine's ranks."""
    import torch

    if device != "cuda" or process_count() == 1 or not torch.cuda.is_available():
        return device
    index = int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
    torch.cuda.set_device(index)
    return f"cuda:{index}"
