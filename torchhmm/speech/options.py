"""The choices that define a voice and its speech, and the fixed analysis settings. See docs/voices.md."""

from dataclasses import dataclass
from typing import TypedDict

from torchhmm.learning.options import check_flags, check_positive, check_whole
from torchhmm.storage.errors import InputError, check_choice

SAMPLE_RATE = 16_000
SHIFT = 80
"""Samples from one frame to the next."""
FRAME_SAMPLES = 410
"""The length of the analysis window."""
FFT_SIZE = 512
FRAME_SECONDS = SHIFT / SAMPLE_RATE
COEFFICIENTS = 25
"""Mel-cepstra in each frame."""
WARPING = 0.42
"""The all-pass constant that brings the frequency axis close to the mel scale."""
WINDOWS = 3
"""Each feature comes as its static value, its delta and its delta-delta."""
STATES = 5
"""In each phone."""

# The limits of one utterance.
MAX_SECONDS = 120
MAX_PHONES = 2000

GIVENS = ("states", "phones", "nothing")


@dataclass(frozen=True)
class VoiceOptions:
    """How a voice is trained. `Voice.fit` describes each option."""

    states: int = 3000
    mixtures: int = 1
    refine: bool = True

    def __post_init__(self) -> None:
        check_whole("states", self.states, STATES, 20_000)
        if type(self.mixtures) is not int or self.mixtures not in (1, 2, 4, 8):
            raise InputError(f"mixtures must be 1, 2, 4 or 8, got {self.mixtures!r}")
        check_flags(self, "refine")


class VoiceKeywords(TypedDict, total=False):
    """`VoiceOptions` as the keyword arguments of `Voice.fit`."""

    states: int
    mixtures: int
    refine: bool


@dataclass(frozen=True)
class SpeechOptions:
    """How an utterance is generated. `Voice.generate` describes each option."""

    case: int = 0
    """0 is Case 1 if neither states nor mixture components are hidden, and otherwise Case 3."""
    given: str = "states"
    iterations: int = 5
    beam: int = 16
    global_variance: bool = False
    use_times: bool = True
    rate: float | None = None
    seconds: float | None = None
    postfilter: bool = False

    def __post_init__(self) -> None:
        check_whole("case", self.case, 0, 3)
        check_choice("given", self.given, GIVENS)
        check_whole("iterations", self.iterations, 1, 1000)
        check_whole("beam", self.beam, 1, 10_000)
        if self.case == 1 and self.given != "states":
            raise InputError("in Case 1 the states are given; choose case 2 or 3, or leave out given")
        if self.rate is not None and self.seconds is not None:
            raise InputError("rate and seconds both set the length; leave one out")
        if self.rate is not None:
            check_positive("rate", self.rate)
        if self.seconds is not None:
            check_positive("seconds", self.seconds)
        check_flags(self, "global_variance", "postfilter", "use_times")

    @property
    def keeps_times(self) -> bool:
        """Whether labels that have times are held to them."""
        return self.use_times and self.rate is None and self.seconds is None


class ScoringKeywords(TypedDict, total=False):
    """The `SpeechOptions` that leave the length alone, as the keyword arguments of `Voice.evaluate`."""

    case: int
    given: str
    iterations: int
    beam: int
    global_variance: bool
    postfilter: bool


class SpeechKeywords(ScoringKeywords, total=False):
    """`SpeechOptions` as the keyword arguments of `Voice.generate`."""

    use_times: bool
    rate: float | None
    seconds: float | None
