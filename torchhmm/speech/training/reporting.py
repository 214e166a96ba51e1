"""How the steps of training tell their caller what they are doing."""

from collections.abc import Callable
from typing import NamedTuple

from torchhmm.speech.recordings.corpus import Progress

Log = Callable[[float], None]
"""Takes the negative log-likelihood per frame after each pass."""


class Reporter(NamedTuple):
    progress: Progress
    log: Log
