"""The choices that define a voice and its speech, and the fixed analysis settings. See docs/speech.md."""

from dataclasses import dataclass

from torchhmm.learning.options import check_flags, check_positive, check_whole
from torchhmm.storage.errors import InputError, check_choice

SAMPLE_RATE, SHIFT, WINDOW, FFT_SIZE = 16_000, 80, 410, 512
FRAME_SECONDS = SHIFT / SAMPLE_RATE
COEFFICIENTS, WARPING = 25, 0.42
STATES = 5
MAX_SECONDS, MAX_PHONES = 120, 2000
GIVENS = ("states", "phones", "nothing")


@dataclass(frozen=True)
class VoiceOptions:
    states: int = 3000
    mixtures: int = 1
    refine: bool = True

    def __post_init__(self) -> None:
        check_whole("states", self.states, STATES, 20_000)
        if type(self.mixtures) is not int or self.mixtures not in (1, 2, 4, 8):
            raise InputError(f"mixtures must be 1, 2, 4 or 8, got {self.mixtures!r}")
        check_flags(self, "refine")


@dataclass(frozen=True)
class SpeechOptions:
    case: int = 0
    """0 is Case 1 for single Gaussians, and Case 3 for mixtures."""
    given: str = "states"
    iterations: int = 5
    beam: int = 16
    global_variance: bool = False
    use_times: bool = True
    rate: float | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        check_whole("case", self.case, 0, 3)
        check_choice("given", self.given, GIVENS)
        check_whole("iterations", self.iterations, 1, 1000)
        check_whole("beam", self.beam, 1, 10_000)
        if self.case == 1 and self.given != "states":
            raise InputError("in Case 1 the states are given; choose case 2 or 3, or leave out given")
        if self.rate is not None and self.seconds is not None:
            raise InputError("rate and seconds both set the length; leave one out")
        for name in ("rate", "seconds"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        check_flags(self, "global_variance", "use_times")
