"""What the evaluations of all kinds of model share."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Scores:
    def to_dict(self) -> dict[str, Any]:
        """As `torchhmm eval --json` prints it."""
        return asdict(self)
