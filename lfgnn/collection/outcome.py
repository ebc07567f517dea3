"""What became of one input."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from lfgnn.collection.manifest import Entry


@dataclass(frozen=True)
class Outcome:
    """`kept` is an output that an earlier run finished. `reason` tells why one was not done."""

    status: Literal["done", "copied", "kept", "skipped", "failed"]
    facts: dict[str, Any] = field(default_factory=dict)
    reason: str = ""
    entries: dict[Path, Entry | None] = field(default_factory=dict)
    """What the manifest is to say of the files that the job wrote or checked. None is no line."""


def skipped(reason: object) -> Outcome:
    """Give the outcome of a file that the run is not about."""
    return Outcome("skipped", reason=str(reason))


def failed(reason: object) -> Outcome:
    """Give the outcome of a file for which nothing was written."""
    return Outcome("failed", reason=str(reason))
