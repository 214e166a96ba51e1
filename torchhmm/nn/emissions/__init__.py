"""Emission models: what each state of an HMM says about an observation."""

from torchhmm.nn.emissions.base import Emissions

__all__ = ["Emissions"]
