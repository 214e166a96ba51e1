"""The random generators that training draws from: seeding them, and putting them back to an earlier state."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


@contextmanager
def seeded(seed: int, epoch: int, device: torch.device) -> Iterator[None]:
    """Seeds torch's global generators for one epoch, and gives the caller's state back afterwards.

    Epoch 0 is for what comes before the first epoch, such as drawing the initial weights.
    """
    epoch_seed = int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0])
    if device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            # torch.manual_seed would seed the GPUs too, whose state is not put back here.
            torch.default_generator.manual_seed(epoch_seed)
            yield
    else:
        all_devices = range(torch.get_device_module(device).device_count())
        with torch.random.fork_rng(all_devices, device_type=device.type):
            torch.manual_seed(epoch_seed)
            yield


def generator_states(device: torch.device) -> dict[str, Tensor]:
    """Copies of the states of torch's global generators for the CPU and for `device`, by type of device."""
    states = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def set_generator_states(states: Mapping[str, Tensor], device: torch.device) -> None:
    """Puts back what `generator_states(device)` returned."""
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states[device.type], device)
