"""This process's place among those that torchrun has started."""

import os
from collections.abc import Collection
from typing import TYPE_CHECKING

from torchhmm.storage.errors import InputError

if TYPE_CHECKING:
    from torchhmm.nn.distributed import Ranks


def process_count() -> int:
    """How many processes torchrun has started for this job, or 1 without torchrun."""
    # Other launchers set WORLD_SIZE too, for jobs that are not this command.
    return int(os.environ["WORLD_SIZE"]) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def has_restarted() -> bool:
    """Whether torchrun has started this job again, with the same arguments, after a failure."""
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"


def check_command(command: str | None, shareable: Collection[str]) -> None:
    """Refuses to run a command in several processes unless it can share its work among them."""
    if process_count() > 1 and command not in shareable:
        raise InputError("only tag, parse, diacritize and train tagger share out their work; run this without torchrun")


def ranks() -> "Ranks":
    """Joins the job's other processes, if there are any."""
    from torchhmm.nn.distributed import Ranks
    from torchhmm.streaming.ranks import join_ranks

    return join_ranks() if process_count() > 1 else Ranks()


def claim_device(device: str) -> str:
    """The device that this process should use. Under torchrun, "cuda" gives each of a machine's ranks its own GPU."""
    import torch

    if device != "cuda" or process_count() == 1 or not torch.cuda.is_available():
        return device
    index = int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
    torch.cuda.set_device(index)
    return f"cuda:{index}"
