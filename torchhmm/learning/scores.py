"""What the evaluations of all kinds of model share."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Scores:
    """The base of the dataclasses that the models' `evaluate` methods return."""

    def to_dict(self) -> dict[str, Any]:
        """The fields by name, as `torchhmm eval --json` prints them."""
        return asdict(self)
