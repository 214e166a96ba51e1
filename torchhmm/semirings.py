"""The semirings that `torchhmm.semiring_sum` takes, and the base class for your own."""

from torchhmm.ops.semirings import Count, Entropy, KBest, Log, Max, Semiring

__all__ = ["Count", "Entropy", "KBest", "Log", "Max", "Semiring"]
