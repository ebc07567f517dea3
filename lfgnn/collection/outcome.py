"""What became of one input."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Outcome:
    """`kept` is an output that an earlier run finished. `reason` tells why one was not done."""

    status: Literal["done", "copied", "kept", "skipped", "failed"]
    facts: dict[str, Any] = field(default_factory=dict)
    reason: str = ""


def skipped(reason: object) -> Outcome:
    """The outcome of a file that the run is not about."""
    return Outcome("skipped", reason=str(reason))
